"""Interest: flat, a yield curve, or a stochastic model."""

import datetime
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, Tag

from ultimo.schemas.inputs import CURVE
from ultimo.schemas.limits import CURVE_TERMS
from ultimo.schemas.settings.kinds import likeliest
from ultimo.schemas.settings.section import Name, NonNegative, Number, Section, Share, told_by
from ultimo.schemas.settings.sources import Source, Unit

Compounding = Literal["effective", "continuous", "semiannual", "quarterly", "monthly", "simple"]
Quotes = Literal["spot", "forward", "instantaneous_forward", "discount_factor", "par"]
TermUnit = Literal["years", "months", "weeks", "days"]


class EffectiveInterest(Section):
    """A flat effective yearly rate of interest, 0.03 for 3%."""

    effective: Number


class ContinuousInterest(Section):
    """A flat force of interest a year."""

    force_of_interest: Number


class SmithWilsonSettings(Section):
    """Extrapolation from the rates up to ``last_liquid_point`` to the effective rate ``ufr``.

    Without ``alpha``, the speed is the least that brings the forward intensity within a basis
    point of its limit at ``convergence_point``.
    """

    ufr: Annotated[float, Field(strict=True, ge=-0.05, le=0.2)]
    last_liquid_point: Annotated[float, Field(strict=True, gt=0, le=150)] | None = None
    alpha: Annotated[float, Field(strict=True, ge=0.01, le=2)] | None = None
    convergence_point: Annotated[float, Field(strict=True, gt=0, le=200)] | None = None


class SmoothingSettings(Section):
    """Extrapolation from the ``first_smoothing_point`` to the effective rate ``ufr``.

    ``weights`` are those of the last liquid forward rate, by term; left out, that point has all.
    The ``credit_risk_adjustment`` is taken off the quoted rates.
    """

    ufr: Annotated[float, Field(strict=True, ge=-0.05, le=0.2)]
    first_smoothing_point: Annotated[int, Field(strict=True, ge=1, le=100)] = 20
    alpha: Annotated[float, Field(strict=True, ge=0.01, le=2)] = 0.11
    weights: dict[Annotated[str, Field(pattern=r"^\d+$")], Share] = Field(default_factory=dict)
    credit_risk_adjustment: Annotated[float, Field(strict=True, ge=0, le=0.02)] = 0.0
    volatility_adjustment: Annotated[float, Field(strict=True, ge=-0.05, le=0.05)] = 0.0


class AnyCurve(Section):
    """What all yield curves share. Only discount factors need no ``compounding``."""

    compounding: Compounding | None = None
    interpolation: Literal["constant_forward", "step"] = "constant_forward"
    smith_wilson: SmithWilsonSettings | None = None
    extrapolation: SmoothingSettings | None = None


class ListedCurve(AnyCurve):
    """Spot rates that are listed in the valuation file."""

    compounding: Compounding
    terms: tuple[NonNegative, ...] = Field(max_length=CURVE_TERMS)
    spot_rates: tuple[Number, ...]


class CurveFile(AnyCurve, Source):
    """A curve in a file. ``country`` and ``curve_date`` pick one of several curves.

    ``volatility_adjustment`` and ``shock`` pick the sheet of EIOPA's workbook. ``quotes`` and
    ``term_unit`` say what the values and terms are, where the file does not. ``forward_term``
    says which end of its period a forward rate's term is.
    """

    table_schema = CURVE
    not_for_reading = frozenset({"interpolation"})

    unit: Unit | None = None
    country: str | None = None
    curve_date: datetime.date | None = None
    volatility_adjustment: bool | None = None
    shock: Literal["up", "down"] | None = None
    quotes: Quotes | None = None
    term_unit: TermUnit | None = None
    forward_term: Literal["start", "end"] | None = None


class VasicekInterest(Section):
    """dr = (drift - reversion r) dt + volatility dW, from ``start``."""

    model: Literal["vasicek"]
    start: Number
    drift: Number
    reversion: NonNegative
    volatility: NonNegative


class AutoRegressiveInterest(Section):
    """A yearly force of interest that reverts to ``mean``; ``start`` is the past year's."""

    model: Literal["ar1"]
    start: Number
    mean: Number
    persistence: Number
    volatility: NonNegative


_KEYS = ("effective", "force_of_interest", "spot_rates", "file")
_KINDS: dict[str, type[Section]] = {
    "effective": EffectiveInterest,
    "force_of_interest": ContinuousInterest,
    "spot_rates": ListedCurve,
    "file": CurveFile,
    "vasicek": VasicekInterest,
    "ar1": AutoRegressiveInterest,
}


def _kind(keys: Mapping[str, Any]) -> str | None:
    if "model" in keys:
        return f"<{keys['model']}>"
    key = next((key for key in _KEYS if key in keys), None) or likeliest(keys, _KINDS)
    return key and f"<{key}>"


InterestSpec = Annotated[
    Annotated[Name, Tag("<name>")]
    | Annotated[EffectiveInterest, Tag("<effective>")]
    | Annotated[ContinuousInterest, Tag("<force_of_interest>")]
    | Annotated[ListedCurve, Tag("<spot_rates>")]
    | Annotated[CurveFile, Tag("<file>")]
    | Annotated[VasicekInterest, Tag("<vasicek>")]
    | Annotated[AutoRegressiveInterest, Tag("<ar1>")],
    told_by(
        _kind,
        f"interest is a name, or a table with one of the keys {', '.join(_KEYS)}, "
        'or model = "vasicek" or "ar1"',
    ),
]
