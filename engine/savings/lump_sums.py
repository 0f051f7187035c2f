"""Dividends that are paid as lump sums, on dates that all policies have in common.

*Retrospective reserves and bonus*, after equation (11). A lump sum depends on the accounts at its
node, and buys units at their price just after the payments that are due there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.errors import require
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.savings.dividends import Coefficients, Dividends
from ultimo.engine.savings.dynamics import ACCRUED, ASSETS, UNITS, AccountDynamics, component_of
from ultimo.engine.savings.terms import ONE, Term


@dataclass(frozen=True)
class DividendDates:
    """Dates ``frequency`` times a year, from ``first`` years after the valuation date."""

    frequency: int
    first: float

    def __post_init__(self) -> None:
        """Refuse a first date that is not in the first period."""
        require("frequency", self.frequency, 1, 12)
        require("the first dividend date", self.first, 1e-4, 1 / self.frequency + NUDGE)

    @classmethod
    def of(cls, dividends: Dividends) -> "DividendDates | None":
        """The dates of a rule's lump sums, or None if it pays continuously."""
        if dividends.frequency == "continuous":
            return None
        return cls(dividends.frequency, dividends.first or 1 / dividends.frequency)

    @property
    def for_grids(self) -> Dates:
        """The dates as a model takes them."""
        return Dates(Moment("valuation", self.first), 1 / self.frequency)

    def until(self, horizon: float) -> Floats:
        """The years from the valuation date to each date up to a ``horizon``, and at least one."""
        number = max(int((horizon - self.first + NUDGE) * self.frequency) + 1, 1)
        return self.first + np.arange(number, dtype=np.float64) / self.frequency

    def marks(self, grid: Grid) -> Floats:
        """1 at the nodes of the dates and else 0, [step, model point]."""
        first, number = self.first + grid.policies.duration, np.full(len(grid.policies), 1e9)
        return grid.due(first, self.frequency, number, exactly=True)

    def periods(self, time: Floats) -> Floats:
        """The years that a lump sum at each ``time`` is for: since the last, or the valuation."""
        return np.minimum(time, 1 / self.frequency)


def lump_sum_terms(
    dynamics: AccountDynamics, dividends: Dividends, dates: DividendDates
) -> Iterator[Term]:
    """Give the terms that pay a rule's dividend for each period at its end."""
    block = dynamics.block
    time, due = block.grid.time, dates.marks(block.grid)
    years, excess = dates.periods(time), np.zeros(())
    if dividends.of_excess_interest:
        market, technical = (
            np.log(basis.interest.discount(time - years) / basis.interest.discount(time))
            for basis in (block.model.market, block.model.technical)
        )
        excess = dividends.of_excess_interest * np.maximum(market - technical, 0.0)
    by_state = [
        Coefficients(years * own.fixed, years * own.of_savings + excess, years * own.of_surplus)
        for own in dividends.at(block.model.product.live_states, time - 2 * NUDGE)
    ]
    yield from purchases_on(dynamics, due, by_state)
    if dividends.of_contribution:
        bought, discount = dynamics.units_bought(Timing.AFTER_VALUE), block.market.discounts.nodes
        for j in dynamics.space.with_lives:
            rate = due * bought[dynamics.space.original(j)] / discount
            yield Term(Timing.AFTER_VALUE, j, j, ACCRUED, UNITS, (rate,))
            yield Term(Timing.AFTER_VALUE, j, j, ACCRUED, ACCRUED, (due,), -1.0)


def purchases_on(
    dynamics: AccountDynamics, due: Floats, by_state: Sequence[Coefficients]
) -> Iterator[Term]:
    """Buy units with ``due`` times fixed + of_savings X + of_surplus Y, at each node.

    Of the cash flows that stand for a step's summed instalments, one is due at its node. The new
    units come too late for it there, so further terms pay them their part.
    """
    missed: dict[int, Floats] = {}
    for flow in dynamics.block.market.cash_flows:
        if flow.summed and flow.timing == Timing.AFTER_VALUE and component_of(flow.driver) == UNITS:
            value = flow.value * dynamics.weights[flow.driver]
            missed[flow.state] = missed.get(flow.state, 0.0) + value
    space, discount = dynamics.space, dynamics.block.market.discounts.nodes
    bought = [due * own for own in dynamics.units_bought(Timing.AFTER_VALUE)]
    savings = dynamics.savings_after(Timing.BEFORE_VALUE)
    for j in space:
        own = by_state[space.original(j)]
        rates = {
            of: (own.of_savings - own.of_surplus) * savings.get((j, of), 0.0) for of in (ONE, UNITS)
        }
        if j in space.with_lives:
            rates[ONE] = rates[ONE] + own.fixed * dynamics.count
            rates[ASSETS] = own.of_surplus / discount
        for of, rate in rates.items():
            if (units := rate * bought[space.original(j)]).any():
                place = Timing.AFTER_VALUE, j, space.holder(j), of
                yield Term(*place, UNITS, (units,))
                if space.holder(j) in missed:
                    yield Term(*place, ASSETS, (units, missed[space.holder(j)]), -1.0)
