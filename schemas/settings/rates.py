"""Transition rates: laws, tables, and rates made from other rates."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from ultimo.schemas.inputs import AGE_SHIFTS, RATES
from ultimo.schemas.settings.kinds import likeliest
from ultimo.schemas.settings.number_columns import ShiftColumn
from ultimo.schemas.settings.section import (
    Age,
    Name,
    NonNegative,
    Number,
    PerYear,
    Section,
    Share,
    told_by,
)
from ultimo.schemas.settings.sources import Position, Source, Unit
from ultimo.schemas.settings.time_in_state import Clock, FactorPeriod, LogLinearPeriod


class RateSource(Source):
    """A file of values by age, duration, year and sex.

    ``block`` picks one of the tables of an SOA file, and ``year`` one year.
    ``first_duration`` is the file's number for the first policy year. ``year_axis`` says what the
    years are, and ``classes`` gives for a column of the table the policies' column that it matches.
    """

    table_schema = RATES

    unit: Unit | None = None
    block: Position | None = None
    year: Position | None = None
    first_duration: Literal[0, 1] | None = None
    year_axis: Literal["birth", "calendar"] | None = None
    classes: dict[str, str] = Field(default_factory=dict)


def _inherited(keys: Any, part: str, names: tuple[str, ...]) -> Any:
    """Let the table under the key ``part`` take these keys from ``keys`` if it is in one file."""
    if not (isinstance(keys, dict) and isinstance(own := keys.get(part), dict)):
        return keys
    names += () if "file" in own else ("file", "unit", "encoding", "separator", "decimal")
    return {**keys, part: {**{name: keys[name] for name in names if name in keys}, **own}}


class AnyImprovement(Section):
    """What all improvements share. The rate that is improved is that of ``base_year``.

    In the ``form`` of a reduction R a year multiplies the rate by 1 - R, and in that of an
    exponential trend F by exp(-F). A table ``steps`` each 1 January, or on each birthday.
    """

    base_year: Number
    form: Literal["reduction", "exponential"] | None = None
    steps: Literal["january", "birthday"] = "january"


class ImprovementFile(AnyImprovement, RateSource):
    """Yearly improvements by age, or by age and year.

    With ``target``, they fade into those of that table between the two ``fade_years`` after the
    base year.
    """

    not_for_reading = frozenset({*AnyImprovement.model_fields, "target", "fade_years"})

    target: RateSource | None = None
    fade_years: tuple[Position, Position] | None = None

    @model_validator(mode="before")
    @classmethod
    def _target_in_same_file(cls, keys: Any) -> Any:
        return _inherited(keys, "target", ())


class FlatImprovement(AnyImprovement):
    """One yearly improvement at all ages."""

    yearly: Number


def _improvement_kind(keys: Mapping[str, Any]) -> str | None:
    if "file" in keys or "yearly" in keys:
        return "<file>" if "file" in keys else "<flat>"
    return likeliest(keys, {"<flat>": FlatImprovement, "<file>": ImprovementFile})


ImprovementSpec = Annotated[
    Annotated[ImprovementFile, Tag("<file>")] | Annotated[FlatImprovement, Tag("<flat>")],
    told_by(_improvement_kind, "an improvement is a table with the key file or yearly"),
]


class AgeShiftFile(Source):
    """A table of the years that are added to a life's age, by its year of birth and sex."""

    table_schema = AGE_SHIFTS


def _shift_kind(value: Any) -> str:
    if not isinstance(value, dict | Section):
        return "<number>"
    return "<column>" if "column" in dict(value) else "<file>"


AgeShiftSpec = Annotated[
    Annotated[float, Field(strict=True, ge=-50, le=50), Tag("<number>")]
    | Annotated[ShiftColumn, Tag("<column>")]
    | Annotated[AgeShiftFile, Tag("<file>")],
    Discriminator(_shift_kind),
]


class AnyRate(Section):
    """Changes that every rate accepts, applied in this order."""

    improvement: ImprovementSpec | None = None
    age_shift: AgeShiftSpec = 0.0
    factors_in_state: tuple[FactorPeriod, ...] = ()
    scale: NonNegative = 1.0
    from_age: Age = 0.0
    until_age: Age | None = None
    frequency: PerYear | None = None

    @property
    def counts_time_in_state(self) -> bool:
        """Whether these keys make the rate depend on the time since its state was entered."""
        is_on_state_clock = getattr(self, "clock", None) == "state"
        return bool(self.factors_in_state) or is_on_state_clock or isinstance(self, LogLinearRate)


class LawRate(AnyRate):
    """a + b c^x, a + 10^(b + c x - 10), a + b x or a + b e^(c x), in the order of the laws."""

    law: Literal["makeham", "g82", "linear", "exponential"]
    a: Number = 0.0
    b: Number
    c: Number | None = None
    select_years: NonNegative = 0.0
    select_factor: NonNegative = 1.0


class GompertzMakehamRate(AnyRate):
    """A polynomial plus the exponential of another, both in (age - ``centre``) / ``spread``."""

    law: Literal["gompertz_makeham"]
    exponent: tuple[Number, ...] = ()
    polynomial: tuple[Number, ...] = ()
    centre: Number = 0.0
    spread: Number = 1.0


class LogLinearRate(AnyRate):
    """exp(a + b x + c u) at age x after u years in the state, with coefficients by period."""

    law: Literal["log_linear"]
    periods: tuple[LogLinearPeriod, ...] = Field(min_length=1)


