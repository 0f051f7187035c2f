"""Numbers of the valuation file that may differ by policy, as the engine takes them."""

import polars as pl

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.lives import SECOND
from ultimo.engine.products.policies import PerPolicy
from ultimo.schemas.portfolio import TERMS
from ultimo.schemas.settings.number_columns import NumberColumn
from ultimo.tasks.runtime.task_io import Setup


def number_of(setting: float | NumberColumn) -> float | PerPolicy:
    """Return a plain number as it is, and a column as a reference to a policy parameter."""
    return PerPolicy(setting.parameter) if isinstance(setting, NumberColumn) else setting


def numbers_of(setup: Setup) -> tuple[NumberColumn, ...]:
    """Return a variant's numeric settings that each policy takes from a column of its own row."""
    return tuple(dict.fromkeys(setup.policy_class.numbers.values())) if setup.policy_class else ()


def value_of(setting: NumberColumn) -> pl.Expr:
    """Read each policy's number: null if its cell is no number, or is empty without a default."""
    text = pl.col(TERMS + setting.column)
    return (
        pl.when(text.is_null()).then(setting.default).otherwise(text.cast(pl.Float64, strict=False))
    )


def has_number(setting: NumberColumn) -> pl.Expr:
    """Test whether each policy has a number for the setting, within its bounds."""
    return value_of(setting).is_between(*setting.bounds).fill_null(False)


def parameters_in(setup: Setup, frame: pl.DataFrame) -> dict[str, Floats]:
    """Return the numbers that a variant's policies take from columns, by parameter name."""
    found = {
        own.parameter: frame.select(value_of(own)).to_series().to_numpy()
        for own in numbers_of(setup)
    }
    second = setup.policy_class and setup.policy_class.second
    stand_ins = second.numbers.items() if second else ()
    return found | {SECOND + first.parameter: found[own.parameter] for first, own in stand_ins}
