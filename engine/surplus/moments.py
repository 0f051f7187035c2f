"""Exact means and variances of gain, loss and surplus at a year end: Lysenko, chapters 3 and 4.

Each quantity is a sum over dates of a cash flow times a lognormal factor, and the two are
independent. Its variance splits into that of its mean given the path of interest (investment risk)
and the mean of its variance given that path (insurance risk).
"""

import math
from dataclasses import dataclass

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
    # X(t) = I(0, year) - I(0, t) carries a payment at t to the year end.
    accumulated = interest.covariance
    mean = interest.accumulated[year] - interest.accumulated
    logs = accumulated - accumulated[year] - accumulated[:, [year]] + accumulated[year, year]
    sd = interest.force_sd[year] or 1.0
    with_force = np.cumsum(interest.response @ interest.response[year])
    slope = (with_force[year] - with_force) / sd
    nodes, weights = interest.quadrature
    if force is None:
        reserve_variance = float(weights @ cash.reserve_variance[year, : len(nodes)])
    else:
        mean = mean + slope * (force - interest.forces[year]) / sd
        logs, slope = logs - np.outer(slope, slope), np.zeros_like(slope)
        reserve_variance = cash.reserve_variance[year, len(nodes) + interest.given.index(force)]
    factor = np.exp(mean + 0.5 * np.diag(logs)) / interest.discount
    times, past, future = interest.times, slice(2 * year), slice(2 * year, None)
    cash_flows = cash.mean * factor[times]
    paid = np.bincount(times[past], cash_flows[past], len(factor)).astype(np.float64)
    paid[0] -= assets * factor[0]
    due = np.bincount(times[future], cash_flows[future], len(factor))
    excess = np.expm1(logs)
    investment = paid @ excess @ paid, paid @ excess @ due, due @ excess @ due
    insurance = _insurance_variances(cash.covariance, excess, factor, 2 * year)
    explained = np.expm1(np.outer(slope[year:], slope[year:]))
    of_reserve = reserve_variance, due[year:] @ explained @ due[year:]

    def quantity(mean: float, insurance: float, investment: float) -> Spread:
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


@dataclass(frozen=True)
class Margin:
    """A reserve's margin: ``multiple`` times the standard deviation of the prospective loss.

    ``insurance`` and ``investment`` are the variances for the expected number ``in_force``, given
    the force of interest at the quadrature's nodes, [year, node]. They are scaled by the share of
    those policies that remains, which is exact for identical policies with one state in force.
    """

    interest: InterestMoments
    multiple: float
    insurance: Floats
    investment: Floats
    in_force: Floats

    @classmethod
    def of(cls, interest: InterestMoments, cash: CashFlowMoments, multiple: float) -> "Margin":
        """Work out the variances of a book's prospective loss, unless ``multiple`` is 0."""
        nodes = len(interest.quadrature[0])
        insurance, investment = np.zeros((2, interest.horizon + 1, nodes))
        for year in range(interest.horizon + 1 if multiple else 0):
            future = slice(2 * year, None)
            ahead, prices = (
                interest.times[future] - year,
                interest.level_prices[year, future, :nodes],
            )
            excess = np.expm1(interest.covariance[ahead][:, ahead])
            cash_flows = cash.mean[future, None] * prices
            investment[year] = (cash_flows * (excess @ cash_flows)).sum(axis=0)
            whole = (prices * ((cash.covariance[future, future] * (excess + 1)) @ prices)).sum(
                axis=0
            )
            insurance[year] = whole - cash.reserve_variance[year, :nodes]
            # That still contains the investment risk of random differences in the number in force.
            insurance[year] -= (
                investment[year] * cash.count_variance[year] / (cash.in_force[year] ** 2 or 1.0)
            )
        return cls(interest, multiple, np.maximum(insurance, 0.0), investment, cash.in_force)

    def at(self, year: int, forces: Floats, in_force: Floats) -> Floats:
        """The margin given the force and the number in force, which broadcast together."""
        share = in_force / (self.in_force[year] or 1.0)
        if not self.multiple:
            return np.zeros(np.broadcast_shapes(forces.shape, share.shape))
        weights = self.interest.interpolation(year, forces)
        variance = share * (
            weights @ self.insurance[year] + share * (weights @ self.investment[year])
        )
        return np.asarray(self.multiple * np.sqrt(np.maximum(variance, 0.0)))
