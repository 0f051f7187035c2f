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
    """``count`` lives; each fate's ``chance``, ``year`` of exit and outgo [fate, year, slot]."""

    count: int
    chance: Floats
    year: Ints
    by_event: Floats

    @classmethod
    def of(cls, outlook: InterestMoments, steps: DiscreteChain, count: int) -> "ExitDistribution":
        used = int(steps.used[0])
        table, year = steps.table[:, :used, 0].T, steps.year[:used, 0]
        chance, pay = table[:, steps.chance[0]], table[:, steps.pay[:, 0]]
        reached = np.r_[1.0, np.cumprod(chance[:-1, 0])]
        step, outcome = np.nonzero((chance[:, 1:] > _IMPOSSIBLE) & (reached > 0)[:, None])
        staying = np.zeros((used + 1, outlook.years, 4))
        staying[np.arange(used) + 1, year] = pay[:, 0]
        by_event = np.cumsum(staying, axis=0)[step]
        by_event[np.arange(len(step)), year[step]] += pay[step, outcome + 1]
        return cls(count, reached[step] * chance[step, outcome + 1], year[step], by_event)

    def can_have(self, year: int, in_force: int) -> bool:
        """Whether so many can be in force at a year end."""
        fewest = 0 if (self.year < year).any() else self.count
        return fewest <= in_force <= (self.count if (self.year >= year).any() else 0)

    def given(self, outlook: InterestMoments, year: int, in_force: int) -> CashFlowMoments:
        """The cash flows given the number in force at ``year`` (appendix A.3), for that year."""
        if not self.can_have(year, in_force):
            raise ModelError(f"{in_force} of {self.count} policies cannot be in force at {year}")
        out, is_gone = CashFlowMoments.nothing(outlook), self.year < year
        for lives, chosen in ((in_force, ~is_gone), (self.count - in_force, is_gone)):
            if lives:
                weights = self.chance[chosen] / self.chance[chosen].sum()
                mean = np.tensordot(weights, self.by_event[chosen], 1)
                deviation = on_dates(self.by_event[chosen] - mean)
                covariance = lives * (deviation.T * weights) @ deviation
                out += replace(
                    CashFlowMoments.nothing(outlook), by_event=lives * mean, covariance=covariance
                )
                if chosen is is_gone:  # only their outstanding claims leave the reserve uncertain
                    prices = outlook.level_prices[year]
                    out.reserve_variance[year] = (prices * (covariance @ prices)).sum(axis=0)
        return out