class ConstantRate(AnyRate):
    """The same intensity a year at all ages and durations."""

    intensity: NonNegative


class PolicyYearRate(AnyRate):
    """Yearly probabilities by policy year, or by year in the state; the last goes on."""

    probabilities: tuple[Share, ...] = Field(min_length=1)
    clock: Clock | None = None


class MassRate(AnyRate):
    """A probability at one age."""

    probability: Share
    at_age: Age


class UltimateFile(RateSource):
    """The ultimate rates, by attained age, of a select table that does not contain them."""

    kind: Literal["probability", "intensity", "central_rate"]


_FOR_STATE_CLOCK = {"duration_unit": "years", "per": None, "ages_per_row": 1}


class TableRate(AnyRate, RateSource):
    """A table in a file. ``select_age`` says which age labels the rows of a select table.

    ``ultimate_age`` says for which age the ultimate rate at the end of a select row is.
    ``other_birth_years`` says what applies to lives born before or after the years of the table.

    With ``clock = "state"`` the durations count from the entry into the state, in
    ``duration_unit``. Each value is then for the time ``per``, and each row for ``ages_per_row``.
    """

    not_for_reading = frozenset(
        {*AnyRate.model_fields, "fractional", "after_last_age", "ultimate", "other_birth_years"}
        | {"clock", *_FOR_STATE_CLOCK}
    )

    kind: Literal["probability", "intensity", "central_rate", "survivors"]
    fractional: Literal["constant_force", "uniform", "linear"] = "constant_force"
    select_age: Literal["issue", "onset", "attained"] | None = None
    ultimate_age: Literal["row", "after_select"] | None = None
    after_last_age: Literal["close", "last", "zero", "error"] | None = None
    ultimate: UltimateFile | None = None
    other_birth_years: Literal["error", "nearest"] = "error"
    clock: Clock | None = None
    duration_unit: Literal["years", "months", "weeks"] = "years"
    per: Literal["year", "month", "week", "period"] | None = None
    ages_per_row: Annotated[int, Field(strict=True, ge=1, le=130)] = 1

    @model_validator(mode="after")
    def _on_its_clock(self) -> Self:
        given = [key for key, usual in _FOR_STATE_CLOCK.items() if getattr(self, key) != usual]
        given += ['select_age = "onset"'] * (self.select_age == "onset")
        if given and self.clock != "state":
            raise ValueError(f'{given[0]} is for a table with clock = "state"')
        return self

    @model_validator(mode="before")
    @classmethod
    def _ultimate_of_same_kind(cls, keys: Any) -> Any:
        return _inherited(keys, "ultimate", ("kind",))


class OtherRate(AnyRate):
    """Another rate, often given by its name, with the changes that every rate accepts."""

    rate: "RateSpec"


class SumRate(AnyRate):
    """The sum of several rates."""

    sum: "tuple[RateSpec, ...]" = Field(min_length=1)


class RateBySex(AnyRate):
    """One rate for men and another for women."""

    male: "RateSpec"
    female: "RateSpec"


class RateByLife(AnyRate):
    """One rate for a policy's first or only life, and another for its second life."""

    first_life: "RateSpec"
    second_life: "RateSpec"


class RateByBereavement(AnyRate):
    """One rate until the other life of a policy has died, and another from then on."""

    before_bereavement: "RateSpec"
    after_bereavement: "RateSpec"


_KINDS: dict[str, type[Section]] = {
    "law": LawRate,
    "intensity": ConstantRate,
    "probabilities": PolicyYearRate,
    "probability": MassRate,
    "file": TableRate,
    "rate": OtherRate,
    "sum": SumRate,
    "male": RateBySex,
    "female": RateBySex,
    "first_life": RateByLife,
    "second_life": RateByLife,
    "before_bereavement": RateByBereavement,
    "after_bereavement": RateByBereavement,
}


def _kind(keys: Mapping[str, Any]) -> str | None:
    for law, telling in (("gompertz_makeham", "exponent"), ("log_linear", "periods")):
        if keys.get("law") == law or telling in keys:
            return f"<{law}>"
    key = next((key for key in _KINDS if key in keys), None) or likeliest(keys, _KINDS)
    return key and f"<{next(own for own in _KINDS if _KINDS[own] is _KINDS[key])}>"


RateSpec = Annotated[
    Annotated[Name, Tag("<name>")]
    | Annotated[LawRate, Tag("<law>")]
    | Annotated[GompertzMakehamRate, Tag("<gompertz_makeham>")]
    | Annotated[LogLinearRate, Tag("<log_linear>")]
    | Annotated[ConstantRate, Tag("<intensity>")]
    | Annotated[PolicyYearRate, Tag("<probabilities>")]
    | Annotated[MassRate, Tag("<probability>")]
    | Annotated[TableRate, Tag("<file>")]
    | Annotated[OtherRate, Tag("<rate>")]
    | Annotated[SumRate, Tag("<sum>")]
    | Annotated[RateBySex, Tag("<male>")]
    | Annotated[RateByLife, Tag("<first_life>")]
    | Annotated[RateByBereavement, Tag("<before_bereavement>")],
    told_by(_kind, f"a rate is a name, or a table with one of the keys {', '.join(_KINDS)}"),
]
