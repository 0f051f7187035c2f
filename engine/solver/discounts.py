"""Discount factors at the times of a grid at which payments are made."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.interest.curves import FlatInterest, Interest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.tolerances import INSIDE
from ultimo.engine.products.indexation import Inflation, price_index


@dataclass(frozen=True, eq=False)
class Discounts:
    """Discount factors to the valuation date on a grid, each worked out once."""

    interest: Interest
    grid: Grid
    _periods: dict[tuple[int, bool], tuple[Floats, Floats]] = field(default_factory=dict)
    _prices: dict[float | Inflation, tuple[Floats, Floats]] = field(default_factory=dict)

    @cached_property
    def _all_nodes(self) -> Floats:
        return self.interest.discount(self.grid.node_times)

    @cached_property
    def nodes(self) -> Floats:
        """The factors at the start of each step, [step, model point]."""
        return self._all_nodes[:-1]

    @cached_property
    def ends(self) -> Floats:
        """The factors at the end of each step, [step, model point]."""
        return self._all_nodes[1:]

    @cached_property
    def before_ends(self) -> Floats:
        """The factors just before the end of each step, where a curve in steps has not jumped."""
        if self.interest.is_continuous:
            return self.ends
        return self.interest.discount(self.grid.end - self.grid.policies.duration - INSIDE)

    @cached_property
    def points(self) -> Floats:
        """The factors at the Gauss points, [point, step, model point]."""
        return self.interest.discount(self.grid.point_times)

    def at(self, timing: Timing) -> Floats:
        """The factors of the payments of a timing that are made at once."""
        if timing == Timing.WITHIN_STEP:
            return self.points
        if timing == Timing.BEFORE_MASSES:
            return self.before_ends
        return self.ends if timing == Timing.AT_MASSES else self.nodes

    def prices(self, inflation: float | Inflation) -> tuple[Floats, Floats]:
        """The level of prices under an ``inflation``, at the nodes and at the Gauss points.

        The first array is followed in memory by one more row, for the end of the last step.
        """
        if inflation not in self._prices:
            at_nodes = price_index(inflation, self.grid.node_times)[:-1]
            self._prices[inflation] = at_nodes, price_index(inflation, self.grid.point_times)
        return self._prices[inflation]

    def period(self, frequency: int, at_end: bool) -> tuple[Floats, Floats]:
        """Times (as ``CashFlow.paid``) and factors of the start or end of each step's period."""
        if (frequency, at_end) not in self._periods:
            policies = self.grid.policies
            time, clocks = np.empty_like(self.grid.middle), (policies.term, policies.duration)
            _period_edge(self.grid.middle, float(frequency), float(at_end), *clocks, time)
            inside = time + (-INSIDE if at_end else INSIDE)
            self._periods[frequency, at_end] = inside, self.interest.discount(time)
        return self._periods[frequency, at_end]


def undiscounted(grid: Grid) -> Discounts:
    """Discount factors of 1 on a grid."""
    return Discounts(FlatInterest(0.0), grid)


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedDiscounts(Discounts):
    """Discount factors that ``copy`` takes from the ``common`` ones of the shared schedules."""

    common: Discounts
    copy: Callable[[Floats], Floats]

    @cached_property
    def nodes(self) -> Floats:
        """The factors at the start of each step, [step, model point]."""
        return self.copy(self.common.nodes)

    @cached_property
    def ends(self) -> Floats:
        """The factors at the end of each step, [step, model point]."""
        return self.copy(self.common.ends)

    @cached_property
    def points(self) -> Floats:
        """The factors at the Gauss points, [point, step, model point]."""
        return self.copy(self.common.points)

    def period(self, frequency: int, at_end: bool) -> tuple[Floats, Floats]:
        """The same as ``Discounts.period``."""
        times, factors = self.common.period(frequency, at_end)
        return self.copy(times), self.copy(factors)


@kernel
def _period_edge(
    middle: Floats, frequency: float, shift: float, term: Floats, now: Floats, out: Floats
) -> None:
    """Fill ``out`` with the time from ``now`` to the edge of the period that contains each step.

    Periods are 1/``frequency`` of a policy year, and the last stops at the ``term``. ``shift`` is
    0 for their starts and 1 for their ends.
    """
    for n in range(len(middle)):
        for model_point in range(len(now)):
            date = (np.floor(middle[n, model_point] * frequency) + shift) / frequency
            out[n, model_point] = min(date, term[model_point]) - now[model_point]
