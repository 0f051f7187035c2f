"""The ways in which a step of a block's chain can end, and the payments that go with each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.tolerances import INSIDE, NUDGE
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import EXIT, Edge
from ultimo.engine.valuation.blocks import Block

Columns = slice | Ints
"""Some model points of a block, of which the same one may come several times."""

_ANYWHERE = 1e-9
"""The weight that keeps a payment's mean where its own outcomes have no probability."""


@dataclass(frozen=True)
class _Outcome:
    """From ``source`` to ``target``, or out of force: by an ``edge`` that pays, or by any other.

    An outcome ``via`` an edge is the part of the plain one that makes that transition on the way.
    """

    source: int
    target: int
    edge: Edge | None = None
    via: Edge | None = None

    @property
    def last_state(self) -> int:
        """The state in which the life ends the step, or from which it leaves; EXIT if unknown."""
        return self.edge.source if self.edge else self.target


def edge_key(edge: Edge | None, shift: int = 0) -> object:
    """Identify an edge so that its weighted copy, ``shift`` states on, has the same key."""
    return edge and (edge.transition, edge.source - shift)


class StepOutcomes:
    """The outcomes of a block's chain, whose weighted copies of the free states become layer 1."""

    def __init__(self, block: Block) -> None:
        """List the outcomes by source state: those from state i begin at ``first[i]``."""
        self.chain, self.grid = block.market.chain, block.grid
        self.space = self.chain.states
        self.layers = 2 if self.space.converts else 1
        self.states = len(self.space.with_lives)
        pattern = self.chain.pattern
        pairs = zip(pattern.rows.tolist(), pattern.columns.tolist(), strict=True)
        self.entries = {pair: entry for entry, pair in enumerate(pairs)}
        paying = {edge_key(f.edge, self.shift(f.state)) for f in block.market.cash_flows}
        exits = [e for e in self.chain.edges if e.target == EXIT and edge_key(e) in paying]
        transitions = [e for e in self.chain.edges if e.target != EXIT and edge_key(e) in paying]
        self.listed: list[_Outcome] = []
        for i in range(self.states):
            reached = [j for j in range(self.states) if j != i and (i, j) in self.entries]
            plain = [_Outcome(i, j) for j in (i, *reached)]
            plain += [_Outcome(i, EXIT, e) for e in exits if e.source in (i, *reached)]
            plain.append(_Outcome(i, EXIT))
            detours = [
                replace(o, via=e) for e in transitions for o in plain if self._may_hide(o, e)
            ]
            self.listed += [*plain[:-1], *detours, plain[-1]]
        self.first = np.searchsorted([o.source for o in self.listed], np.arange(self.states + 1))
        self.year = np.floor(self.grid.time + NUDGE)
        self._offsets: dict[object, Floats] = {}

    def _may_hide(self, outcome: _Outcome, via: Edge) -> bool:
        """Tell whether a transition may or may not have been made on the way to an outcome."""
        source, last = outcome.source, outcome.last_state
        alike = {
            self.space.is_converted(state) for state in (source, via.source, last) if state != EXIT
        }
        is_possible = (source, via.source) in self.entries and (
            last == EXIT or (via.target, last) in self.entries
        )
        return len(alike) == 1 and is_possible and not last == via.target != source

    def _expected_transitions(self, source: int, edge: Edge, pick: Columns) -> Floats:
        """Give the expected number of transitions along an edge in each step from ``source``."""
        entry = self.entries[source, edge.source]
        out = np.zeros_like(self.year[:, pick])
        if edge.intensity is not None:
            steps = steps_in_use(edge.intensity)
            exposure = self.chain.occupancy[:, entry, :steps][..., pick]
            np.einsum(
                "qnp,qnp->np", exposure, edge.intensity[:, :steps][..., pick], out=out[:steps]
            )
        if edge.mass is not None:
            out += self.chain.before_masses[entry][:, pick] * edge.mass[:, pick]
        return out

    def shift(self, state: int) -> int:
        """How far a weighted state lies from the free state that it copies."""
        return state - self.space.holder(state)

    def write_probabilities(self, pick: Columns, out: Floats) -> None:
        """Write each outcome's probability given its source, as [outcome, step, picked column]."""
        matrices, rest = self.chain.transition_matrices, np.empty(out.shape[1:])
        for k, outcome in enumerate(self.listed):
            if outcome.via:
                continue
            if outcome.target != EXIT:
                own = matrices[self.entries[outcome.source, outcome.target]][:, pick]
            elif outcome.edge:
                own = self._expected_transitions(outcome.source, outcome.edge, pick)
            else:
                np.maximum(rest, 0.0, out=out[k])
                continue
            np.subtract(1.0 if k == self.first[outcome.source] else rest, own, out=rest)
            np.maximum(own, 0.0, out=out[k])
        whole = out.copy() if any(outcome.via for outcome in self.listed) else out
        for k, outcome in enumerate(self.listed):
            if via := outcome.via:
                # The transition's time is uniform in the step, and the rest of it starts anew.
                plain = replace(outcome, via=None)
                onward = self.listed.index(replace(plain, source=via.target))
                stays = np.clip(whole[self.first[via.target]], 1e-300, 1 - 1e-9)
                remains = (stays - 1) / np.log(stays) if via.intensity is not None else 1.0
                share = (1 - remains) * whole[onward] / (1 - stays)
                share = remains if outcome.target == via.target else share
                row = out[self.listed.index(plain)]
                expected = self._expected_transitions(outcome.source, via, pick)
                out[k] = np.minimum(expected * share, row)
                row -= out[k]

    @cached_property
    def conversions(self) -> dict[int, Floats]:
        """For each outcome that makes a policy free, its probability times the free-policy factor.

        The factor is the mean one of the step. Each array is [step, model point].
        """
        out = {}
        for k, outcome in enumerate(self.listed):
            if self.space.is_converted(outcome.target) > self.space.is_converted(outcome.source):
                copy = self.space.weighted.first + self.space.original(outcome.target)
                out[k] = self.chain.transition_matrices[self.entries[outcome.source, copy]]
        return out

    def shares(self, cash_flow: CashFlow, source: int) -> list[float]:
        """Weigh how a cash flow after a step's start goes with each outcome from ``source``."""
        shift = self.shift(cash_flow.state)
        state, edge = cash_flow.state - shift, cash_flow.edge

        def share(outcome: _Outcome) -> float:
            if cash_flow.timing == Timing.BEFORE_VALUE:
                return float(outcome.target == state)
            if edge is None:
                return (source == state) + (outcome.target == state) + _ANYWHERE
            if edge.target == EXIT:
                return float(edge_key(outcome.edge) == edge_key(edge, shift))
            is_seen = outcome.last_state == edge.target - shift != source
            return (is_seen or edge_key(outcome.via) == edge_key(edge, shift)) + _ANYWHERE

        return [share(outcome) for outcome in self.listed if outcome.source == source]

    def exposures(self, cash_flow: CashFlow) -> Iterator[tuple[int, Floats]]:
        """Give each state from which a step can lead to a cash flow after the step's start.

        With it come the weights of the payments, [point, step, model point].
        """
        for source in range(self.states):
            row = source + (self.shift(cash_flow.state) if self.space.is_converted(source) else 0)
            entry = self.entries.get((row, cash_flow.state))
            if entry is None:
                continue
            if cash_flow.timing == Timing.WITHIN_STEP:
                yield source, self.chain.occupancy[:, entry]
            elif cash_flow.timing == Timing.BEFORE_VALUE:
                yield source, self.chain.transition_matrices[entry][None]
            else:
                yield source, self.chain.before_masses[entry][None]

    def offset(self, cash_flow: CashFlow) -> Floats:
        """Give the times of payment from the start of the year, [point, step, model point]."""
        grid, timing = (
            self.grid,
            Timing.AT_MASSES if cash_flow.timing == Timing.BEFORE_VALUE else cash_flow.timing,
        )
        key = timing if cash_flow.paid is None else id(cash_flow.paid)
        if key not in self._offsets:
            if cash_flow.paid is None and timing == Timing.WITHIN_STEP:
                self._offsets[key] = grid.points - (grid.policies.duration + self.year)
            else:
                time = grid.time if timing == Timing.AFTER_VALUE else grid.time + grid.length
                offset = ((time if cash_flow.paid is None else cash_flow.paid) - self.year)[None]
                whole = np.round(offset)
                self._offsets[key] = np.where(np.abs(offset - whole) < 2 * INSIDE, whole, offset)
        return self._offsets[key]


def ratio(above: Floats | float, below: Floats) -> Floats:
    """Divide, with 0 where the divisor is as good as 0."""
    return np.asarray(above * (below > 1e-200) / np.maximum(below, 1e-200))


def steps_in_use(values: Floats) -> int:
    """The number of steps after which an array [..., step, column] has only zeros."""
    return _steps_in_use(np.ascontiguousarray(values).reshape(-1, *values.shape[-2:]))


@kernel
def _steps_in_use(values: Floats) -> int:
    """Search an array [layer, step, column] from its end for a step with a number that is not 0."""
    for step in range(values.shape[1] - 1, -1, -1):
        found = 0
        for layer in range(len(values)):
            for column in range(values.shape[2]):
                found += values[layer, step, column] != 0.0
        if found:
            return step + 1
    return 0
