"""Numbers of the valuation file that may differ by policy, as the engine takes them."""

import polars as pl

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import PerPolicy
from ultimo.schemas.portfolio import TERMS
from ultimo.schemas.settings.number_columns import NumberColumn
from ultimo.tasks.runtime.task_io import Setup


def number_of(setting: float | NumberColumn) -> float | PerPolicy:
    """A plain number as it is, and a column as a reference to the policies' parameter."""
    return PerPolicy(setting.parameter) if isinstance(setting, NumberColumn) else setting


def numbers_of(setup: Setup) -> tuple[NumberColumn, ...]:
    """The settings of a variant that each of its policies has a number of its own for."""
    return tuple(dict.fromkeys(setup.policy_class.numbers.values())) if setup.policy_class else ()


def value_of(setting: NumberColumn) -> pl.Expr:
    """Each policy's number: null where its cell is no number, or empty without a default."""
    text = pl.col(TERMS + setting.column)
    return (
        pl.when(text.is_null()).then(setting.default).otherwise(text.cast(pl.Float64, strict=False))
    )


def parameters_in(setup: Setup, frame: pl.DataFrame) -> dict[str, Floats]:
    """The numbers of a variant's policies, by the names that the engine knows them by."""
    return {
        own.parameter: frame.select(value_of(own)).to_series().to_numpy()
        for own in numbers_of(setup)
    }
