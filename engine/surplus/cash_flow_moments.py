"""The mean and covariance of a book's cash flows, over the histories of its independent lives.

This extends Lysenko's sections 4.1 and 4.2 to any Markov model. By the Markov property, a year's
payments covary with later ones only through the state at the year's end.
"""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH, any_of, filled, multiply_add, padded, vectors
from ultimo.engine.surplus.discrete_chain import DiscreteChain
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.yearly_moments import given_start, over_years


@dataclass(frozen=True)
class CashFlowMoments:
    """Means and covariances of net outgo. Every field adds up over independent policies.

    Amounts are present values on the dates of ``InterestMoments``. ``by_event`` is the mean by the
    year of the step that causes it, [year, relative date], and ``covariance`` is [date, date].
    ``reserve_variance`` is that of the reserve given the force of interest, [year, level].
    ``in_force`` and ``count_variance`` are the mean and variance of the number of policies at each
    year end. ``turnover``, a measure of size, is the present value of the mean payments without
    their signs.
    """

    by_event: Floats
    covariance: Floats
    reserve_variance: Floats
    in_force: Floats
    count_variance: Floats
    turnover: float

    @classmethod
    def nothing(cls, interest: InterestMoments) -> "CashFlowMoments":
        """Give the zeros of a book without policies."""
        reported, dates, levels = interest.level_prices.shape
        return cls(
            np.zeros((interest.years, 4)),
            np.zeros((dates, dates)),
            np.zeros((reported, levels)),
            np.zeros(reported),
            np.zeros(reported),
            0.0,
        )

    @property
    def mean(self) -> Floats:
        """The mean net outgo on each date."""
        return on_dates(self.by_event)

    def __add__(self, other: "CashFlowMoments") -> "CashFlowMoments":
        """Combine two independent books."""
        return CashFlowMoments(
            self.by_event + other.by_event,
            self.covariance + other.covariance,
            self.reserve_variance + other.reserve_variance,
            self.in_force + other.in_force,
            self.count_variance + other.count_variance,
            self.turnover + other.turnover,
        )

    def limiting(self) -> "CashFlowMoments":
        """Give the limit of ever more and smaller policies, which has no variance (section 4.4)."""
        names = ("covariance", "reserve_variance", "count_variance")
        zeros = {name: np.zeros_like(getattr(self, name)) for name in names}
        return replace(self, **zeros)


def on_dates(by_event: Floats) -> Floats:
    """Add up outgo from [..., year of its cause, relative date] to [..., date]."""
    out = by_event[..., :2].copy()
    out[..., 1:, :] += by_event[..., :-1, 2:]
    return out.reshape(*out.shape[:-2], -1)


def cash_flow_moments(
    interest: InterestMoments, chain: DiscreteChain, count: Floats
) -> tuple[CashFlowMoments, Floats]:
    """Give the cash flows of ``count`` lives of each policy, and the reserves of one life.

    The reserves are [year end from 1, layer, state, level, policy], without claims outstanding.
    """
    yearly, (paid, transitions) = over_years(chain), given_start(chain)
    out, prices = CashFlowMoments.nothing(interest), interest.level_prices
    layers, states, dates, years, policies = paid.shape
    reported = min(years, interest.horizon)
    out.by_event[:years, :dates] = (yearly.mean @ count).T
    within_year = np.moveaxis(yearly.covariance @ count, -1, 0)
    width = policies + -policies % SIMD_WIDTH
    reserves = np.zeros((reported, layers, states, prices.shape[2], width))
    joint = padded(2 * count * yearly.joint)
    _roll_back(padded(paid), padded(transitions), joint, prices, out.covariance, reserves)
    for year in range(years):
        here = slice(2 * year, 2 * year + dates)
        out.covariance[here, here] += within_year[year]
    for year in range(reported if dates == 4 else 0):
        late = prices[year + 1, 2 * year + 2 : 2 * year + 4]
        with_state = np.einsum("alsp,lszp->az", joint[2:, :, :, year], reserves[year])
        variance = late * (within_year[year, 2:, 2:] @ late + with_state)
        out.reserve_variance[year + 1] = variance.sum(axis=0)
    _add_variance(np.ascontiguousarray(yearly.present), reserves, count, out.reserve_variance[1:])
    remains, ends = yearly.present[0, :, :reported].sum(axis=0), slice(1, reported + 1)
    out.in_force[0], out.in_force[ends] = count.sum(), remains @ count
    out.count_variance[ends] = (remains * (1 - remains)) @ count
    symmetric = 0.5 * (out.covariance + out.covariance.T)
    turnover = float(np.abs(yearly.mean).sum(axis=(0, 1)) @ count)
    return replace(out, covariance=symmetric, turnover=turnover), reserves[..., :policies]


