"""Dividends that are affine in the savings account X and the surplus Y."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.escalation import by_policy_year

OverTime = float | Sequence[float] | Callable[[Floats], ArrayLike]
Coefficient = OverTime | Mapping[str, OverTime]

Rule = Callable[[Floats, Floats, Floats], ArrayLike]
"""Any yearly dividend of one policy, from arrays of the time, savings account and surplus."""

# The slopes at the Gauss points of the cubic through a step's start, those points and its end.
_SLOPES = (np.vander(GAUSS, 3, increasing=True) * [1, 2, 3]) @ np.linalg.inv(
    np.vander([0.0, *GAUSS, 1.0], increasing=True)
)[1:]


class Coefficients(NamedTuple):
    """One policy's dividend in one state. Each part is one number or [point, step, model point]."""

    fixed: Floats
    of_savings: Floats
    of_surplus: Floats


@dataclass(frozen=True, kw_only=True)
class Dividends:
    """The yearly rate ``fixed + of_savings X + of_surplus Y`` of one policy.

    Each coefficient is a number, a list by year whose last entry goes on, a function of an array
    of times, or a mapping from states to any of these (0 in other states). Functions jump or bend
    only at whole years and ``breaks``. ``of_excess_interest`` adds to ``of_savings`` that share of
    the market force of interest above the technical one. ``non_negative`` makes the rule
    non-linear, and so needs a product with one state in force. ``of_contribution`` adds that share
    of what the policy contributes to the surplus.

    The dividend is paid continuously, or as ``frequency`` lump sums a year, each for the time since
    the last. The first is at the time ``first``, by default after a whole period.

    X is the savings account and Y the surplus. Times are in years from the valuation date.
    """

    fixed: Coefficient = 0.0
    of_savings: Coefficient = 0.0
    of_surplus: Coefficient = 0.0
    of_excess_interest: float = 0.0
    non_negative: bool = False
    breaks: Sequence[float] = ()
    of_contribution: float = 0.0
    frequency: int | Literal["continuous"] = "continuous"
    first: float | None = None

    def __post_init__(self) -> None:
        """Refuse numbers that are out of range, and a floor that cannot be applied."""
        require("of_contribution", self.of_contribution, 0, 1)
        require_one_of("frequency", str(self.frequency), "continuous", "1", "2", "4", "12")
        if self.first is not None and self.frequency == "continuous":
            raise ModelError("first is the time of the first lump sum, and so needs a frequency")
        if self.non_negative and (self.of_contribution or self.frequency != "continuous"):
            raise ModelError("non_negative is for a continuous dividend without of_contribution")
        require("of_excess_interest", self.of_excess_interest, 0)
        for time in self.breaks:
            require("a break", time, 0)

    @property
    def states(self) -> set[str]:
        """The states that a coefficient names."""
        parts = (self.fixed, self.of_savings, self.of_surplus)
        return {state for part in parts if isinstance(part, Mapping) for state in part}

    def largest(self, name: str) -> float:
        """The greatest size of the coefficient of this name; infinity if it is a function."""
        part = getattr(self, name)
        parts = part.values() if isinstance(part, Mapping) else [part]
        sizes = (np.inf if callable(own) else np.abs(own).max(initial=0.0) for own in parts)
        return float(max(sizes, default=0.0))

    def coefficients(
        self, states: Sequence[str], market: Discounts, technical: Discounts
    ) -> list[Coefficients]:
        """Evaluate ``fixed``, ``of_savings`` and ``of_surplus`` at the Gauss points, by state."""
        parts = self.at(states, market.grid.point_times)
        if not self.of_excess_interest:
            return parts
        excess = self.of_excess_interest * np.maximum(excess_forces(market, technical), 0.0)
        return [own._replace(of_savings=own.of_savings + excess) for own in parts]

    def at(self, states: Sequence[str], time: Floats) -> list[Coefficients]:
        """Evaluate the three coefficients at each ``time`` by state, without excess interest."""
        out = []
        for state in states:
            fixed, of_savings, of_surplus = (
                _over_time(name, part.get(state, 0.0) if isinstance(part, Mapping) else part, time)
                for name in Coefficients._fields
                for part in [getattr(self, name)]
            )
            out.append(Coefficients(fixed, of_savings, of_surplus))
        return out


def _over_time(name: str, part: OverTime, time: Floats) -> Floats:
    """Evaluate a number, a list by year or a function at each ``time``."""
    values = np.asarray(part(time) if callable(part) else part, dtype=np.float64)
    if not values.size or not np.isfinite(values).all():
        raise ModelError(f"the dividends' {name} must be finite numbers")
    return by_policy_year(tuple(values), time) if values.ndim and not callable(part) else values


def excess_forces(market: Discounts, technical: Discounts) -> Floats:
    """Give the market force of interest less the technical one, [point, step, model point].

    It is the slope of the logarithm of the discount factors' ratio, taken as a cubic in the step.
    """
    logs = np.empty((3, *market.nodes.shape))
    np.divide(technical.points, market.points, out=logs[:2])
    np.divide(technical.ends, market.ends, out=logs[2])
    np.log(logs, out=logs)
    logs -= np.log(technical.nodes / market.nodes)
    length = market.grid.length
    slopes = np.einsum("pk,knl->pnl", _SLOPES[:, 1:], logs)
    return np.asarray(slopes / np.where(length > 0, length, 1.0))
