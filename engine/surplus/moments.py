"""Exact means and variances of gain, loss and surplus at a year end: Lysenko, chapters 3 and 4.

Each quantity is a sum over dates of a cash flow times a lognormal factor, and the two are
independent. Its variance splits into that of its mean given the path of interest (investment risk)
and the mean of its variance given that path (insurance risk).
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments
from ultimo.engine.surplus.interest_moments import InterestMoments


@dataclass(frozen=True)
class Spread:
    """A quantity's mean, and its variance split into insurance risk and investment risk."""

    mean: float
    insurance_variance: float
    investment_variance: float

    @property
    def sd(self) -> float:
        """The standard deviation from both risks together."""
        return math.sqrt(self.insurance_variance + self.investment_variance)


@dataclass(frozen=True)
class Moments:
    """The means and variances of four quantities at a year end, in money of that time.

    The retrospective gain is the opening assets and past net income, with interest. The prospective
    loss is the present value of future net outgo. The accounting surplus is the gain less the
    reserve, and the stochastic surplus is the gain less the loss. ``correlation`` is that of gain
    and loss, and 0 where one of them is certain.
    """

    retrospective_gain: Spread
    prospective_loss: Spread
    accounting_surplus: Spread
    stochastic_surplus: Spread
    correlation: float


QUANTITIES = ("retrospective_gain", "prospective_loss", "accounting_surplus", "stochastic_surplus")


def moments_at(
    interest: InterestMoments,
    cash: CashFlowMoments,
    assets: float,
    year: int,
    force: float | None = None,
) -> Moments:
    """Give the means and variances at ``year``, for a book with these opening ``assets``.

    With ``force``, which must be one of ``interest.given``, they are conditional on that force of
    interest in the year.
    """
    factor, excess, explained = _carrying(interest, year, force)
    nodes, weights = interest.quadrature
    if force is None:
        reserve_variance = float(weights @ cash.reserve_variance[year, : len(nodes)])
    else:
        reserve_variance = cash.reserve_variance[year, len(nodes) + interest.given.index(force)]
    times, past, future = interest.times, slice(2 * year), slice(2 * year, None)
    cash_flows = cash.mean * factor[times]
    paid = np.bincount(times[past], cash_flows[past], len(factor)).astype(np.float64)
    paid[0] -= assets * factor[0]
    due = np.bincount(times[future], cash_flows[future], len(factor))
    investment = paid @ excess @ paid, paid @ excess @ due, due @ excess @ due
    insurance = _insurance_variances(cash.covariance, excess, factor, 2 * year)
    of_reserve = reserve_variance, due[year:] @ explained @ due[year:]

    def quantity(mean: float, insurance: float, investment: Floats | float) -> Spread:
        return Spread(float(mean) + 0.0, max(float(insurance), 0.0), max(float(investment), 0.0))

    gain = quantity(-paid.sum(), insurance[0], investment[0])
    loss = quantity(due.sum(), insurance[2], investment[2])
    shared = insurance[0] + 2 * insurance[1], investment[0] + 2 * investment[1]
    surplus = gain.mean - loss.mean
    is_random = min(gain.sd, loss.sd) > 1e-8 * (abs(gain.mean) + abs(loss.mean))
    return Moments(
        gain,
        loss,
        quantity(surplus, shared[0] + of_reserve[0], shared[1] + of_reserve[1]),
        quantity(surplus, shared[0] + insurance[2], shared[1] + investment[2]),
        float(np.clip(-(insurance[1] + investment[1]) / (gain.sd * loss.sd), -1, 1)) + 0.0
        if is_random
        else 0.0,
    )


@lru_cache(maxsize=140)
def _carrying(
    interest: InterestMoments, year: int, force: float | None
) -> tuple[Floats, Floats, Floats]:
    """Describe the factors that carry a present value at each time to a year end, for any book.

    The results are their means, the relative excess of two factors' mean product over the product
    of their means, and for the later times the part of that which the year's force explains.
    """
    # X(t) = I(0, year) - I(0, t) carries a payment at t to the year end.
    accumulated = interest.covariance
    mean = interest.accumulated[year] - interest.accumulated
    logs = accumulated - accumulated[year] - accumulated[:, [year]] + accumulated[year, year]
    sd, with_force = interest.force_sd[year] or 1.0, interest.with_forces[year]
    slope = (with_force[year] - with_force) / sd
    if force is not None:
        mean = mean + slope * (force - interest.forces[year]) / sd
        logs, slope = logs - np.outer(slope, slope), np.zeros_like(slope)
    factor = np.exp(mean + 0.5 * np.diag(logs)) / interest.discount
    return factor, np.expm1(logs), np.expm1(np.outer(slope[year:], slope[year:]))


@kernel
def _insurance_variances(
    covariance: Floats, excess: Floats, factor: Floats, first_due: int
) -> tuple[float, float, float]:
    """The expected variance of the past payments, their covariance with the rest, and its variance.

    The ``covariance`` is by date. The mean ``factor`` that carries a payment to the year end is by
    time, and so is the relative ``excess`` of two factors' mean product over that of their means.
    """
    dates = len(covariance)
    sums = np.zeros((2, dates))
    for date in range(dates):
        time, to = (date + 1) >> 1, sums[int(date >= first_due)]
        for other in range(dates):
            to[other] += (
                covariance[date, other] * factor[time] * (excess[time, (other + 1) >> 1] + 1)
            )
    for date in range(dates):
        sums[:, date] *= factor[(date + 1) >> 1]
    return sums[0, :first_due].sum(), sums[0, first_due:].sum(), sums[1, first_due:].sum()
