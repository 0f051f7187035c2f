"""New bonus units as a linear system, which is the same in every scenario but for one rate.

An *account* contains a number x of units. At a node the dividend takes it to x + g (x + purchase) +
grant, where only the growth g depends on the scenario, and the units are then carried to the next
node. With an account for each state and group of policies this is theorem 3.3 of Ahmad, Buchardt
and Furrer.

As g is the same for all of a cohort's policies and states, the units bought at one node grow and
run off together, whoever holds them. So an account for each such *vintage* serves any number of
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
    """Tables [node, account] for one unit, discounted on today's curve.

    ``reserve`` is the technical reserve, and ``cash`` is paid before the next node. ``purchase`` is
    the reserve of the guaranteed payments, in units, and ``grant`` the units that their
    contribution buys at forward rates.

    ``coefficients``, [node, account, term], times ``Prices.bonds`` give the market value on any
    curve. ``grown`` does so after the growth that the contribution principle adds, and has no terms
    otherwise.

    Until the next node an account keeps the share ``stay`` of its units. Along each link, the
    account in ``targets`` gets the share ``transfers``, [node, link], of that in ``sources``.
    """

    reserve: Floats
    cash: Floats
    purchase: Floats
    grant: Floats
    coefficients: Floats
    grown: Floats
    stay: Floats
    transfers: Floats
    sources: Ints
    targets: Ints

    @property
    def accounts(self) -> int:
        """The number of accounts."""
        return int(self.reserve.shape[1])

    @classmethod
    def joined(cls, parts: Sequence["UnitTables"]) -> "UnitTables":
        """Put the accounts of several systems side by side."""
        offsets = np.cumsum([0, *(part.accounts for part in parts)])
        tables = (np.concatenate([getattr(p, f.name) for p in parts], axis=1) for f in _TABLES)
        links = (
            np.concatenate([getattr(p, name) + k for p, k in zip(parts, offsets, strict=False)])
            for name in ("sources", "targets")
        )
        return cls(*map(np.ascontiguousarray, (*tables, *links)))


_TABLES = fields(UnitTables)[:-2]


@dataclass(frozen=True, eq=False)
class UnitEquations:
    """The dates, bond-price expansion and profit-sharing ratio common to a fund's cohorts.

    Its methods turn unit values into the tables of accounts. ``share`` is that of the contribution
    principle, or None under another rule.
    """

    timeline: Timeline
    maturities: Maturities
    share: float | None = None

    def coefficients(self, cash: Floats, transitions: Floats | None = None) -> Floats:
        """Give the coefficients, [state, node, group, term], that value ``cash`` on any curve.

        ``cash`` is [state, node, group], and is paid half at each end of its step; what is due at
        the last node is paid there in full. Without ``transitions`` it is certain.
        """
        transitions = np.ones((1, *cash.shape)) if transitions is None else transitions
        shift = self.maturities.shift(np.diff(self.timeline.times[: cash.shape[1]]))
        out = np.zeros((*cash.shape, self.maturities.terms))
        out[:, -1, :, 0] = cash[:, -1]
        _value_coefficients(
            np.ascontiguousarray(transitions), np.ascontiguousarray(cash), shift, out
        )
        return out

    def contributed(self, unit_values: UnitValues) -> tuple[Floats, Floats]:
        """Give the factor by which units grow until the next node, and the units granted.

        Both come from contributions at forward rates, and are [state, node, group]. Units bought at
        the start of a step make their own contribution in it.
        """
        share = self.share or 0.0
        own = unit_values.per_unit(unit_values.released(unit_values.reserve - unit_values.value))
        return 1 / (1 - share * own), unit_values.per_unit(share * unit_values.contribution)

    def _system(
        self, unit_values: UnitValues, with_coefficients: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Give the linear system's transitions, inputs and outputs, by state, node and group.

        The last axis of the inputs has the purchase and the grant. That of the outputs has the
        reserve, the cash, and any coefficients and grown coefficients.
        """
        cash = unit_values.cash
        purchase = unit_values.per_unit(unit_values.guaranteed)
        values = (
            [self.coefficients(cash, unit_values.transitions)]
            if with_coefficients or self.share
            else []
        )
        transitions, grant = unit_values.transitions, np.zeros_like(purchase)
        if self.share:
            growth, grant = self.contributed(unit_values)
            transitions, cash = transitions * growth[:, None], cash * growth
            values.append(values[0] * growth[..., None])
        outputs = np.concatenate(
            [unit_values.reserve[..., None], cash[..., None], *values], axis=-1
        )
        return transitions, np.stack([purchase, grant], axis=-1), outputs

    def _units(
        self,
        inputs: Floats,
        outputs: Floats,
        stay: Floats,
        transfers: Floats,
        sources: Ints,
        targets: Ints,
    ) -> UnitTables:
        """Name the columns of inputs and outputs that are ordered as in ``_system``."""
        terms = 2 + self.maturities.terms
        tables = (outputs[..., 0], outputs[..., 1], inputs[..., 0], inputs[..., 1])
        return UnitTables(
            *tables, outputs[..., 2:terms], outputs[..., terms:], stay, transfers, sources, targets
        )

    def by_account(self, values: Floats) -> Floats:
        """Turn [state, node, group, ...] into [node, account, ...], on the whole timeline."""
        states, nodes, groups = values.shape[:3]
        out = np.zeros((len(self.timeline.times), states, groups, *values.shape[3:]))
        out[:nodes] = values.swapaxes(0, 1)
        return out.reshape(len(out), states * groups, *values.shape[3:])

    def by_group(self, unit_values: UnitValues) -> UnitTables:
        """Open an account for each state and group."""
        transitions, inputs, outputs = self._system(unit_values, with_coefficients=True)
        states, width = len(transitions), transitions.shape[-1]
        source, target = np.nonzero(transitions.any(axis=(2, 3)) & ~np.eye(states, dtype=bool))
        stay, links = transitions[range(states), range(states)], transitions[source, target]
        sources, targets = (
            np.ravel(j[:, None] * width + np.arange(width)) for j in (source, target)
        )
        inputs, outputs, stay, links = map(self.by_account, (inputs, outputs, stay, links))
        return self._units(inputs, outputs, stay, links, sources, targets)

    def guaranteed(self, reserve: Floats, cash: Floats) -> UnitTables:
        """Open accounts for one unit each of guaranteed payments, given as [node, account].

        Their cash is not bonus, so it is left out of the tables. A purchase of -1 keeps the unit
        from growing.
        """
        coefficients, nothing = self.coefficients(cash[None])[0], np.zeros_like(cash)
        grown = coefficients if self.share else coefficients[..., :0]
        tables = (reserve, nothing, nothing - 1, nothing, coefficients, grown, nothing + 1)
        return UnitTables(*tables, nothing[:, :0], _NO_LINKS, _NO_LINKS)

    def vintages(self) -> Ints:
        """List each vintage's node, and whether it is purchased (0) or granted (1)."""
        opens = np.stack(
            [~self.timeline.is_year, np.full(len(self.timeline.times), bool(self.share))]
        )
        return np.ascontiguousarray(np.argwhere(opens.T))

    def empty_pool(self) -> Floats:
        """Give zero sums over groups, [node, output, vintage], for ``pool`` to add to."""
        tables = 2 + (2 * self.maturities.terms if self.share else 0)
        return np.zeros((len(self.timeline.times), tables, len(self.vintages())))

    def pool(self, unit_values: UnitValues, sums: Floats) -> None:
        """Add to ``sums`` the reserves and cash flows of the units of each vintage."""
        transitions, inputs, outputs = self._system(unit_values, with_coefficients=False)
        _pool(np.ascontiguousarray(transitions), inputs, outputs, self.vintages(), sums)

    def by_vintage(self, sums: Floats) -> UnitTables:
        """Open an account for each vintage, from the sums that ``pool`` has made."""
        outputs, (opened, kind) = sums.swapaxes(1, 2), self.vintages().T
        nodes, accounts = outputs.shape[:2]
        if not self.share:
            is_open = np.arange(nodes)[:, None] >= opened
            coefficients = self.coefficients(outputs[None, ..., 1])[0] * is_open[..., None]
            outputs = np.concatenate([outputs, coefficients], axis=-1)
        inputs = np.zeros((nodes, accounts, 2))
        inputs[opened, np.arange(accounts), kind] = 1.0
        stay = np.ones((nodes, accounts))
        return self._units(inputs, outputs, stay, np.empty((nodes, 0)), _NO_LINKS, _NO_LINKS)


