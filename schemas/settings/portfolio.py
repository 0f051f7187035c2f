"""The portfolio file, and how its columns become Ultimo's."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from ultimo.schemas.portfolio import PORTFOLIO
from ultimo.schemas.settings.columns import AmountColumn, Dimension
from ultimo.schemas.settings.extracts import ExtractSource
from ultimo.schemas.settings.movement import ExitCause
from ultimo.schemas.settings.section import Section

Code = Annotated[str, BeforeValidator(lambda code: str(code) if type(code) is int else code)]
Codes = Annotated[
    tuple[Code, ...], BeforeValidator(lambda one: [one] if isinstance(one, str | int) else one)
]
_Rate = Annotated[float, Field(strict=True, gt=0)]
_Period = Annotated[str, StringConstraints(pattern=r"^\d{4}(Q[1-4]|-\d\d-\d\d)$")]


def _refuse_repeats(codes: Iterable[str]) -> None:
    if repeated := [code for code, times in Counter(map(str.lower, codes)).items() if times > 1]:
        raise ValueError(f"has the value '{repeated[0]}' twice; give it one meaning")


class StatusSettings(Section):
    """The ``column`` that tells the policies ``in_force`` from those that have ended.

    ``exits`` gives the cause for each other value. ``date`` and ``amount`` name the columns with
    an ended policy's last day in force, and with what was paid.
    """

    column: str = "status"
    in_force: Annotated[Codes, Field(min_length=1)]
    exits: dict[str, ExitCause] = Field(default_factory=dict)
    date: str | None = None
    amount: str | None = None

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        _refuse_repeats([*self.in_force, *self.exits])
        return self


class RiderSettings(Section):
    """The ``column`` that tells a policy's ``main`` row from the rows of its riders.

    ``amounts`` names, for each kind of rider, the policy's column that receives its benefit.
    """

    column: str
    main: Annotated[Codes, Field(min_length=1)]
    amounts: Annotated[dict[str, AmountColumn], Field(min_length=1)]

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        _refuse_repeats([*self.main, *self.amounts])
        if {"benefit", "premium"} & set(self.amounts.values()):
            raise ValueError("amounts must name further columns, not benefit or premium")
        return self


class PortfolioSettings(ExtractSource):
    """``constants`` stand for columns that the file lacks; ``dimensions`` go on to the results.

    ``ignore`` names columns that are unused on purpose. Invalid policies stop a run unless they
    are at most ``set_aside_share`` of the rows. ``exchange_rates`` give the value of one unit of
    each other currency in the ``currency`` of the results, for all dates or by quarter or date.
    """

    table_schema = PORTFOLIO

    constants: dict[str, str | float] = Field(default_factory=dict)
    dimensions: tuple[Dimension, ...] = ()
    ignore: tuple[str, ...] = ()
    ids_from_rows: bool = False
    future_policies: Literal["refuse", "value"] = "refuse"
    set_aside_share: Annotated[float, Field(strict=True, ge=0, lt=1)] = 0.0

    status: StatusSettings | None = None
    riders: RiderSettings | None = None
    currency: str | None = None
    exchange_rates: dict[str, _Rate | dict[_Period, _Rate]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        _refuse_repeats(self.exchange_rates)
        rates = {name.lower(): rate for name, rate in self.exchange_rates.items()}
        if rates and not self.currency:
            raise ValueError("exchange_rates needs currency, the one that they convert into")
        if rates.get((self.currency or "").lower(), 1) != 1:
            raise ValueError(f"exchange_rates must be 1 for {self.currency}, or leave it out")
        if self.riders and self.ids_from_rows:
            raise ValueError("riders find their policy by policy_id, so leave out ids_from_rows")
        return self

    @property
    def input_name(self) -> str:
        """The name of the stored portfolio, which is the same however it is read."""
        return "portfolio"
