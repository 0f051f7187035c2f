"""The mean and covariance of a book's cash flows, over the histories of its independent lives.

This extends Lysenko's sections 4.1 and 4.2 to any Markov model. By the Markov property, a year's
payments covary with later ones only through the state at the year's end.
"""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.numerics.arrays import Floats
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

    The reserves are [year end from 1, policy, layer, state, level], without claims outstanding.
    """
    yearly, (paid, transitions) = over_years(chain), given_start(chain)
    out, prices, relative_dates = (
        CashFlowMoments.nothing(interest),
        interest.level_prices,
        chain.relative_dates,
    )
    years, reported = len(paid), min(len(paid), interest.horizon)
    out.by_event[:years, :relative_dates] = yearly.mean @ count
    within_year = yearly.covariance @ count
    joint = np.ascontiguousarray(np.moveaxis(yearly.joint * count, -1, 2))
    reserves = np.zeros((reported, *paid.shape[1:-1], prices.shape[2]))
    # The expected outgo from a year end on, given the state then: [policy, layer, state, date].
    future = np.zeros((*paid.shape[1:-1], 2))
    for year in range(years - 1, -1, -1):
        here, after = slice(2 * year, 2 * year + relative_dates), slice(2 * year + 2, 2 * years + 2)
        flat = future.reshape(-1, future.shape[-1])
        out.covariance[here, here] += within_year[year]
        out.covariance[here, after] += 2 * joint[year].reshape(relative_dates, -1) @ flat
        if year < reported:
            np.matmul(flat, prices[year + 1, after], out=reserves[year].reshape(len(flat), -1))
        earlier = np.empty((*future.shape[:-1], future.shape[-1] + 2))
        (np.multiply if chain.states == 1 else np.matmul)(
            transitions[year], future, out=earlier[..., 2:]
        )
        earlier[..., :2] = 0.0
        earlier[..., :relative_dates] += paid[year]
        future = earlier
    present, ends = yearly.present[:reported], slice(1, reported + 1)
    layers = np.arange(chain.layers)
    mean = np.einsum("kljp,kpljz->kpz", present[:, layers], reserves)
    square = np.einsum(
        "klmjp,kpljz,kpmjz->kpz", present[:, layers[:, None] + layers], reserves, reserves
    )
    out.reserve_variance[ends] = count @ (square - mean * mean)
    for year in range(reported if relative_dates == 4 else 0):
        late = prices[year + 1, 2 * year + 2 : 2 * year + 4]
        with_state = joint[year, 2:].reshape(2, -1) @ reserves[year].reshape(-1, late.shape[1])
        variance = late * (within_year[year, 2:, 2:] @ late + 2 * with_state)
        out.reserve_variance[year + 1] += variance.sum(axis=0)
    remains = present[:, 0].sum(axis=1)
    out.in_force[0], out.in_force[ends] = count.sum(), remains @ count
    out.count_variance[ends] = (remains * (1 - remains)) @ count
    symmetric = 0.5 * (out.covariance + out.covariance.T)
    turnover = float(np.abs(yearly.mean).sum(axis=(0, 1)) @ count)
    return replace(out, covariance=symmetric, turnover=turnover), reserves
