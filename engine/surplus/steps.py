"""A block's policies as discrete chains: each step's outcomes, with their chances and payments.

Chances are the engine's step matrices on the market basis. The engine's expected payments of a
step are shared among the outcomes that they go with, so means are the engine's own. Of the
variance, only that from the timing of moves within one step is left out.

A policy that has become free pays layer 0 plus its free-policy factor times layer 1. The four
*slots* are the two dates of the step's year and those of the next, for claims that are paid late.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ultimo.engine.arrays import TOLERANCE, Floats, Ints, kernel
from ultimo.engine.blocks import Block
from ultimo.engine.chain import EXIT, Edge
from ultimo.engine.flows import Flow

_CELLS = 1_000_000
_ANYWHERE = 1e-9
"""The weight that keeps a payment's mean where its own outcomes have no chance."""


@dataclass(frozen=True)
class Steps:
    """Policies, by their ``rows`` in the input, with ``used`` steps each from the state ``start``.

    The outcomes from state i are ``first[i]`` to ``first[i + 1]``, of which the first is to stay;
    ``target`` is the state reached, or ``EXIT``. ``year`` is [policy, step]. ``chance`` and
    ``factor``, which multiplies the free-policy factor, are [policy, step, outcome]. ``pay`` is
    the net outgo of one life, [policy, step, outcome, layer, slot].
    """

    rows: Ints
    start: Ints
    used: Ints
    first: Ints
    target: Ints
    year: Ints
    chance: Floats
    factor: Floats
    pay: Floats


@dataclass(frozen=True)
class _Outcome:
    """From ``source`` to ``target``, or out of force: by an ``edge`` that pays, or by any other."""

    source: int
    target: int
    edge: Edge | None = None


def _key(edge: Edge | None, shift: int = 0) -> object:
    return edge and (edge.transition, edge.source - shift)


class _Outcomes:
    """The outcomes of a block's chain, whose weighted copies of the free states become layer 1."""

    def __init__(self, block: Block) -> None:
        self.chain, self.grid = block.market.chain, block.grid
        self.live = len(block.model.product.live_states)
        self.layers = 1 if len(self.chain.states) == self.live else 2
        self.states = self.live * self.layers
        pattern = self.chain.pattern
        pairs = zip(pattern.rows.tolist(), pattern.columns.tolist(), strict=True)
        self.entries = {pair: entry for entry, pair in enumerate(pairs)}
        paying = {_key(f.edge, self.shift(f.state)) for f in block.market.flows}
        exits = [e for e in self.chain.edges if e.target == EXIT and _key(e) in paying]
        self.listed: list[_Outcome] = []
        for i in range(self.states):
            reached = [j for j in range(self.states) if j != i and (i, j) in self.entries]
            self.listed += [_Outcome(i, j) for j in (i, *reached)]
            self.listed += [_Outcome(i, EXIT, e) for e in exits if e.source in (i, *reached)]
            self.listed.append(_Outcome(i, EXIT))
        self.first = np.searchsorted([o.source for o in self.listed], np.arange(self.states + 1))
        self.year = np.floor(self.grid.time + 2 * TOLERANCE)

    def shift(self, state: int) -> int:
        """How far a weighted state lies from the free state that it copies."""
        return self.live if state >= self.states else 0

    @cached_property
    def chance(self) -> Floats:
        out, chain = np.zeros((len(self.listed), *self.year.shape)), self.chain
        for k, outcome in enumerate(self.listed):
            if outcome.target != EXIT:
                out[k] = chain.moved[self.entries[outcome.source, outcome.target]]
            elif (edge := outcome.edge) is None:
                out[k] = 1 - out[self.first[outcome.source] : k].sum(axis=0)
            else:
                entry = self.entries[outcome.source, edge.source]
                if edge.intensity is not None:
                    out[k] += (chain.occupancy[:, entry] * edge.intensity).sum(axis=0)
                if edge.mass is not None:
                    out[k] += chain.before_masses[entry] * edge.mass
        return np.ascontiguousarray(np.maximum(out, 0.0, out=out).T)

    @cached_property
    def factor(self) -> Floats:
        out = np.ones_like(self.chance)
        for k, outcome in enumerate(self.listed):
            if outcome.source < self.live <= outcome.target:
                weighted = self.chain.moved[
                    self.entries[outcome.source, outcome.target + self.live]
                ]
                chance = self.chance[:, :, k]
                np.divide(weighted.T, chance, out=out[:, :, k], where=chance > 0)
        return out

    def shares(self, flow: Flow, source: int) -> list[float]:
        """How a flow's payments in a step from ``source`` go with each of its outcomes."""
        shift = self.shift(flow.state)
        state, edge = flow.state - shift, flow.edge

        def share(outcome: _Outcome) -> float:
            if flow.slot == "after":
                return 1.0
            if flow.slot == "before":
                return float(outcome.target == state)
            if edge is None:
                return (source == state) + (outcome.target == state) + _ANYWHERE
            if edge.target == EXIT:
                return float(_key(outcome.edge) == _key(edge, shift))
            entered = edge.target - shift
            through = outcome.edge.source if outcome.edge else outcome.target
            return (through == entered != source) + _ANYWHERE

        return [share(o) if o.source == source else 0.0 for o in self.listed]

    def exposures(self, flow: Flow) -> Iterator[tuple[int, Floats]]:
        """Each state from which a step can lead to the flow, and the weight of its payments."""
        for source in range(self.states):
            row = source + (self.shift(flow.state) if source >= self.live else 0)
            entry = self.entries.get((row, flow.state))
            if entry is None or (flow.slot == "after" and row != flow.state):
                continue
            if flow.slot == "during":
                yield source, self.chain.occupancy[:, entry]
            elif flow.slot == "after":
                yield source, np.ones((1, *self.year.shape))
            else:
                matrices = self.chain.before_masses if flow.slot == "mass" else self.chain.moved
                yield source, matrices[entry][None]

    def offset(self, flow: Flow) -> Floats:
        """When a step's payments are made, from the start of its year, [point, step, lane]."""
        grid = self.grid
        if flow.paid is not None:
            time = flow.paid
        elif flow.slot == "during":
            time = grid.points - grid.policies.duration
        else:
            time = grid.time if flow.slot == "after" else grid.time + grid.length
        offset = (time - self.year).reshape(-1, *self.year.shape)
        whole = np.round(offset)
        return np.where(np.abs(offset - whole) < 10 * TOLERANCE, whole, offset)


