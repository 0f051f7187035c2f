"""New bonus units as a linear system, which is the same in every scenario but for one rate.

A *slot* holds a number x of units. At a node the dividend takes it to x + g (x + purchase) + grant,
where only g depends on the scenario, and it then moves on to the next node. With a slot for each
cell and state this is theorem 3.3 of Ahmad, Buchardt and Furrer.

As g is the same for all of a cohort's policies and states, the units bought at one node grow and
run off together, whoever holds them. So a slot for each such *vintage* serves any number of
policies, with no approximation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.bonus.unit_values import UnitValues
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.scenarios.prices import Maturities

_TILE = 8
_NO_LINKS = np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class UnitTables:
    """Tables [node, slot] for one unit, discounted on today's curve.

    ``reserve`` is technical, and ``cash`` is paid before the next node. ``moments``,
    [node, slot, term], give the market value on any curve; ``grown`` does so after the growth that
    the contribution principle adds, and has no terms otherwise. To the next node a slot keeps the
    share ``stay``, and for each link ``targets`` gets ``moved`` of ``sources``.
    """

    reserve: Floats
    cash: Floats
    purchase: Floats
    grant: Floats
    moments: Floats
    grown: Floats
    stay: Floats
    moved: Floats
    sources: Ints
    targets: Ints

    @property
    def slots(self) -> int:
        return int(self.reserve.shape[1])

    @classmethod
    def joined(cls, parts: Sequence["UnitTables"]) -> "UnitTables":
        """The slots of several systems, side by side."""
        offsets = np.cumsum([0, *(part.slots for part in parts)])
        tables = (np.concatenate([getattr(p, f.name) for p in parts], axis=1) for f in _TABLES)
        links = (
            np.concatenate([getattr(p, name) + k for p, k in zip(parts, offsets, strict=False)])
            for name in ("sources", "targets")
        )
        return cls(*map(np.ascontiguousarray, (*tables, *links)))


_TABLES = fields(UnitTables)[:-2]


@dataclass(frozen=True, eq=False)
class UnitEquations:
    """What all of a fund's systems share; ``share`` is that of the contribution principle."""

    timeline: Timeline
    maturities: Maturities
    share: float | None = None

    def moments(self, cash: Floats, moved: Floats | None = None) -> Floats:
        """Moments [state, node, cell, term] of ``cash``, paid half at each end of its step.

        What is due at the last node is paid there in full.
        """
        moved = np.ones((1, *cash.shape)) if moved is None else moved
        shift = self.maturities.shift(np.diff(self.timeline.times[: cash.shape[1]]))
        out = np.zeros((*cash.shape, self.maturities.terms))
        out[:, -1, :, 0] = cash[:, -1]
        _moments(np.ascontiguousarray(moved), np.ascontiguousarray(cash), shift, out)
        return out

    def contributed(self, cells: UnitValues) -> tuple[Floats, Floats]:
        """At forward rates, the factor by which units grow until the next node, and the grants.

        Units bought at the start of a step make their own contribution in it.
        """
        share = self.share or 0.0
        own = cells.per_unit(cells.released(cells.reserve - cells.value))
        return 1 / (1 - share * own), cells.per_unit(share * cells.contribution)

    def _system(self, cells: UnitValues, with_moments: bool) -> tuple[Floats, Floats, Floats]:
        """Transitions, then purchases and grants [..., 2], then ``UnitTables``' other tables."""
        cash = cells.released(cells.value)
        purchase = cells.per_unit(cells.guaranteed)
        values = [self.moments(cash, cells.moved)] if with_moments or self.share else []
        moved, grant = cells.moved, np.zeros_like(purchase)
        if self.share:
            growth, grant = self.contributed(cells)
            moved, cash = moved * growth[:, None], cash * growth
            values.append(values[0] * growth[..., None])
        outputs = np.concatenate([cells.reserve[..., None], cash[..., None], *values], axis=-1)
        return moved, np.stack([purchase, grant], axis=-1), outputs

    def _units(
        self,
        inputs: Floats,
        outputs: Floats,
        stay: Floats,
        moved: Floats,
        sources: Ints,
        targets: Ints,
    ) -> UnitTables:
        terms = 2 + self.maturities.terms
        tables = (outputs[..., 0], outputs[..., 1], inputs[..., 0], inputs[..., 1])
        return UnitTables(
            *tables, outputs[..., 2:terms], outputs[..., terms:], stay, moved, sources, targets
        )

    def in_slots(self, values: Floats) -> Floats:
        """From [state, node, cell, ...] to [node, slot, ...], on the whole timeline."""
        states, nodes, cells = values.shape[:3]
        out = np.zeros((len(self.timeline.times), states, cells, *values.shape[3:]))
        out[:nodes] = values.swapaxes(0, 1)
        return out.reshape(len(out), states * cells, *values.shape[3:])

    def by_cell(self, cells: UnitValues) -> UnitTables:
        """A slot for each state and cell."""
        moved, inputs, outputs = self._system(cells, with_moments=True)
        states, width = len(moved), moved.shape[-1]
        source, target = np.nonzero(moved.any(axis=(2, 3)) & ~np.eye(states, dtype=bool))
        stay, links = moved[range(states), range(states)], moved[source, target]
        sources, targets = (
            np.ravel(j[:, None] * width + np.arange(width)) for j in (source, target)
        )
        inputs, outputs, stay, links = map(self.in_slots, (inputs, outputs, stay, links))
        return self._units(inputs, outputs, stay, links, sources, targets)

    def guaranteed(self, reserve: Floats, cash: Floats) -> UnitTables:
        """Slots for one unit each of guaranteed payments, [node, slot], whose cash is not bonus.

        A purchase of -1 keeps that unit from growing.
        """
        moments, nothing = self.moments(cash[None])[0], np.zeros_like(cash)
        grown = moments if self.share else moments[..., :0]
        tables = (reserve, nothing, nothing - 1, nothing, moments, grown, nothing + 1)
        return UnitTables(*tables, nothing[:, :0], _NO_LINKS, _NO_LINKS)

    def vintages(self) -> Ints:
        """For each vintage, its node and whether it is purchased (0) or granted (1)."""
        opens = np.stack(
            [~self.timeline.is_year, np.full(len(self.timeline.times), bool(self.share))]
        )
        return np.ascontiguousarray(np.argwhere(opens.T))

    def empty_pool(self) -> Floats:
        """Sums over cells, [node, table, vintage], for ``pool`` to add to."""
        tables = 2 + (2 * self.maturities.terms if self.share else 0)
        return np.zeros((len(self.timeline.times), tables, len(self.vintages())))

    def pool(self, cells: UnitValues, sums: Floats) -> None:
        moved, inputs, outputs = self._system(cells, with_moments=False)
        _pool(np.ascontiguousarray(moved), inputs, outputs, self.vintages(), sums)

    def by_vintage(self, sums: Floats) -> UnitTables:
        """A slot for each vintage."""
        outputs, (opened, kind) = sums.swapaxes(1, 2), self.vintages().T
        nodes, slots = outputs.shape[:2]
        if not self.share:
            is_open = np.arange(nodes)[:, None] >= opened
            moments = self.moments(outputs[None, ..., 1])[0] * is_open[..., None]
            outputs = np.concatenate([outputs, moments], axis=-1)
        inputs = np.zeros((nodes, slots, 2))
        inputs[opened, np.arange(slots), kind] = 1.0
        stay = np.ones((nodes, slots))
        return self._units(inputs, outputs, stay, np.empty((nodes, 0)), _NO_LINKS, _NO_LINKS)