@kernel
def _roll_back(
    paid: Floats,
    transitions: Floats,
    joint: Floats,
    prices: Floats,
    covariance: Floats,
    reserves: Floats,
) -> None:
    """Find the expected outgo on each later date given the state at each year end, from the last.

    Times ``joint`` it is added to the ``covariance`` of the year's payments with later ones, and
    times the ``prices`` it gives the ``reserves``. ``paid`` and ``transitions`` are the results of
    ``given_start``. The policies, which are last, must fill whole SIMD vectors.
    """
    layers, states, dates, years, width = paid.shape
    work = np.empty((2, layers, states, 2 * years + 2, SIMD_WIDTH))
    sums = np.empty((dates, 2 * years + 2, SIMD_WIDTH))
    future, products = vectors(work, 0), vectors(sums, 0)
    for first in range(0, width, SIMD_WIDTH):
        pays, moves = vectors(paid, first), vectors(transitions, first)
        weights, reserve = vectors(joint, first), vectors(reserves, first)
        work[:] = 0.0
        for year in range(years - 1, -1, -1):
            now, later = year & 1, range(2 * year + 2, 2 * years + 2)
            sums[:, later.start :] = 0.0
            for k in range(layers * states):
                layer, i = divmod(k, states)
                for level in range(prices.shape[2] if year < len(reserves) else 0):
                    total = filled(0.0)
                    for date in later:
                        total = multiply_add(
                            prices[year + 1, date, level], future[now, layer, i, date], total
                        )
                    reserve[year, layer, i, level] = total
                for a in range(dates):
                    weight = weights[a, layer, i, year]
                    for date in later:
                        products[a, date] = multiply_add(
                            weight, future[now, layer, i, date], products[a, date]
                        )
                weight = moves[layer, i, i, year]
                for date in later:
                    future[1 - now, layer, i, date] = weight * future[now, layer, i, date]
                for j in range(states):
                    weight = moves[layer, i, j, year]
                    if j != i and any_of(weight != 0.0):
                        for date in later:
                            future[1 - now, layer, i, date] += weight * future[now, layer, j, date]
                for a in range(dates):
                    future[1 - now, layer, i, 2 * year + a] += pays[layer, i, a, year]
            for a in range(dates):
                for date in later:
                    total_of_lanes = 0.0
                    for lane in range(SIMD_WIDTH):
                        total_of_lanes += sums[a, date, lane]
                    covariance[2 * year + a, date] += total_of_lanes


@kernel
def _add_variance(present: Floats, reserves: Floats, count: Floats, out: Floats) -> None:
    """Add the variance of the reserves over the states and free-policy factors to [year, level].

    The axes are those of ``YearlyMoments.present`` and of ``cash_flow_moments``.
    """
    years, layers, states, levels, _ = reserves.shape
    policies = range(len(count))
    mean, square = np.empty(len(count)), np.empty(len(count))
    for year in range(years):
        for level in range(levels):
            mean[:], square[:] = 0.0, 0.0
            for state in range(states):
                for k in range(layers):
                    for p in policies:
                        mean[p] += present[k, state, year, p] * reserves[year, k, state, level, p]
                    for other in range(layers):
                        for p in policies:
                            product = (
                                reserves[year, k, state, level, p]
                                * reserves[year, other, state, level, p]
                            )
                            square[p] += present[k + other, state, year, p] * product
            for p in policies:
                out[year, level] += count[p] * (square[p] - mean[p] * mean[p])
