"""Building the engine's yield curves from rates listed in the valuation file, or stored."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from ultimo.engine.errors import ModelError, require
from ultimo.engine.interest.curves import Interest, YieldCurve
from ultimo.engine.interest.quotes import coupon_dates, quoted_curve
from ultimo.engine.interest.smith_wilson import SmithWilson
from ultimo.engine.interest.smoothing_point import SmoothedCurve
from ultimo.engine.numerics.arrays import Floats
from ultimo.schemas.limits import LIQUID_TERMS
from ultimo.schemas.settings.interest import AnyCurve, CurveFile, ListedCurve, SmoothingSettings


def listed_curve(spec: ListedCurve) -> Interest:
    """Build a curve whose spot rates are listed in the valuation file."""
    return _curve(spec, np.array(spec.terms), np.array(spec.spot_rates), "spot", None)


def stored_curve(spec: CurveFile, rows: pl.DataFrame) -> Interest:
    """Build a curve from its stored rows. Rows without the column ``quotes`` are spot rates."""
    terms, values = rows.sort("term").select("term", "rate").to_numpy().T
    about = rows.row(0, named=True)
    return _curve(spec, terms, values, about.get("quotes", "spot"), about.get("convergence_point"))


def _curve(
    spec: AnyCurve, terms: Floats, values: Floats, quotes: str, published_point: float | None
) -> Interest:
    """Build a curve from quotes by term, with the extrapolation that is asked for, if any."""
    if spec.extrapolation:
        return _smoothed(spec, spec.extrapolation, terms, values, quotes)
    curve = quoted_curve(terms, values, quotes, spec.compounding, spec.interpolation)
    if (own := spec.smith_wilson) is None:
        return curve
    if spec.interpolation == "step" or (own.alpha and own.convergence_point):
        raise ModelError(
            "smith_wilson takes alpha or convergence_point, and makes its own interpolation"
        )
    if own.last_liquid_point and own.last_liquid_point not in terms:
        raise ModelError(f"last_liquid_point {own.last_liquid_point:g} is no term of the curve")
    liquid = curve.terms <= (own.last_liquid_point or math.inf)
    curve = replace(curve, terms=curve.terms[liquid], spot_rates=curve.spot_rates[liquid])
    if quotes == "par":
        curve = _at_coupon_dates(curve, spec.compounding)
    require("the number of liquid terms", len(curve.terms), 1, LIQUID_TERMS)
    if own.alpha:
        return SmithWilson(curve, own.ufr, own.alpha)
    return SmithWilson.converging(curve, own.ufr, own.convergence_point or published_point)


def _smoothed(
    spec: AnyCurve, own: SmoothingSettings, terms: Floats, values: Floats, quotes: str
) -> Interest:
    """Build a curve that is extrapolated from a first smoothing point."""
    if spec.smith_wilson or spec.interpolation == "step":
        raise ModelError("extrapolation goes with neither smith_wilson nor interpolation in steps")
    if own.credit_risk_adjustment and quotes == "discount_factor":
        raise ModelError("credit_risk_adjustment is taken off rates, not off discount factors")
    liquid = quoted_curve(terms, values - own.credit_risk_adjustment, quotes, spec.compounding)
    point = own.first_smoothing_point
    weights = {float(term): share for term, share in own.weights.items()} or {float(point): 1.0}
    return SmoothedCurve(liquid, point, weights, own.ufr, own.alpha, own.volatility_adjustment)


def _at_coupon_dates(curve: YieldCurve, compounding: str | None) -> YieldCurve:
    """Give the curve a term at every coupon, so that a fit through its terms keeps bonds at par."""
    dates = np.concatenate([coupon_dates(term, compounding) for term in curve.terms])
    dates = np.unique(dates.round(9))
    return YieldCurve(dates, -np.log(curve.discount(dates)) / dates, "continuous")
