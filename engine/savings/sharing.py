"""One surplus that many policies share: *Retrospective reserves and bonus*, after equation (11).

On each dividend date the surplus of all policies, those that have ended included, is added up with
the probabilities of their states. A share of it is then given out in proportion to the savings
accounts. Given the rate of each date, policies are independent and their dividends affine. The
rates in turn depend on all the policies, so they are found by projecting the fund several times.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ultimo.engine.errors import require
from ultimo.engine.grid.time_grid import at_nodes
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.savings.accounts import ended_surplus
from ultimo.engine.savings.affine_solver import AffineSolution
from ultimo.engine.savings.dividends import Coefficients
from ultimo.engine.savings.dynamics import ASSETS, AccountDynamics
from ultimo.engine.savings.lump_sums import DividendDates, purchases_on
from ultimo.engine.savings.terms import Term


@dataclass(frozen=True)
class Declared:
    """The share of its savings account that a policy gets on each of some ``dates``."""

    dates: DividendDates
    rates: tuple[float, ...]

    @property
    def times(self) -> Floats:
        """The years from the valuation date to each date that has a rate."""
        return self.dates.first + np.arange(len(self.rates), dtype=float) / self.dates.frequency

    def terms(self, dynamics: AccountDynamics) -> Iterator[Term]:
        """Give the terms by which these dividends buy bonus units."""
        grid, zero = dynamics.block.grid, np.zeros(())
        rates = Coefficients(zero, np.interp(grid.time, self.times, self.rates), zero)
        return purchases_on(dynamics, self.dates.marks(grid), [rates] * dynamics.states)

    def totals(self, dynamics: AccountDynamics, solution: AffineSolution) -> Floats:
        """Give a block's surplus, and the savings accounts that get a dividend: [2, date].

        They are in money of their date, before its dividends.
        """
        block, times = dynamics.block, self.times
        assets, savings, entitled = np.zeros((3, *block.grid.start.shape))
        bought = dynamics.units_bought(Timing.AFTER_VALUE)
        for j in dynamics.space:
            assets += solution.expected(j, ASSETS)
        for (j, of), value in dynamics.savings_after(Timing.BEFORE_VALUE).items():
            savings += (own := value * solution.expected(j, of))
            entitled += own * (bought[dynamics.space.original(j)] > 0)
        surplus = assets / block.market.discounts.nodes - savings
        totals = at_nodes(np.array([surplus, entitled]), block.grid.nodes_at(times)).sum(axis=-1)
        totals[0] += ended_surplus(dynamics, solution, times)
        return np.asarray(totals)


@dataclass(frozen=True)
class SharingRule:
    """Each year, a ``share`` of the surplus above a ``buffer`` is given out, in parts on ``dates``.

    The buffer is a share of the savings accounts. The yearly rate of dividend on those is never
    negative, and at most the ``cap``.
    """

    dates: DividendDates
    share: float
    buffer: float
    cap: float

    def __post_init__(self) -> None:
        """Refuse a share, buffer or cap outside 0 to 1."""
        for name in ("share", "buffer", "cap"):
            require(name, getattr(self, name), 0, 1)

    def rate(self, time: float, surplus: float, savings: float) -> float:
        """The share of the ``savings`` accounts that the rule gives out at a time."""
        yearly = self.share * (surplus / savings - self.buffer) if savings > 0 else 0.0
        return min(max(yearly, 0.0), self.cap) * min(time, 1 / self.dates.frequency)

    def shortfall(self, declared: Declared, totals: Floats, discount: Floats) -> float:
        """How far the dividends of a projection with these ``totals`` are from the rule's.

        It is the largest gap on a date, as a share of the largest accounts, all discounted.
        """
        wanted = np.array([self.rate(*own) for own in zip(declared.times, *totals, strict=True)])
        gaps = np.abs((wanted - declared.rates) * totals[1]) * discount
        return float(gaps.max() / ((np.abs(totals) * discount).max() or 1.0))

    def improved(self, declared: Declared, totals: Floats, discount: Floats) -> Declared:
        """Give rates nearer to the rule's than those of a projection with these ``totals``.

        Going forward, the projection is corrected for each change of dividend. That moves money
        from the surplus to the savings accounts, where it runs off with them. What the money
        contributes later is left to the next projection.
        """
        (surplus, savings), rates = totals * discount, []
        paid = held = 0.0
        for k, (time, old) in enumerate(zip(declared.times, declared.rates, strict=True)):
            if k:
                before = savings[k - 1] * (1 + declared.rates[k - 1])
                held *= min(max(savings[k] / before, 0.0), 1.0) if before > 0 else 0.0
            rates.append(float(self.rate(time, surplus[k] - paid, savings[k] + held)))
            more = rates[-1] * (savings[k] + held) - old * savings[k]
            paid, held = paid + more, held + more
        return Declared(self.dates, tuple(rates))
