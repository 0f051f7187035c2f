"""The rules on the columns of a second life, and warnings where they may not say what is meant."""

from collections.abc import Iterator

import polars as pl

from ultimo.schemas.portfolio import HAS_SECOND_LIFE, SECOND_LIFE_COLUMNS, TERMS
from ultimo.schemas.tables import Rule
from ultimo.tasks.builders.variants import Variant, variants_in
from ultimo.tasks.inputs.policy_warnings import Doubt, as_warnings
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.runtime.task_io import Setup

_FROM_BIRTH = pl.when(pl.col("second_birth_date").is_not_null()).then("second_exact_age")

SECOND_LIFE_RULES = (
    Rule("second_sex", "must be M or F", pl.col("second_sex").is_in(["M", "F"])),
    Rule(
        "second_birth_date", "must be 0 to 130 years before issue", _FROM_BIRTH.is_between(0, 130)
    ),
    Rule(
        "second_issue_age",
        "must be within a year of the age that second_birth_date gives",
        (_FROM_BIRTH - pl.col("second_issue_age")).abs() <= 1,
    ),
)
"""The rules for a portfolio that has been through ``with_clocks``."""


def second_life_warnings(setup: Setup, policies: StoredPortfolio) -> list[tuple[str, str]]:
    """Warn of second lives that are not valued, and of those that get the first life's class."""
    if not setup.settings.has_second_lives:
        return []
    columns = ["policy_id", "product", "sex", *(column.name for column in SECOND_LIFE_COLUMNS)]
    columns += (name for name in policies.schema if name.startswith(TERMS))

    def in_piece(piece: pl.DataFrame) -> tuple[list[Doubt], set[str]]:
        variants = variants_in(setup, piece)
        doubts = [doubt for variant in variants for doubt in _doubts(variant)]
        return doubts, {own.cohort.product for own in variants if own.settings.has_second_life}

    pieces = list(policies.map(in_piece, columns))
    warnings = as_warnings(doubt for doubts, _ in pieces for doubt in doubts)
    joint = {name for _, names in pieces for name in names}
    held = set(policies.distinct(["product"])["product"])
    for name in sorted(held - joint):
        if all(own.has_second_life for own in setup.settings.cases_of(name)[:1]):
            text = (
                "no policy has a second_birth_date or second_issue_age, so all are valued on one "
                "life; if the portfolio has such a column, map it under [portfolio.columns]"
            )
            warnings.append((name, text))
    return warnings


def _doubts(variant: Variant) -> Iterator[Doubt]:
    """Yield the doubts about one variant's second lives, each with its policies' ids."""
    name, own, rows = variant.cohort.product, variant.settings, variant.rows
    assert variant.setup.policy_class
    constants = variant.setup.settings.portfolio.constants
    loading = pl.col("second_mortality_loading") != 1
    has_sex = pl.col("second_sex").is_not_null() & ("second_sex" not in constants)
    conditions: dict[str, pl.Expr] = {}
    if not own.has_second_life:
        text = "have a second life that is not valued, as the product has no second_life"
        conditions[text] = HAS_SECOND_LIFE
        text = "have a second life's sex or loading but not its age, and are valued on one life"
        conditions[text] = ~HAS_SECOND_LIFE & (has_sex | loading)
    elif not own.has_known_second_life:
        text = "have a second_mortality_loading, which a collective spouse does not take"
        conditions[text] = loading
    second = variant.setup.policy_class.second
    for column in second.shared if second else ():
        text = (
            f"have a second life that is rated by the first life's {column}; name its own column "
            f'with second_life.classes = {{ {column} = "..." }}, or the same one if both share it'
        )
        conditions[text] = pl.col("policy_id").is_not_null()
    for text, applies in conditions.items():
        yield name, text, rows.filter(applies)["policy_id"]
