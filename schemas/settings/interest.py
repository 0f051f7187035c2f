"""Interest: flat, a yield curve, or a stochastic model."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Tag

from ultimo.schemas.inputs import CURVE
from ultimo.schemas.settings.section import Name, NonNegative, Number, Section, told_by
from ultimo.schemas.settings.sources import Source


class EffectiveInterest(Section):
    effective: Number


class ContinuousInterest(Section):
    force_of_interest: Number


class AnyCurve(Section):
    compounding: Literal["effective", "continuous"]
    interpolation: Literal["constant_forward", "step"] = "constant_forward"


class ListedCurve(AnyCurve):
    terms: tuple[NonNegative, ...]
    spot_rates: tuple[Number, ...]


class CurveFile(AnyCurve, Source):
    table_schema = CURVE
    not_for_reading = frozenset({"interpolation"})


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


def _kind(keys: Mapping[str, Any]) -> str | None:
    if "model" in keys:
        return f"<{keys['model']}>"
    return next((f"<{key}>" for key in _KEYS if key in keys), None)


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
