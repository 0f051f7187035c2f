"""The names that a valuation file may give to further columns of the portfolio."""

from collections.abc import Collection
from typing import Annotated

from pydantic import AfterValidator

from ultimo.schemas.portfolio import PORTFOLIO
from ultimo.schemas.results.reserves import POLICY_VALUES
from ultimo.schemas.settings.section import Name

_WORKED_OUT = {"row", "age", "exact_age", "duration"}
_CLOCKS = {"issue", "term", "year", "valuation"}
_STANDARD = set(PORTFOLIO.dtypes)


def _other_than(taken: Collection[str]) -> AfterValidator:
    def check(name: str) -> str:
        # Polars would take the last two for patterns.
        if name in _WORKED_OUT or name in taken or name == "*" or name.startswith("^"):
            raise ValueError(
                "has another meaning in Ultimo; choose another name, "
                "and map it to the file's column under [portfolio.columns]"
            )
        return name

    return AfterValidator(check)


AmountColumn = Annotated[Name, _other_than(_STANDARD - {"benefit", "premium"})]
TimeColumn = Annotated[Name, _other_than(_CLOCKS | _STANDARD - {"term_years", "premium_years"})]
Dimension = Annotated[str, _other_than(set(POLICY_VALUES.dtypes) - _STANDARD)]
