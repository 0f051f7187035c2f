"""Surplus by period, and its distribution as cash or terminal bonus.

Hacariz, Kleinow and Macdonald, corollary 6 and section 13.1.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ultimo.engine.analysis.bases import Bases
from ultimo.engine.analysis.surplus_sources import Lives, SurplusAnalysis, by_step, in_order
from ultimo.engine.analysis.valuation_reserve import ValuationReserve
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.solver.kolmogorov import solve_forward
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis


@dataclass(frozen=True)
class Surplus:
    """The surplus at ``outset``, and what emerges from each source in the periods from ``time``.

    ``sources`` are present values on the experience basis, with a gain positive, and ``discount``
    is that basis's factor at the end of each period. The sources are ``interest``; each transition,
    as ``alive -> dead``; the premium loading, ``loading``; ``benefits`` and ``expenses``; with
    bonus, ``cost_of_bonus``, ``cash_bonus`` and ``terminal_bonus``; for a given life,
    ``martingale``; and the error of integration, ``unexplained``.
    """

    time: Floats
    outset: float
    sources: dict[str, Floats]
    discount: Floats

    @property
    def by_source(self) -> dict[str, float]:
        """The present value of each source over all periods."""
        return {source: float(values.sum()) for source, values in self.sources.items()}

    @property
    def total(self) -> float:
        """The present value of all surplus, that at outset included."""
        return self.outset + sum(self.by_source.values())

    @property
    def martingale(self) -> float:
        """The part of the total that is a life's good or bad luck."""
        return self.by_source.get("martingale", 0.0)

    @property
    def systematic(self) -> float:
        """The total less its martingale part: what comes from the differences between bases."""
        return self.total - self.martingale

    @property
    def undiscounted(self) -> dict[str, Floats]:
        """The sources in money of the end of each period."""
        return {source: values / self.discount for source, values in self.sources.items()}

    @property
    def accumulated(self) -> Floats:
        """Assets less liabilities at the end of each period, if no surplus is taken out."""
        emerged: Floats = np.sum(list(self.sources.values()), axis=0)
        return (self.outset + np.cumsum(emerged)) / self.discount


def surplus_of(
    bases: Bases, outset: float, sources: Mapping[str, Floats], start: float = 0.0
) -> Surplus:
    """A ``Surplus`` from present values by period, the first of which begins at ``start``."""
    periods = len(sources["unexplained"])
    time = np.arange(periods + 1, dtype=np.float64) / bases.periods_per_year
    always = dict.fromkeys(("interest", "loading", "benefits", "expenses"), np.zeros(periods))
    found = {**always, **sources}
    ordered = {source: found[source] + 0.0 for source in in_order(found)}
    return Surplus(
        start + time[:-1], outset + 0.0, ordered, bases.experience.interest.discount(time[1:])
    )


def period_count(horizon: float, periods_per_year: int) -> int:
    """The number of periods, at least one, that cover ``horizon`` years."""
    return max(int(np.ceil((horizon - TOLERANCE) * periods_per_year)), 1)


def period_of(grid: Grid, per_year: int, periods: int) -> Ints:
    """The one of so many ``periods`` that each step lies in, [step, model point]."""
    time = np.maximum(grid.middle - grid.policies.duration - NUDGE, 0.0)
    return np.asarray(np.minimum((time * per_year).astype(np.int64), periods - 1))


def by_period(
    sources: Mapping[str, Floats], grid: Grid, per_year: int, periods: int
) -> dict[str, Floats]:
    """Sum each source from [step, model point] to [period, model point].

    What is due at the term is in the last period.
    """
    model_points = len(grid.policies)
    period = period_of(grid, per_year, periods)
    element = (period * model_points + np.arange(model_points)).ravel()
    return {
        source: np.bincount(element, values.ravel(), periods * model_points)
        .reshape(periods, -1)
        .astype(float)
        for source, values in sources.items()
    }


def modelled_sources(
    bases: Bases, valuation_reserve: ValuationReserve, actual: DiscretisedBasis
) -> dict[str, Floats]:
    """The expected present value of each source of surplus, [step, model point].

    It is for one policy of each model point, whose experience is ``actual``, per unit of driver.
    """
    lives = solve_forward(actual.chain, valuation_reserve.block.start)
    return with_distributions(bases, SurplusAnalysis(valuation_reserve, actual, lives), lives)


def with_distributions(bases: Bases, analysis: SurplusAnalysis, lives: Lives) -> dict[str, Floats]:
    """The sources of surplus, with the cash and terminal bonus that they pay for as losses."""
    sources, bonus = dict(analysis.sources), bases.declared
    if not bases.is_participating or not (bonus.cash_share or bonus.terminal_share):
        return sources
    earned: Floats = np.sum(list(sources.values()), axis=0)
    if bonus.cash_share:
        sources["cash_bonus"] = -bonus.cash_share * earned
    if bonus.terminal_share:
        in_force = analysis.states.in_force(lives.at_nodes).sum(axis=0)
        paid = _paid_on_exit(earned, analysis.at_starts, in_force)
        sources["terminal_bonus"] = -bonus.terminal_share * paid
    return sources


def _paid_on_exit(earned: Floats, at_starts: Floats | float, in_force: Floats) -> Floats:
    """The surplus that leaves with the policies that end in each step, [step, model point].

    The policies in force own the surplus ``earned`` so far in equal parts, and take theirs when
    they leave. ``at_starts`` is the part of it that arises at the very start of a step; the rest is
    taken to arise evenly over the step.
    """
    staying = np.zeros_like(in_force)
    np.divide(by_step(in_force, Timing.BEFORE_VALUE), in_force, out=staying, where=in_force > 0)
    kept_of_own = staying * (at_starts + (earned - at_starts) * 2 / (1 + staying))
    paid, undistributed = np.empty_like(earned), np.zeros(earned.shape[1])
    for n in range(len(earned)):
        kept = undistributed * staying[n] + kept_of_own[n]
        paid[n], undistributed = undistributed + earned[n] - kept, kept
    return paid