def steps_of(block: Block, scale: Floats, loading: float = 0.0) -> Iterator[Steps]:
    """A block's policies, some at a time, with all their payments multiplied by ``scale``.

    ``loading`` raises the premiums and the costs in proportion to them, and nothing else.
    """
    outcomes = _Outcomes(block)
    groups: dict[object, list[tuple[Flow, Floats]]] = {}
    for flow in block.market.flows:
        is_loaded = flow.stream.kind == "stops" and flow.category != "benefit"
        weight = block.policies.weight(flow.stream) * scale * (1 + loading * is_loaded)
        key = (flow.slot, flow.state, _key(flow.edge), id(flow.paid))
        groups.setdefault(key, []).append((flow, weight))
    cells = len(outcomes.year) * len(outcomes.listed) * outcomes.layers * 4
    parts = -(-len(block.rows) // max(_CELLS // cells, 64))
    for members in np.array_split(np.arange(len(block.rows)), parts):
        yield _part(block, outcomes, list(groups.values()), members)


def _part(
    block: Block, outcomes: _Outcomes, groups: list[list[tuple[Flow, Floats]]], members: Ints
) -> Steps:
    lanes = block.lanes[members]
    span = slice(lanes[0], lanes[-1] + 1)
    pick = span if len(lanes) == span.stop - span.start else lanes
    amounts, shares, places = [], [], []
    for group in groups:
        flow = group[0][0]
        value = np.zeros((2 if flow.slot == "during" else 1, len(outcomes.year), len(lanes)))
        for own, weight in group:
            value += own.value[..., pick] * weight[members]
        if flow.slot == "before":
            value = np.concatenate([value[:, 1:], np.zeros_like(value[:, :1])], axis=1)
        offset = outcomes.offset(flow)[..., pick]
        late = offset > 1
        years = [(0, value * ~late), (1, value * late)] if late.any() else [(0, value)]
        for source, exposure in outcomes.exposures(flow):
            for delay, due in years:
                expected = exposure[..., pick] * due
                at_end = (expected * (offset - delay)).sum(axis=0)
                amounts += [expected.sum(axis=0) - at_end, at_end]
                shares.append(outcomes.shares(flow, source))
                places.append((source, int(flow.state >= outcomes.states), 2 * delay))
    chance = outcomes.chance[lanes]
    used = (block.grid.length[:, pick] > 0).sum(axis=0) + 1
    pay = np.zeros((*chance.shape, outcomes.layers, 4))
    if amounts:
        terms = np.array(amounts), np.array(shares), np.array(places)
        _share(*terms, outcomes.first, used, chance, pay)
    return Steps(
        block.rows[members],
        block.start[lanes],
        used,
        outcomes.first,
        np.array([outcome.target for outcome in outcomes.listed]),
        np.ascontiguousarray(outcomes.year[:, pick].T, dtype=np.int64),
        chance,
        outcomes.factor[lanes],
        pay,
    )


@kernel
def _share(
    amounts: Floats,
    shares: Floats,
    places: Ints,
    first: Ints,
    used: Ints,
    chance: Floats,
    pay: Floats,
) -> None:
    for n in range(pay.shape[1]):
        for term in range(len(places)):
            source, layer, slot = places[term, 0], places[term, 1], places[term, 2]
            for p in range(len(used)):
                start, end = amounts[2 * term, n, p], amounts[2 * term + 1, n, p]
                if n >= used[p] or (start == 0.0 and end == 0.0):
                    continue
                total = 0.0
                for o in range(first[source], first[source + 1]):
                    total += chance[p, n, o] * shares[term, o]
                scale = 1.0 / total if total > 1e-200 else 0.0
                for o in range(first[source], first[source + 1]):
                    pay[p, n, o, layer, slot] += start * scale * shares[term, o]
                    pay[p, n, o, layer, slot + 1] += end * scale * shares[term, o]
