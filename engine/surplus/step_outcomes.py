"""The ways in which a step of a block's chain can end, and the payments that go with each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import INSIDE, NUDGE
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import EXIT, Edge
from ultimo.engine.valuation.blocks import Block

_ANYWHERE = 1e-9
"""The weight that keeps a payment's mean where its own outcomes have no chance."""


@dataclass(frozen=True)
class _Outcome:
    """From ``source`` to ``target``, or out of force: by an ``edge`` that pays, or by any other.

    An outcome ``via`` an edge is the part of the plain one in which that move is made on the way.
    """

    source: int
    target: int
    edge: Edge | None = None
    via: Edge | None = None

    @property
    def last_state(self) -> int:
        return self.edge.source if self.edge else self.target


def edge_key(edge: Edge | None, shift: int = 0) -> object:
    """What an edge has in common with its weighted copy, ``shift`` states on."""
    return edge and (edge.transition, edge.source - shift)


class Outcomes:
    """The outcomes of a block's chain, whose weighted copies of the free states become layer 1."""

    def __init__(self, block: Block) -> None:
        self.chain, self.grid = block.market.chain, block.grid
        self.space = self.chain.states
        self.layers = 2 if self.space.converts else 1
        self.states = len(self.space.with_lives)
        pattern = self.chain.pattern
        pairs = zip(pattern.rows.tolist(), pattern.columns.tolist(), strict=True)
        self.entries = {pair: entry for entry, pair in enumerate(pairs)}
        paying = {edge_key(f.edge, self.shift(f.state)) for f in block.market.cash_flows}
        exits = [e for e in self.chain.edges if e.target == EXIT and edge_key(e) in paying]
        moves = [e for e in self.chain.edges if e.target != EXIT and edge_key(e) in paying]
        self.listed: list[_Outcome] = []
        for i in range(self.states):
            reached = [j for j in range(self.states) if j != i and (i, j) in self.entries]
            plain = [_Outcome(i, j) for j in (i, *reached)]
            plain += [_Outcome(i, EXIT, e) for e in exits if e.source in (i, *reached)]
            plain.append(_Outcome(i, EXIT))
            detours = [replace(o, via=e) for e in moves for o in plain if self._may_hide(o, e)]
            self.listed += [*plain[:-1], *detours, plain[-1]]
        self.first = np.searchsorted([o.source for o in self.listed], np.arange(self.states + 1))
        self.year = np.floor(self.grid.time + NUDGE)
        self._offsets: dict[object, Floats] = {}

    def _may_hide(self, outcome: _Outcome, move: Edge) -> bool:
        """Whether a move may or may not have been made on the way to an outcome."""
        source, last = outcome.source, outcome.last_state
        alike = {
            self.space.is_converted(state) for state in (source, move.source, last) if state != EXIT
        }
        is_possible = (source, move.source) in self.entries and (
            last == EXIT or (move.target, last) in self.entries
        )
        return len(alike) == 1 and is_possible and not last == move.target != source

    def _moves(self, source: int, edge: Edge) -> Floats:
        """The expected number of moves along an edge in each step from ``source``."""
        entry, out = self.entries[source, edge.source], np.zeros(self.year.shape)
        if edge.intensity is not None:
            out += (self.chain.occupancy[:, entry] * edge.intensity).sum(axis=0)
        if edge.mass is not None:
            out += self.chain.before_masses[entry] * edge.mass
        return out

    def shift(self, state: int) -> int:
        """How far a weighted state lies from the free state that it copies."""
        return state - self.space.holder(state)

    @cached_property
    def chance(self) -> Floats:
        out = np.zeros((len(self.listed), *self.year.shape))
        for k, outcome in enumerate(self.listed):
            if outcome.via:
                continue
            if outcome.target != EXIT:
                out[k] = self.chain.transition_matrices[
                    self.entries[outcome.source, outcome.target]
                ]
            elif outcome.edge:
                out[k] = self._moves(outcome.source, outcome.edge)
            else:
                out[k] = 1 - out[self.first[outcome.source] : k].sum(axis=0)
        np.maximum(out, 0.0, out=out)
        whole = out.copy() if any(outcome.via for outcome in self.listed) else out
        for k, outcome in enumerate(self.listed):
            if move := outcome.via:
                # After a move at an even chance through the step, the rest of it starts anew.
                plain = replace(outcome, via=None)
                onward = self.listed.index(replace(plain, source=move.target))
                stays = np.clip(whole[self.first[move.target]], 1e-300, 1 - 1e-9)
                remains = (stays - 1) / np.log(stays) if move.intensity is not None else 1.0
                share = (1 - remains) * whole[onward] / (1 - stays)
                share = remains if outcome.target == move.target else share
                row = out[self.listed.index(plain)]
                out[k] = np.minimum(self._moves(outcome.source, move) * share, row)
                row -= out[k]
        return out

    @cached_property
    def conversions(self) -> dict[int, Floats]:
        """For outcomes that make a policy free: the chance times the factor, and its square."""
        out = {}
        for k, outcome in enumerate(self.listed):
            if self.space.is_converted(outcome.target) > self.space.is_converted(outcome.source):
                copy = self.space.weighted.first + self.space.original(outcome.target)
                entry = self.entries[outcome.source, copy]
                weighted = self.chain.transition_matrices[entry]
                out[k] = np.stack([weighted, weighted * ratio(weighted, self.chance[k])])
        return out

    def shares(self, cash_flow: CashFlow, source: int) -> list[float]:
        """How a flow's payments in a step from ``source`` go with each of its outcomes."""
        shift = self.shift(cash_flow.state)
        state, edge = cash_flow.state - shift, cash_flow.edge

        def share(outcome: _Outcome) -> float:
            if cash_flow.timing == Timing.AFTER_VALUE:
                return 1.0
            if cash_flow.timing == Timing.BEFORE_VALUE:
                return float(outcome.target == state)
            if edge is None:
                return (source == state) + (outcome.target == state) + _ANYWHERE
            if edge.target == EXIT:
                return float(edge_key(outcome.edge) == edge_key(edge, shift))
            is_seen = outcome.last_state == edge.target - shift != source
            return (is_seen or edge_key(outcome.via) == edge_key(edge, shift)) + _ANYWHERE

        return [share(outcome) for outcome in self.listed if outcome.source == source]

    def exposures(self, cash_flow: CashFlow) -> Iterator[tuple[int, Floats | None]]:
        """Each state from which a step can lead to the flow, and the weight of its payments."""
        for source in range(self.states):
            row = source + (self.shift(cash_flow.state) if self.space.is_converted(source) else 0)
            entry = self.entries.get((row, cash_flow.state))
            if entry is None or (cash_flow.timing == Timing.AFTER_VALUE and row != cash_flow.state):
                continue
            if cash_flow.timing == Timing.WITHIN_STEP:
                yield source, self.chain.occupancy[:, entry]
            elif cash_flow.timing == Timing.AFTER_VALUE:
                yield source, None
            else:
                matrices = (
                    self.chain.before_masses
                    if cash_flow.timing == Timing.AT_MASSES
                    else self.chain.transition_matrices
                )
                yield source, matrices[entry][None]

    def offset(self, cash_flow: CashFlow) -> Floats:
        """When a step's payments are made, from the start of its year, [point, step, lane]."""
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
    return np.divide(above, below, out=np.zeros_like(below), where=below > 1e-200)
