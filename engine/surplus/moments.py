"""Exact moments of gain, loss and surplus at a year end: Lysenko, chapters 3 and 4.

Each quantity is a sum over dates of a cash flow times a lognormal factor, and the two are
independent. Its variance splits into that of its mean given the path of interest (investment
risk) and the mean of its variance given that path (insurance risk).
"""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments
from ultimo.engine.surplus.interest_moments import InterestMoments


@dataclass(frozen=True)
class Spread:
    """A quantity's mean, and the two parts of its variance."""

    mean: float
    insurance_variance: float
    investment_variance: float

    @property
    def sd(self) -> float:
        return math.sqrt(self.insurance_variance + self.investment_variance)


@dataclass(frozen=True)
class Moments:
    """The four quantities at a year end, in money of that time.

    ``correlation`` is that of gain and loss, and 0 where one of them is certain.
    """

    retrospective_gain: Spread
    prospective_loss: Spread
    accounting_surplus: Spread
    stochastic_surplus: Spread
    correlation: float


QUANTITIES = ("retrospective_gain", "prospective_loss", "accounting_surplus", "stochastic_surplus")


def moments_at(
    outlook: InterestMoments,
    cash: CashFlowMoments,
    assets: float,
    year: int,
    force: float | None = None,
) -> Moments:
    """The moments at ``year``, given one of the outlook's given forces then, or none."""
    # X(t) = I(0, year) - I(0, t) carries a payment at t to the year end.
    accumulated, total = outlook.covariance, np.cumsum(outlook.response, axis=0)
    mean = outlook.accumulated[year] - outlook.accumulated
    logs = accumulated - accumulated[year] - accumulated[:, [year]] + accumulated[year, year]
    spread = outlook.spreads[year] or 1.0
    slope = (total[year] - total) @ outlook.response[year] / spread
    explained = np.outer(slope, slope)
    nodes, weights = outlook.quadrature
    if force is None:
        reserve_variance = float(weights @ cash.reserve_variance[year, : len(nodes)])
    else:
        mean = mean + slope * (force - outlook.forces[year]) / spread
        logs, explained = logs - explained, np.zeros_like(explained)
        reserve_variance = cash.reserve_variance[year, len(nodes) + outlook.given.index(force)]
    factor = np.exp(mean + 0.5 * np.diag(logs)) / outlook.discount
    times, extended, future = outlook.times, slice(2 * year), slice(2 * year, None)
    flows = cash.mean * factor[times]
    paid = np.bincount(times[extended], flows[extended], len(factor)).astype(np.float64)
    paid[0] -= assets * factor[0]
    due = np.bincount(times[future], flows[future], len(factor))
    excess = np.expm1(logs)
    investment = paid @ excess @ paid, paid @ excess @ due, due @ excess @ due
    products = ((excess + 1) * np.outer(factor, factor))[times][:, times] * cash.covariance
    insurance = (
        products[extended, extended].sum(),
        products[extended, future].sum(),
        products[future, future].sum(),
    )
    of_reserve = reserve_variance, due @ np.expm1(explained) @ due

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


@dataclass(frozen=True)
class Margin:
    """What a reserve holds beyond the mean: ``multiple`` times the sd of the prospective loss.

    The variances are those of the expected policies in force, given the force of interest at the
    outlook's nodes, [year, node]. They are scaled by the share of those policies that remains,
    which is exact for identical policies with one state in force.
    """

    outlook: InterestMoments
    multiple: float
    insurance: Floats
    investment: Floats
    in_force: Floats

    @classmethod
    def of(cls, outlook: InterestMoments, cash: CashFlowMoments, multiple: float) -> "Margin":
        nodes = len(outlook.quadrature[0])
        insurance, investment = np.zeros((2, outlook.horizon + 1, nodes))
        for year in range(outlook.horizon + 1 if multiple else 0):
            future = slice(2 * year, None)
            ahead, prices = outlook.times[future] - year, outlook.level_prices[year, future, :nodes]
            excess = np.expm1(outlook.covariance[ahead][:, ahead])
            flows = cash.mean[future, None] * prices
            investment[year] = (flows * (excess @ flows)).sum(axis=0)
            whole = (prices * ((cash.covariance[future, future] * (excess + 1)) @ prices)).sum(
                axis=0
            )
            insurance[year] = whole - cash.reserve_variance[year, :nodes]
            # That still holds the investment risk of chance differences in the number in force.
            insurance[year] -= (
                investment[year] * cash.count_variance[year] / (cash.in_force[year] ** 2 or 1.0)
            )
        return cls(outlook, multiple, np.maximum(insurance, 0.0), investment, cash.in_force)

    def at(self, year: int, forces: Floats, in_force: Floats) -> Floats:
        """The margin given the force and the number in force, which broadcast together."""
        share = in_force / (self.in_force[year] or 1.0)
        if not self.multiple:
            return np.zeros(np.broadcast_shapes(forces.shape, share.shape))
        weights = self.outlook.interpolation(year, forces)
        variance = share * (
            weights @ self.insurance[year] + share * (weights @ self.investment[year])
        )
        return np.asarray(self.multiple * np.sqrt(np.maximum(variance, 0.0)))
