"""The best estimate at every future year under a shock to transition rates that starts then.

The value of a policy in a state at time t depends only on the rates after t. So one backward
solution under a permanent shock has, at each t, the value under a shock that starts at t.

A shock of twelve months needs one solution too. The chain is cut at every whole year, where each
life is paid its value on the rates that follow the shock. What is left at t is then the value of a
shocked year from t, followed by those rates.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bases.probability_shocks import ProbabilityShock, dates_a_year
from ultimo.engine.capital.position import Position
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.products.transitions import Transition
from ultimo.engine.solver.cash_flows import CashFlow, Flow
from ultimo.engine.solver.markov_chain import Chain, Edge
from ultimo.engine.solver.thiele import Reserves, solve_backward

Shocks = Mapping[str, ProbabilityShock]
"""Shocks to yearly probabilities, by the names of rates."""

Selection = Callable[[Edge, Timing], Flags]
"""Says at which times a shock acts on an edge, in the shape of its rates of that timing."""

_IN_MONEY = AmountDriver(None, DriverKind.KEPT)


def under(position: Position, shocks: Shocks, only: Selection | None = None) -> Reserves:
    """The best estimates under permanent shocks, which act ``only`` at some times if given."""
    chain, flows = _shocked(position, shocks, only)
    return solve_backward(chain, position.discounts, flows)


def for_a_year(position: Position, shocks: Shocks, later: Reserves) -> Reserves:
    """At each whole year, the best estimate of a year of shocks and the values ``later`` after."""
    (chain, flows), grid = _shocked(position, shocks, None), position.grid
    ends_year = np.zeros(grid.start.shape, dtype=bool)
    year, model_point = np.nonzero(position.nodes > 0)
    ends_year[position.nodes[year, model_point] - 1, model_point] = True
    values = later.after_masses
    if (jumps := chain.jump_matrices) is not None:
        after, values = values, np.zeros_like(values)
        for jump, row, column in zip(jumps, chain.pattern.rows, chain.pattern.columns, strict=True):
            values[row] += jump * after[column]
    values *= ends_year
    ends = position.discounts.ends
    flows += (
        CashFlow("benefit", _IN_MONEY, state, Timing.BEFORE_MASSES, value, ends)
        for state, value in enumerate(values)
    )
    cut = _CutChain(grid, chain.states, chain.edges, jumps, ~ends_year)
    return solve_backward(cut, position.discounts, flows)


@dataclass(frozen=True, eq=False)
class _CutChain(Chain):
    """A chain with the masses ``uncut``, that everybody leaves unless a step ``goes_on``."""

    uncut: Floats | None
    goes_on: Flags

    @cached_property
    def jump_matrices(self) -> Floats:
        """The transition matrices of the masses, and 0 at the cuts."""
        if self.uncut is not None:
            return self.uncut * self.goes_on
        jumps = np.zeros((len(self.pattern.rows), *self.goes_on.shape))
        jumps[: len(self.states)] = self.goes_on
        return jumps


def _shocked(
    position: Position, shocks: Shocks, only: Selection | None
) -> tuple[Chain, list[Flow]]:
    """The position's chain with shocked edges, and its flows on those edges."""
    chain, intensities = position.chain, dict[int, Floats]()
    edges: dict[tuple[Transition, int], tuple[Edge, Edge]] = {}
    # Masses on one date act in turn, each on the share of a state that the earlier ones leave.
    left: dict[int, tuple[Floats | float, Floats | float]] = {}
    for edge in (edge for edge in chain.edges if edge.is_decrement):
        shock, intensity, mass = shocks.get(edge.transition.rate), edge.intensity, edge.mass
        if shock and (usual := intensity) is not None:
            if id(intensity) not in intensities:
                steps = _open_to(position, edge.transition)
                intensities[id(intensity)] = shock.intensity(steps, usual)
            intensity = intensities[id(intensity)]
            if only:
                intensity = np.where(only(edge, Timing.WITHIN_STEP), intensity, usual)
        if edge.mass is not None:
            before, after = left.get(edge.source, (1.0, 1.0))
            mass = own = _ratio(edge.mass, before)
            if shock:
                frequency = dates_a_year(position.rates[edge.transition])
                mass = shock.mass(_open_to(position, edge.transition), own, frequency)
                mass = np.where(only(edge, Timing.AT_MASSES), mass, own) if only else mass
            mass = mass * after
            left[edge.source] = before - edge.mass, after - mass
        edges[edge.transition, edge.source] = edge, replace(edge, intensity=intensity, mass=mass)

    def moved(edge: Edge) -> Edge:
        old, new = edges[edge.transition, edge.source]
        if edge.is_decrement:
            return new
        intensity = _in_proportion(edge.intensity, old.intensity, new.intensity)
        return replace(
            edge, intensity=intensity, mass=_in_proportion(edge.mass, old.mass, new.mass)
        )

    flows = [
        replace(flow, edge=moved(flow.edge)) if isinstance(flow, CashFlow) and flow.edge else flow
        for flow in position.flows
    ]
    return Chain(chain.grid, chain.states, tuple(map(moved, chain.edges))), flows


def _open_to(position: Position, transition: Transition) -> Grid:
    """The grid, open only while a transition is possible and not yet certain."""
    policies = position.grid.policies
    until = transition.until.duration(policies)
    for moment in position.rates[transition].certain_moments if transition.is_death else ():
        until = np.minimum(until, moment.duration(policies))
    return position.grid.between(transition.since.duration(policies), until)


def _ratio(values: Floats, whole: Floats | float) -> Floats:
    """The ``values`` as shares of the ``whole``, and 0 where that is 0."""
    return np.divide(values, whole, out=np.zeros_like(values), where=np.greater(whole, 0))


def _in_proportion(values: Floats | None, old: Floats | None, new: Floats | None) -> Floats | None:
    """Rates of a weighted edge, changed as those of the edge that it weights have been."""
    if values is None or old is None or new is None or new is old:
        return values
    return _ratio(values, old) * new
