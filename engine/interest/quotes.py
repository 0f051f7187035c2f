"""Spot rates from the other ways in which a yield curve is quoted.

Terms are in years and increase. Every function works with the logarithm of the discount factor,
which is linear between two terms, as it is in ``YieldCurve``.
"""

import math
from typing import Literal

import numpy as np

from ultimo.engine.errors import ModelError, require_one_of
from ultimo.engine.interest.curves import YieldCurve
from ultimo.engine.numerics.arrays import Floats

_PERIODS = {"effective": 1, "semiannual": 2, "quarterly": 4, "monthly": 12}
_QUOTES = ("spot", "forward", "instantaneous_forward", "discount_factor", "par")
_LOWEST_FORCE, _HIGHEST_FORCE = -1.0, 2.0


def quoted_curve(
    terms: Floats,
    values: Floats,
    quotes: str,
    compounding: str | None,
    interpolation: Literal["constant_forward", "step"] = "constant_forward",
) -> YieldCurve:
    """Return the yield curve that has these quotes at these terms.

    A ``forward`` rate runs from the term before its own. An ``instantaneous_forward`` rate is
    linear between terms and level before the first. A ``par`` rate is the coupon of a bond or
    swap that is worth its principal, paid as often as the rate is compounded. Discount factors
    need no compounding.
    """
    require_one_of("quotes", quotes, *_QUOTES)
    if quotes == "spot" and compounding == "effective":
        return YieldCurve(terms, values, "effective", interpolation)
    if quotes == "spot" and compounding == "continuous":
        return YieldCurve(terms, values, "continuous", interpolation)
    # Any curve checks the terms, whatever its rates.
    YieldCurve(terms, np.zeros_like(values), "continuous")
    if quotes == "instantaneous_forward":
        forces = _log_growth(values, np.ones_like(terms), compounding)
        means = (forces + np.r_[forces[0], forces[:-1]]) / 2
        logs = np.cumsum(means * np.diff(terms, prepend=0.0))[terms > 0]
    else:
        logs = _log_growth_to_terms(terms[terms > 0], values[terms > 0], quotes, compounding)
    return YieldCurve(terms[terms > 0], logs / terms[terms > 0], "continuous", interpolation)


def coupon_dates(term: float, compounding: str | None) -> Floats:
    """Return the dates of the coupons of a par rate, which are counted back from its term."""
    if compounding not in _PERIODS:
        raise ModelError(
            "par rates are compounded as often as their coupons are paid; "
            f"set compounding to one of {', '.join(_PERIODS)}"
        )
    periods = _PERIODS[compounding]
    number = max(math.ceil(term * periods - 1e-6), 1)
    return term - np.arange(number - 1.0, -1.0, -1.0) / periods


def _log_growth_to_terms(
    terms: Floats, values: Floats, quotes: str, compounding: str | None
) -> Floats:
    """Return minus the logarithm of the discount factor at each term, all of which are above 0."""
    if quotes == "discount_factor":
        if not (values > 0).all():
            raise ModelError("a discount factor must be above 0")
        return -np.log(values)
    if quotes == "par":
        return _bootstrapped(terms, values, compounding)
    if quotes == "forward":
        return np.cumsum(_log_growth(values, np.diff(terms, prepend=0.0), compounding))
    return _log_growth(values, terms, compounding)


def _log_growth(rates: Floats, years: Floats, compounding: str | None) -> Floats:
    """Return the logarithm of what 1 grows to in so many years at each rate."""
    require_one_of("compounding", str(compounding), *_PERIODS, "continuous", "simple")
    if compounding == "continuous":
        return rates * years
    period = years if compounding == "simple" else 1 / _PERIODS[str(compounding)]
    if not (rates * period > -1).all():
        raise ModelError("a rate is so far below 0 that nothing is left of the principal")
    return np.asarray(np.log1p(rates * period) * (years / period))


def _bootstrapped(terms: Floats, coupons: Floats, compounding: str | None) -> Floats:
    """Find, term by term, the constant forward rate at which the next bond is worth par.

    A first period that is shorter than the others earns its share of a coupon, so a term within
    one period has simple interest. The force of interest after the last known term is found by
    bisection. The result is minus the logarithm of the discount factor at each term.
    """
    known, logs = [0.0], [0.0]
    for term, coupon in zip(terms, coupons, strict=True):
        dates = coupon_dates(term, compounding)
        payments = coupon * np.diff(dates, prepend=0.0)
        payments[-1] += 1
        # Each payment is discounted as far as the curve is known, and has ``beyond`` years to go.
        discounted = payments * np.exp(-np.interp(dates, known, logs))
        beyond = np.maximum(dates - known[-1], 0.0)
        low, high = _LOWEST_FORCE, _HIGHEST_FORCE
        if not discounted @ np.exp(-low * beyond) > 1 > discounted @ np.exp(-high * beyond):
            raise ModelError(
                f"no discount factor fits the par rate of {coupon:.3%} at term {term:g}; "
                "check it against the rates before it"
            )
        for _ in range(60):
            force = (low + high) / 2
            price = discounted @ np.exp(-force * beyond)
            low, high = (force, high) if price > 1 else (low, force)
        logs.append(logs[-1] + force * (term - known[-1]))
        known.append(term)
    return np.array(logs[1:])