@kernel
def _value_coefficients(transitions: Floats, cash: Floats, shift: Floats, out: Floats) -> None:
    """Fill ``out``, [state, node, group, term], backward from its last node.

    A node's coefficients are the expected ones of the next node, plus half the step's cash, moved
    back by ``Maturities.shift``, plus the other half.
    """
    states, nodes, groups, terms = out.shape
    later = np.empty(terms)
    for n in range(nodes - 2, -1, -1):
        for group in range(groups):
            for i in range(states):
                for c in range(terms):
                    later[c] = 0.0
                    for j in range(states):
                        later[c] += transitions[i, j, n, group] * out[j, n + 1, group, c]
                later[0] += cash[i, n, group] / 2
                for c in range(terms):
                    total = 0.0
                    for k in range(c + 1):
                        total += shift[n, c, k] * later[k]
                    out[i, n, group, c] = total
                out[i, n, group, 0] += cash[i, n, group] / 2


@kernel
def _pool(
    transitions: Floats, inputs: Floats, outputs: Floats, vintages: Ints, sums: Floats
) -> None:
    """Carry each vintage's units forward, and add their outputs to ``sums``.

    The first three arguments are those of ``UnitEquations._system``, and ``sums`` is [node, output,
    vintage]. A few groups are taken at a time, so that their units stay in the processor's cache.
    """
    states, nodes, groups, tables = outputs.shape
    units = np.zeros((2, _TILE, states, len(vintages)))
    for first in range(0, groups, _TILE):
        used = 0
        for n in range(nodes):
            old = used
            while used < len(vintages) and vintages[used, 0] == n:
                used += 1
            for group in range(first, min(first + _TILE, groups)):
                now, later = units[n % 2, group - first], units[1 - n % 2, group - first]
                for i in range(states):
                    for u in range(old, used):
                        now[i, u] = inputs[i, n, group, vintages[u, 1]]
                    for u in range(used):
                        later[i, u] = 0.0
                for i in range(states):
                    for table in range(tables):
                        unit = outputs[i, n, group, table]
                        for u in range(used if unit != 0.0 else 0):
                            sums[n, table, u] += unit * now[i, u]
                    for j in range(states):
                        p = transitions[i, j, n, group]
                        for u in range(used if p != 0.0 else 0):
                            later[j, u] += p * now[i, u]
