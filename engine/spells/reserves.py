"""Reserves that depend on the time of entry into a state, for a model point's cash flows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.spells.backward import AFTER, AT_END, BEFORE, Values, value_cohorts
from ultimo.engine.spells.cohorts import Space, System
from ultimo.engine.spells.forward import follow_cohorts
from ultimo.engine.spells.profiles import Profiles
from ultimo.engine.spells.system import Spells, payment_key

_KEPT = 2_000_000  # probabilities of cohorts that are kept at a time
_PLACES = {Timing.AFTER_VALUE: AFTER, Timing.BEFORE_VALUE: BEFORE}


@dataclass(frozen=True, eq=False)
class SpellReserves:
    """Discounted reserves, [state, step, model point].

    ``unbroken`` is for a life that has been in the state ever since the model point's onset. In a
    state in which time does not count, that is the reserve of every life. ``mean`` is the mean over
    the lives in the state, at the nodes that were asked for, and 0 at the others.
    """

    unbroken: Floats
    mean: Floats


def spell_reserves(
    spells: Spells,
    flows: Iterable[tuple[CashFlow, Floats | float]],
    lives: Spells | None = None,
    at: Flags | None = None,
) -> SpellReserves:
    """Value cash flows, each times a weight by model point, on the rates of ``spells``.

    Their amounts must be without their terms by time in the state. The means are taken at the nodes
    ``at``, [step, model point], over the times of entry that the rates of ``lives`` lead to.
    """
    lives, costs = lives or spells, _costs(spells, flows)
    horizon = np.maximum(spells.horizon, lives.horizon)
    valued, followed = (own.future._replace(horizon=horizon) for own in (spells, lives))
    kept_at = np.zeros(valued.nodes.shape, dtype=bool) if at is None else at.T.copy()
    cohorts = (2 * np.arange(kept_at.shape[1]) + 1) * np.count_nonzero(horizon) + len(horizon)
    size = int((kept_at * cohorts).sum(axis=1).max()) + 1
    out = Values(
        np.zeros((*kept_at.shape, len(horizon))), np.zeros((*kept_at.shape, len(horizon), 2))
    )
    width = min(max(_KEPT // size, 1), len(kept_at))
    kept, means = (
        np.ones((width, size)),
        np.empty((width, kept_at.shape[1], len(followed.state_of), 2)),
    )
    spaces = Space.of(followed, lives.for_kernels), Space.of(valued, spells.for_kernels)
    for first in range(0, len(kept_at), width):
        part = slice(first, first + width)
        if at is not None:
            follow_cohorts(*_part(followed, lives, part), spaces[0], means, kept_at[part], kept)
        values = Values(out.oldest[part], out.weighted[part])
        value_cohorts(
            *_part(valued, spells, part), spaces[1], costs[part], kept_at[part], kept, values
        )
    total, weight = out.weighted[..., 0], out.weighted[..., 1]
    mean = np.divide(total, weight, out=np.zeros_like(total), where=weight != 0)
    # Nothing is paid before issue, so a discounted reserve does not change until then.
    for point in np.flatnonzero(begins := valued.span[:, 0]):
        mean[point, : begins[point]] = out.oldest[point, begins[point]]
        out.oldest[point, : begins[point]] = out.oldest[point, begins[point]]
    return SpellReserves(np.ascontiguousarray(out.oldest.T), np.ascontiguousarray(mean.T))


def _part(system: System, spells: Spells, part: slice) -> tuple[System, Profiles]:
    """A system and its profiles for some of the model points."""
    names = ("nodes", "span", "start", "onset", "rates", "masses")
    profiles = spells.for_kernels._replace(issue_age=spells.for_kernels.issue_age[part])
    system = system._replace(shocks=system.shocks._replace(inputs=system.shocks.inputs[part]))
    return system._replace(**{name: getattr(system, name)[part] for name in names}), profiles


def _costs(spells: Spells, flows: Iterable[tuple[CashFlow, Floats | float]]) -> Floats:
    """The discounted payments as ``value_cohorts`` takes them."""
    costs = np.zeros((len(spells.future.state_of), AT_END + 1, *spells.chain.grid.start.shape))
    for flow, weight in flows:
        place = slice(2) if flow.timing == Timing.WITHIN_STEP else _PLACES.get(flow.timing, AT_END)
        for row, rate in _rows(spells, flow):
            costs[row, place] += flow.amount * flow.discount * (weight * rate)
    return np.ascontiguousarray(costs.transpose(3, 2, 0, 1))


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
