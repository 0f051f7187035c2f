"""Identical policies with one state in force: every way in which one of them can end."""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments, on_dates
from ultimo.engine.surplus.discrete_chain import DiscreteChain
from ultimo.engine.surplus.interest_moments import InterestMoments

_IMPOSSIBLE = 1e-13


@dataclass(frozen=True)
class ExitDistribution:
    """The distribution of the time and cause of exit, for ``count`` identical lives.

    Each possible exit has a ``probability``, a ``year``, and the net outgo of a life that has it:
    ``by_event``, [exit, year, relative date].
    """

    count: int
    probability: Floats
    year: Ints
    by_event: Floats

    @classmethod
    def of(cls, interest: InterestMoments, chain: DiscreteChain, count: int) -> "ExitDistribution":
        """List the exits of a chain's first policy, which must have one state in force."""
        used = int(chain.used[0])
        table, year = chain.table[:, :used, 0].T, chain.year[:used, 0]
        probability = table[:, chain.probability[0]]
        pay = table[:, chain.at_start[:, 0]] + table[:, chain.pay[:, 0]]
        reached = np.r_[1.0, np.cumprod(probability[:-1, 0])]
        step, outcome = np.nonzero((probability[:, 1:] > _IMPOSSIBLE) & (reached > 0)[:, None])
        staying = np.zeros((used + 1, interest.years, 4))
        staying[np.arange(used) + 1, year] = pay[:, 0]
        by_event = np.cumsum(staying, axis=0)[step]
        by_event[np.arange(len(step)), year[step]] += pay[step, outcome + 1]
        return cls(count, reached[step] * probability[step, outcome + 1], year[step], by_event)

    def can_have(self, year: int, in_force: int) -> bool:
        """Whether so many can be in force at a year end."""
        fewest = 0 if (self.year < year).any() else self.count
        return fewest <= in_force <= (self.count if (self.year >= year).any() else 0)

    def given(self, interest: InterestMoments, year: int, in_force: int) -> CashFlowMoments:
        """The cash flows given the number in force at ``year`` (appendix A.3), for that year."""
        if not self.can_have(year, in_force):
            raise ModelError(f"{in_force} of {self.count} policies cannot be in force at {year}")
        out, is_gone = CashFlowMoments.nothing(interest), self.year < year
        for lives, chosen in ((in_force, ~is_gone), (self.count - in_force, is_gone)):
            if lives:
                weights = self.probability[chosen] / self.probability[chosen].sum()
                mean = np.tensordot(weights, self.by_event[chosen], 1)
                deviation = on_dates(self.by_event[chosen] - mean)
                covariance = lives * (deviation.T * weights) @ deviation
                out += replace(
                    CashFlowMoments.nothing(interest), by_event=lives * mean, covariance=covariance
                )
                if chosen is is_gone:  # only their outstanding claims leave the reserve uncertain
                    prices = interest.level_prices[year]
                    out.reserve_variance[year] = (prices * (covariance @ prices)).sum(axis=0)
        return out
