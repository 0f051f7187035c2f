"""The expected value, state by state, of amounts that develop with a contract's Markov model.

Z(t) is the policy's state, and W(t) a vector of amounts, such as a savings account and a surplus.
W is affine: it changes by a matrix times W plus a vector, in a state, on a transition or at a date.
``solve_affine`` gives E[W(t) 1{Z(t) = j}] for one contract, and ``affine_solver`` has the method.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ultimo.engine.bases.basis import Basis
from ultimo.engine.contract import Contract, block_on
from ultimo.engine.errors import ModelError
from ultimo.engine.grid.time_grid import at_nodes
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.savings.affine_solver import AffineSolution
from ultimo.engine.savings.terms import ONE, Term, target_of
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.valuation.blocks import Block


@dataclass(frozen=True)
class Affine:
    """The change ``slope @ W + level``. Each part is a constant or a function of one time.

    For W of d components the slope is d × d and the level has d numbers. A single number stands
    for itself times the identity, or in every component.
    """

    slope: ArrayLike | Callable[[float], ArrayLike] = 0.0
    level: ArrayLike | Callable[[float], ArrayLike] = 0.0


@dataclass(frozen=True)
class StateWise:
    """By state j, its ``probability`` [time] and ``weighted``, E[W 1{Z = j}] [time, component]."""

    time: Floats
    probability: dict[str, Floats]
    weighted: dict[str, Floats]

    @property
    def mean(self) -> Floats:
        """E[W], [time, component]."""
        return np.asarray(np.sum(list(self.weighted.values()), axis=0))

    def given(self, state: str) -> Floats:
        """E[W | Z = state], [time, component]; NaN where the state has no probability."""
        state_position(state, list(self.weighted))
        return conditional_mean(self.weighted[state], self.probability[state][:, None])


def solve_affine(
    contract: Contract,
    basis: Basis,
    times: Sequence[float],
    start: ArrayLike,
    *,
    in_state: Mapping[str, Affine] | None = None,
    on_transition: Mapping[tuple[str, str], Affine] | None = None,
    at_dates: Mapping[tuple[str, float], Affine] | None = None,
    breaks: Sequence[float] = (),
    technical: Basis | None = None,
) -> StateWise:
    """The expectations by state of W, from ``start`` at the contract's duration and in its state.

    W changes at the yearly rates ``in_state``, and jumps ``on_transition`` (source, target) and
    ``at_dates`` (state, time). A jump at a date follows any transition then, and is in the value
    at that date. ``breaks`` are the times at which a function of time jumps or bends. All times
    are since issue. The contract's own payments play no part. The probabilities are on ``basis``;
    ``technical`` is the contract's technical basis, if that is another.
    """
    in_state, on_transition, at_dates = in_state or {}, on_transition or {}, at_dates or {}
    opening = np.atleast_1d(np.asarray(start, dtype=np.float64))
    if opening.ndim != 1 or not np.isfinite(opening).all():
        raise ModelError(f"start must be a list of finite numbers, not {start!r}")
    dates = [date for _, date in at_dates]
    for date in dates:
        if not date > contract.duration + TOLERANCE:
            raise ModelError(f"a jump at {date:g} is not in the future: it belongs in start")
    block = block_on(contract, basis, [*times, *dates, *breaks], technical)
    chain, grid, size = _all_states(block), block.grid, len(opening)
    terms: list[Term] = []
    for name, change in in_state.items():
        j = state_position(name, chain.states.names)
        terms += _terms(
            change, size, Timing.WITHIN_STEP, j, j, grid.points, np.ones_like(grid.points)
        )
    for (source, target), change in on_transition.items():
        ends = (
            state_position(source, chain.states.names),
            state_position(target, chain.states.names),
        )
        edges = [edge for edge in chain.edges if (edge.source, edge.target) == ends]
        if not edges:
            raise ModelError(f"there is no transition {source} -> {target} on this basis")
        for timing, rate in edges[0].rates.items():
            when = grid.points if timing == Timing.WITHIN_STEP else grid.end
            terms += _terms(change, size, timing, *ends, when, rate)
    for (name, date), change in at_dates.items():
        j, due = (
            state_position(name, chain.states.names),
            grid.due(np.array([float(date)]), 1, np.ones(1)),
        )
        terms += _terms(change, size, Timing.BEFORE_VALUE, j, j, grid.start, due)
    first = state_position(contract.state or chain.states.names[0], chain.states.names)
    solution = AffineSolution(
        chain, terms, {(first, c): w for c, w in enumerate(np.c_[[1, *opening]])}
    )
    wanted, order = np.unique(np.asarray(times, dtype=np.float64), return_inverse=True)
    nodes = grid.nodes_at(wanted - contract.duration)

    def picked(j: int, component: int) -> Floats:
        return np.take(at_nodes(solution.expected(j, component), nodes), order)

    return StateWise(
        wanted[order],
        {name: picked(j, ONE) for j, name in enumerate(chain.states.names)},
        {
            name: np.column_stack([picked(j, c + 1) for c in range(size)])
            for j, name in enumerate(chain.states.names)
        },
    )


def state_position(state: str, states: Sequence[str]) -> int:
    """Find the position of a state, and refuse a name that is not among the ``states``."""
    if state not in states:
        raise ModelError(f"'{state}' is not one of the states {', '.join(states)}")
    return states.index(state)


def conditional_mean(total: Floats, weight: Floats) -> Floats:
    """Divide a total by its weight; NaN where there is nothing to condition on."""
    return total / np.where(weight > 0, weight, np.nan)


def _all_states(block: Block) -> Chain:
    """The market chain with every state that a life can be in, also those that end a policy.

    The copies of states that are weighted by the free-policy factor hold no lives, and are dropped.
    """
    chain, product = block.market.chain, block.model.product
    real = len(chain.states.with_lives)
    edges = [
        (edge, target_of(edge)) for edge in chain.edges if edge.is_decrement and edge.source < real
    ]
    exits = (target for _, target in edges if isinstance(target, str))
    states = tuple(dict.fromkeys((*chain.states.names[:real], *product.states, *exits)))
    kept = (replace(e, target=states.index(k) if isinstance(k, str) else k) for e, k in edges)
    return Chain(chain.grid, StateSpace(states), tuple(kept))


def _terms(
    change: Affine, size: int, timing: Timing, source: int, target: int, when: Floats, rate: Floats
) -> Iterator[Term]:
    """The terms of a change that happens at a ``rate``, sampled only where it does."""
    matrix, used = np.zeros((*when.shape, size, size + 1)), np.broadcast_to(rate, when.shape) != 0
    matrix[used, :, ONE] = _sampled("level", change.level, when[used], np.ones(size))
    matrix[used, :, 1:] = _sampled("slope", change.slope, when[used], np.eye(size))
    for row, column in np.ndindex(size, size + 1):
        if matrix[..., row, column].any():
            yield Term(timing, source, target, column, row + 1, (rate * matrix[..., row, column],))


def _sampled(
    name: str, part: ArrayLike | Callable[[float], ArrayLike], times: Floats, unit: Floats
) -> Floats:
    """Evaluate a slope or level at ``times``; a single number is multiplied by ``unit``."""
    given = [part(float(time)) for time in times] if callable(part) else [part]
    values = np.array(given, dtype=np.float64)
    if values.ndim == 1:
        values = np.multiply.outer(values, unit)
    if values.shape[1:] != unit.shape:
        raise ModelError(f"a {name} must have the shape {unit.shape}, not {values.shape[1:]}")
    if not np.isfinite(values).all():
        raise ModelError(f"a {name} must be finite")
    return values