@kernel
def _moments(moved: Floats, cash: Floats, shift: Floats, out: Floats) -> None:
    states, nodes, cells, terms = out.shape
    later = np.empty(terms)
    for n in range(nodes - 2, -1, -1):
        for cell in range(cells):
            for i in range(states):
                for c in range(terms):
                    later[c] = 0.0
                    for j in range(states):
                        later[c] += moved[i, j, n, cell] * out[j, n + 1, cell, c]
                later[0] += cash[i, n, cell] / 2
                for c in range(terms):
                    total = 0.0
                    for k in range(c + 1):
                        total += shift[n, c, k] * later[k]
                    out[i, n, cell, c] = total
                out[i, n, cell, 0] += cash[i, n, cell] / 2


@kernel
def _pool(moved: Floats, inputs: Floats, outputs: Floats, vintages: Ints, sums: Floats) -> None:
    states, nodes, cells, tables = outputs.shape
    held = np.zeros((2, _TILE, states, len(vintages)))
    for first in range(0, cells, _TILE):
        used = 0
        for n in range(nodes):
            old = used
            while used < len(vintages) and vintages[used, 0] == n:
                used += 1
            for cell in range(first, min(first + _TILE, cells)):
                now, later = held[n % 2, cell - first], held[1 - n % 2, cell - first]
                for i in range(states):
                    for u in range(old, used):
                        now[i, u] = inputs[i, n, cell, vintages[u, 1]]
                    for u in range(used):
                        later[i, u] = 0.0
                for i in range(states):
                    for table in range(tables):
                        unit = outputs[i, n, cell, table]
                        for u in range(used if unit != 0.0 else 0):
                            sums[n, table, u] += unit * now[i, u]
                    for j in range(states):
                        p = moved[i, j, n, cell]
                        for u in range(used if p != 0.0 else 0):
                            later[j, u] += p * now[i, u]
