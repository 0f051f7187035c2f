"""Reserves that depend on the time of entry into a state, for a model point's cash flows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.simd import SIMD_WIDTH
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.spells.backward import AFTER, AT_END, BEFORE, MEAN, UNBROKEN, value_cohorts
from ultimo.engine.spells.equivalent import Equivalent
from ultimo.engine.spells.followed import Followed, places_for
from ultimo.engine.spells.layout import Space, System
from ultimo.engine.spells.system import Spells, payment_key

_PLACES_AT_A_TIME = 2_000_000
_TIMINGS = {Timing.AFTER_VALUE: AFTER, Timing.BEFORE_VALUE: BEFORE}


@dataclass(frozen=True, eq=False)
class SpellReserves:
    """Discounted reserves, [state, step, model point].

    ``unbroken`` is for a life that has been in the state ever since the model point's onset. In a
    state in which time does not count, that is the reserve of every life. ``mean`` is the mean over
    the lives in the state, at the nodes that were asked for.
    """

    unbroken: Floats
    mean: Floats


def spell_reserves(
    spells: Spells,
    flows: Iterable[tuple[CashFlow, Floats | float]],
    lives: Equivalent | None = None,
    at: Flags | None = None,
) -> SpellReserves:
    """Value cash flows, each times a weight by model point, on the rates of ``spells``.

    Their amounts must be without their terms by time in the state. The means are taken at the nodes
    ``at``, [step, model point], over the times of entry that the rates of ``lives`` lead to.
    """
    costs, width = _costs(spells, flows), len(spells.start)
    horizon = np.maximum(spells.horizon, lives.spells.horizon if lives else 0.0)
    system, profiles = spells.future._replace(horizon=horizon), spells.for_kernels
    space, out = Space.of(system, profiles), np.zeros((2, len(horizon), *system.nodes.shape))
    for own in _kept(system, lives, at):
        value_cohorts(system, profiles, space, own.span, costs, own.kept_at, own.kept, out)
    return SpellReserves(*(np.ascontiguousarray(out[k, ..., :width]) for k in (UNBROKEN, MEAN)))


def _kept(system: System, lives: Equivalent | None, at: Flags | None) -> Iterator[Followed]:
    """The cohorts of the lives at some nodes and the system's horizons, a few vectors at a time."""
    width = system.nodes.shape[1]
    if lives is None or at is None:
        nowhere = np.zeros_like(system.nodes)
        yield Followed((0, width), nowhere, nowhere, np.empty((0, SIMD_WIDTH)))
        return
    is_alike = np.array_equal(system.horizon, lives.spells.horizon)
    if (
        is_alike
        and len(lives.followed.kept)
        and np.array_equal(at, lives.followed.kept_at[:, : at.shape[1]])
    ):
        yield lives.followed
        return
    again = lives.spells.future._replace(horizon=system.horizon)
    size = max(_PLACES_AT_A_TIME // max(int(places_for(again, at).max()), 1), 1) * SIMD_WIDTH
    for first in range(0, width, size):
        yield Followed.of(again, lives.spells.for_kernels, at, (first, min(first + size, width)))


def _costs(spells: Spells, flows: Iterable[tuple[CashFlow, Floats | float]]) -> Floats:
    """The discounted payments as ``value_cohorts`` takes them."""
    costs = np.zeros((len(spells.future.state_of), AT_END + 1, *spells.future.nodes.shape))
    width = len(spells.start)
    for flow, weight in flows:
        place = slice(2) if flow.timing == Timing.WITHIN_STEP else _TIMINGS.get(flow.timing, AT_END)
        for row, rate in _rows(spells, flow):
            costs[row, place, :, :width] += flow.amount * flow.discount * (weight * rate)
    return costs


def _rows(spells: Spells, flow: CashFlow) -> Iterator[tuple[int, Floats | float]]:
    """The rows whose exposure a cash flow is paid on, each with the rate of its event, or 1."""
    states = len(spells.horizon)
    if flow.edge is None or flow.timing != Timing.WITHIN_STEP:
        key = payment_key(flow.payment, flow.state, spells.chain)
        rate = 1.0 if flow.rate is None else flow.rate
        yield (states + spells.payments[key] if key else flow.state), rate
        return
    for k, edge in enumerate(spells.chain.edges):
        if edge.transition == flow.edge.transition and edge.intensity is not None:
            yield flow.state, edge.intensity
            yield from (
                (states + own.profile, own.part.factor) for own in spells.terms if own.edge == k
            )
