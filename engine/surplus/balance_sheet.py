"""A book's cash flows with its opening assets and its rule for reserves."""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments
from ultimo.engine.surplus.distribution import Histogram
from ultimo.engine.surplus.exit_distribution import ExitDistribution
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.margins import Margin
from ultimo.engine.surplus.moments import Moments, moments_at
from ultimo.engine.surplus.paths import InterestPaths, SurplusPaths
from ultimo.engine.surplus.recursion import IdenticalLives, grid_points, recurse
from ultimo.engine.surplus.simulation import Simulation


@dataclass(frozen=True)
class BalanceSheet:
    """A book's cash flows and opening ``assets``, from which its surplus is found.

    The reserve is the mean prospective loss plus ``multiple`` times its standard deviation. That
    may be one for each year end from 0. ``exits`` is known only for identical policies with one
    state in force.
    """

    interest_moments: InterestMoments
    cash: CashFlowMoments
    exits: ExitDistribution | None = None
    assets: float = 0.0
    multiple: float | tuple[float, ...] = 0.0

    def __post_init__(self) -> None:
        """Refuse assets that are not finite, and a multiple outside 0 to 10."""
        require("the opening assets", self.assets)
        if not isinstance(self.multiple, tuple):
            require("the reserve's multiple of the standard deviation", self.multiple, 0, 10)

    @cached_property
    def exact(self) -> list[Moments]:
        """The moments at each year end from 1, with the mean as the reserve."""
        return [self.moments(year) for year in range(1, self.interest_moments.horizon + 1)]

    def moments(
        self, year: int, force: float | None = None, in_force: int | None = None
    ) -> Moments:
        """The moments at a year end, perhaps given the force of interest or the number in force."""
        require("year", year, 0, self.interest_moments.horizon)
        cash = self.cash
        if force is not None and not year:
            raise ModelError("the force of interest at year 0 is the start of the process")
        if in_force is not None:
            if self.exits is None:
                raise ModelError(
                    "the number in force can be given only for a whole number of identical "
                    "policies with one state in force"
                )
            cash = self.exits.given(self.interest_moments, year, in_force)
        return moments_at(self.interest_moments, cash, self.assets, year, force)

    @property
    def opening_reserve(self) -> float:
        """The reserve at the valuation date, with its margin."""
        loss = self.moments(0).prospective_loss
        return loss.mean + float(self._multiples[0]) * loss.sd

    @property
    def rounding(self) -> float:
        """The size below which a surplus is rounding error, and no deficit."""
        return 1e-10 * (self.cash.turnover + abs(self.assets)) + 1e-30

    @cached_property
    def _margin(self) -> Margin:
        return Margin.of(self.interest_moments, self.cash, self._multiples)

    @property
    def _multiples(self) -> Floats:
        return np.zeros(self.interest_moments.horizon + 1) + self.multiple

    def percentile_multiples(
        self, level: float, interest: InterestPaths, paths: SurplusPaths
    ) -> Floats:
        """The multiples that make the reserve a percentile, as ``Margin.for_percentile`` has them.

        The lives of the ``paths`` must have been counted.
        """
        unit, mean = replace(self, multiple=1.0, assets=0.0), float(self.cash.mean.sum())
        return unit._margin.for_percentile(level, interest, paths, mean, 1e4 * unit.rounding)

    @cached_property
    def _lives(self) -> IdenticalLives | None:
        """The book as the recursion takes it, or None if it cannot."""
        if not self.cash.covariance.any():
            return IdenticalLives.limiting(self.cash)
        return IdenticalLives.of(self.exits) if self.exits else None

    @cached_property
    def grid_points(self) -> int | None:
        """The size of the recursion's grids, or None where it does not apply."""
        return grid_points(self.interest_moments, self._lives) if self._lives else None

    def recursion(self) -> list[Histogram]:
        """The distribution of accounting surplus at each year end from 1."""
        if not (self._lives and self.grid_points):
            raise ModelError(
                "the recursion needs a volatility above 0, and a limiting portfolio or a moderate "
                "number of identical policies whose payments in a year depend only on how many "
                "of them leave: simulate instead"
            )
        exact = [moments.accounting_surplus for moments in self.exact]
        return recurse(
            self._lives, self.assets, self._margin, exact, self.rounding, self.grid_points
        )

    def simulation(self, interest: InterestPaths, paths: SurplusPaths) -> Simulation:
        """Add the assets and the reserve's margin to paths drawn with this ``interest``."""
        return Simulation.of(interest, paths, self.assets, self._margin, self.rounding)
