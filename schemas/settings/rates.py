"""Transition rates: laws, tables, and rates made from other rates."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, Tag

from ultimo.schemas.inputs import RATES
from ultimo.schemas.settings.kinds import likeliest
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


class RateSource(Source):
    """A file of values by age, duration, year and sex.

    ``block`` picks one of the tables of an SOA file, and ``year`` one calendar year.
    ``first_duration`` is the file's number for the first policy year.
    """

    table_schema = RATES

    unit: Unit | None = None
    block: Position | None = None
    year: Position | None = None
    first_duration: Literal[0, 1] | None = None


class ImprovementFile(RateSource):
    """Yearly reductions by age, or age and year, of a rate that holds for ``base_year``."""

    not_for_reading = frozenset({"base_year"})

    base_year: Number


class FlatImprovement(Section):
    """One yearly reduction at all ages."""

    yearly: Number
    base_year: Number


def _improvement_kind(keys: Mapping[str, Any]) -> str | None:
    if "file" in keys or "yearly" in keys:
        return "<file>" if "file" in keys else "<flat>"
    return likeliest(keys, {"<flat>": FlatImprovement, "<file>": ImprovementFile})


ImprovementSpec = Annotated[
    Annotated[ImprovementFile, Tag("<file>")] | Annotated[FlatImprovement, Tag("<flat>")],
    told_by(_improvement_kind, "an improvement is a table with the key file or yearly"),
]


class AnyRate(Section):
    """Changes that every rate accepts, applied in this order."""

    improvement: ImprovementSpec | None = None
    scale: NonNegative = 1.0
    from_age: Age = 0.0
    until_age: Age | None = None
    frequency: PerYear | None = None


class LawRate(AnyRate):
    """a + b c^x, a + 10^(b + c x - 10), a + b x or a + b e^(c x), in the order of the laws."""

    law: Literal["makeham", "g82", "linear", "exponential"]
    a: Number = 0.0
    b: Number
    c: Number | None = None
    select_years: NonNegative = 0.0
    select_factor: NonNegative = 1.0


class ConstantRate(AnyRate):
    intensity: NonNegative


class PolicyYearRate(AnyRate):
    """Yearly probabilities by policy year; the last goes on."""

    probabilities: tuple[Share, ...] = Field(min_length=1)


class MassRate(AnyRate):
    """A probability at one age."""

    probability: Share
    at_age: Age


class TableRate(AnyRate, RateSource):
    """A table in a file. ``select_age`` says which age labels the rows of a select table.

    ``ultimate_age`` says for which age the ultimate rate at the end of a select row is.
    """

    not_for_reading = frozenset({*AnyRate.model_fields, "fractional", "after_last_age"})

    kind: Literal["probability", "intensity", "central_rate", "survivors"]
    fractional: Literal["constant_force", "uniform", "linear"] = "constant_force"
    select_age: Literal["issue", "attained"] | None = None
    ultimate_age: Literal["row", "after_select"] | None = None
    after_last_age: Literal["close", "last", "zero", "error"] | None = None


class OtherRate(AnyRate):
    rate: "RateSpec"


class SumRate(AnyRate):
    sum: "tuple[RateSpec, ...]" = Field(min_length=1)


class RateBySex(AnyRate):
    male: "RateSpec"
    female: "RateSpec"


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
}


def _kind(keys: Mapping[str, Any]) -> str | None:
    key = next((key for key in _KINDS if key in keys), None) or likeliest(keys, _KINDS)
    return key and f"<{key.removeprefix('fe')}>"


RateSpec = Annotated[
    Annotated[Name, Tag("<name>")]
    | Annotated[LawRate, Tag("<law>")]
    | Annotated[ConstantRate, Tag("<intensity>")]
    | Annotated[PolicyYearRate, Tag("<probabilities>")]
    | Annotated[MassRate, Tag("<probability>")]
    | Annotated[TableRate, Tag("<file>")]
    | Annotated[OtherRate, Tag("<rate>")]
    | Annotated[SumRate, Tag("<sum>")]
    | Annotated[RateBySex, Tag("<male>")],
    told_by(_kind, f"a rate is a name, or a table with one of the keys {', '.join(_KINDS)}"),
]
