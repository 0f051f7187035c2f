"""New bonus units as a linear system, which is the same in every scenario but for one rate.

An *account* contains a number x of units. At a node the dividend takes it to x + g (x + purchase) +
grant, where only the growth g depends on the scenario, and the units are then carried to the next
node. With an account for each state and group of policies this is theorem 3.3 of Ahmad, Buchardt
and Furrer. A large cohort has one for each date of purchase instead: see ``vintages``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ultimo.engine.bonus.rules import Contribution, FixedRate, Fund
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.bonus.unit_values import UnitValues
from ultimo.engine.bonus.vintages import CASH, COEFFICIENTS, GRANTED, PURCHASED, RESERVE, Vintages
from ultimo.engine.numerics.addresses import BYTES
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    load,
    multiply_add,
    store,
    vectors,
)
from ultimo.engine.scenarios.prices import Maturities

_MOST_MAGNIFIED = 7.0  # the logarithm of the factor by which a year may magnify a rounding error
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
    principle, or None under another rule. Unless ``is_always_valued``, the market value of the
    units is only reported, and is left out between year ends where that saves time.
    """

    timeline: Timeline
    maturities: Maturities
    share: float | None = None
    is_always_valued: bool = True

    @classmethod
    def of(cls, fund: Fund, timeline: Timeline, maturities: Maturities) -> "UnitEquations":
        """Give the equations that a fund's dividend rule and investments call for."""
        if fund.decides_yearly:
            timeline = timeline.closing_at(fund.year_end)
        rule, mix = fund.dividends, fund.investment
        share = rule.share if isinstance(rule, Contribution) else None
        is_hedged = callable(mix) or bool(np.any(mix.hedge))
        is_independent = isinstance(rule, Contribution | FixedRate)
        return cls(timeline, maturities, share, is_hedged or fund.is_managed or not is_independent)

    @cached_property
    def is_valued(self) -> Flags:
        """Whether the market value of the units is needed at each node."""
        return self.timeline.is_year | self.is_always_valued

    @cached_property
    def _shift(self) -> Floats:
        """The matrices that lengthen a tenor by each step of the timeline."""
        return self.maturities.shift(np.diff(self.timeline.times))

    def coefficients(self, cash: Floats, transitions: Floats, out: Floats | None = None) -> Floats:
        """Give the coefficients, [term, state, node, group], that value ``cash`` on any curve.

        ``cash`` is [state, node, group], and is paid half at each end of its step; what is due at
        the last node is paid there in full.
        """
        out = np.empty((self.maturities.terms, *cash.shape)) if out is None else out
        out[:, :, -1], out[0, :, -1] = 0.0, cash[:, -1]
        transitions, cash = np.ascontiguousarray(transitions), np.ascontiguousarray(cash)
        _value_coefficients(transitions, cash, self._shift, out)
        return out

    def contributed(self, unit_values: UnitValues) -> tuple[Floats, Floats]:
        """Give the factor by which units grow until the next node, and the units granted.

        Both come from contributions at forward rates, and are [state, node, group]. Units bought at
        the start of a step make their own contribution in it.
        """
        share = self.share or 0.0
        own = unit_values.per_unit(unit_values.released(unit_values.reserve - unit_values.value))
        return 1 / (1 - share * own), unit_values.per_unit(share * unit_values.contribution)

    def _system(self, unit_values: UnitValues, count: int) -> tuple[Floats, Floats, Floats]:
        """Give the linear system's transitions, inputs and outputs, by state, node and group.

        The first axis of the inputs has the purchase and the grant. That of the outputs has the
        reserve and the cash, and as far as their ``count`` goes both kinds of coefficient.
        """
        transitions, cash, grown = unit_values.transitions, unit_values.cash, self._first_grown
        inputs, outputs = np.zeros((2, *cash.shape)), np.empty((count, *cash.shape))
        inputs[PURCHASED] = unit_values.purchase
        outputs[RESERVE], outputs[CASH] = unit_values.reserve, cash
        if count > COEFFICIENTS:
            self.coefficients(cash, transitions, outputs[COEFFICIENTS:grown])
        if self.share:
            growth, inputs[GRANTED] = self.contributed(unit_values)
            transitions = transitions * growth[:, None]
            outputs[CASH] *= growth
            if count > grown:
                np.multiply(outputs[COEFFICIENTS:grown], growth, out=outputs[grown:])
        return transitions, inputs, outputs

    @property
    def _first_grown(self) -> int:
        """The position among the outputs of the first grown coefficient, if there are any."""
        return COEFFICIENTS + self.maturities.terms

    def by_account(self, values: Floats) -> Floats:
        """Turn [state, node, group, ...] into [node, account, ...], on the whole timeline."""
        states, nodes, groups = values.shape[:3]
        out = np.zeros((len(self.timeline.times), states, groups, *values.shape[3:]))
        out[:nodes] = values.swapaxes(0, 1)
        return out.reshape(len(out), states * groups, *values.shape[3:])

    def by_group(self, unit_values: UnitValues) -> UnitTables:
        """Open an account for each state and group."""
        count = self._first_grown + (self.maturities.terms if self.share else 0)
        transitions, inputs, outputs = self._system(unit_values, count)
        states, width = len(transitions), transitions.shape[-1]
        source, target = np.nonzero(transitions.any(axis=(2, 3)) & ~np.eye(states, dtype=bool))
        stay, links = transitions[range(states), range(states)], transitions[source, target]
        sources, targets = (
            np.ravel(j[:, None] * width + np.arange(width)) for j in (source, target)
        )
        inputs, outputs = (self.by_account(np.moveaxis(own, 0, -1)) for own in (inputs, outputs))
        return UnitTables(
            outputs[..., RESERVE], outputs[..., CASH], inputs[..., PURCHASED], inputs[..., GRANTED],
            outputs[..., COEFFICIENTS : self._first_grown], outputs[..., self._first_grown :],
            self.by_account(stay), self.by_account(links), sources, targets,
        )  # fmt: skip

    def guaranteed(self, reserve: Floats, cash: Floats) -> UnitTables:
        """Open accounts for one unit each of guaranteed payments, given as [node, account].

        Their cash is not bonus, so it is left out of the tables. A purchase of -1 keeps the unit
        from growing.
        """
        certain, nothing = np.ones((1, 1, *cash.shape)), np.zeros_like(cash)
        coefficients = np.moveaxis(self.coefficients(cash[None], certain)[:, 0], 0, -1)
        grown = coefficients if self.share else coefficients[..., :0]
        tables = (reserve, nothing, nothing - 1, nothing, coefficients, grown, nothing + 1)
        return UnitTables(*tables, nothing[:, :0], _NO_LINKS, _NO_LINKS)

    @cached_property
    def valued_vintages(self) -> Vintages:
        """The layout of pools with all the outputs that the fund needs."""
        is_year, terms = self.timeline.is_year, self.maturities.terms
        opens = np.stack([self.timeline.is_middle, np.full(len(is_year), bool(self.share))], axis=1)
        grown = terms if self.share and self.is_always_valued else 0
        has_all = is_year if len(self.unshift) else self.is_valued
        return Vintages(opens, np.where(has_all, self._first_grown + grown, COEFFICIENTS))

    @cached_property
    def unshift(self) -> Floats:
        """The inverses of the steps' shifts, with which a pool's coefficients are carried forward.

        There are none where that cannot be done, or would magnify rounding errors too much.
        """
        maturities, steps = self.maturities, np.diff(self.timeline.times)
        is_stable = maturities.speed * (maturities.terms - 1) <= _MOST_MAGNIFIED
        return maturities.shift(-steps if is_stable and not self.share else steps[:0])

    @cached_property
    def vintages(self) -> Vintages:
        """The layout of pools as they are added up.

        Unless units grow by their own contributions, the coefficients follow from the pooled cash.
        """
        full = self.valued_vintages
        return (
            full if self.share else Vintages(full.opens, np.full_like(full.outputs, COEFFICIENTS))
        )

    def pool(self, unit_values: UnitValues, pool: Floats) -> Floats:
        """Add the units of some groups to a pool, which may be changed, and return the sum."""
        return self.vintages.add(pool, *self._system(unit_values, self.vintages.outputs.max()))

    def valued(self, pool: Floats) -> tuple[Floats, Floats]:
        """Give a pool in the layout of ``valued_vintages``, and its ``Pools.opening``.

        The contribution principle does not use the latter, and gets zeros.
        """
        opening = np.zeros((len(self.timeline.times), self.maturities.terms))
        if not self.share:
            pool = self.vintages.with_coefficients(pool, self.valued_vintages, self._shift, opening)
        return pool, opening


@kernel
def _value_coefficients(transitions: Floats, cash: Floats, shift: Floats, out: Floats) -> None:
    """Fill ``out``, [term, state, node, group], backward from its last node.

    A node's coefficients are the expected ones of the next node, plus half the step's cash, moved
    back by ``Maturities.shift``, plus the other half.
    """
    terms, states, nodes, groups = out.shape
    space, row = np.empty((terms, SIMD_WIDTH)), BYTES * groups
    later, by_state, by_term = vectors(space, 0), row * nodes, row * nodes * states
    shares, paid, results = (
        np.int64(transitions.ctypes.data), np.int64(cash.ctypes.data), np.int64(out.ctypes.data)
    )  # fmt: skip
    for n in range(nodes - 2, -1, -1):
        for first in range(0, groups, SIMD_WIDTH):
            lanes, offset = min(SIMD_WIDTH, groups - first), n * row + BYTES * first
            for i in range(states):
                half = 0.5 * load(paid + i * by_state + offset, lanes)
                for c in range(terms):
                    later[c] = filled(0.0) if c else half
                for j in range(states):
                    share = load(shares + (i * states + j) * by_state + offset, lanes)
                    for c in range(terms if any_of(share != 0.0) else 0):
                        own = load(results + c * by_term + j * by_state + offset + row, lanes)
                        later[c] = multiply_add(share, own, later[c])
                for c in range(terms):
                    moved = filled(0.0) if c else half
                    for k in range(c + 1):
                        moved = multiply_add(shift[n, c, k], later[k], moved)
                    store(results + c * by_term + i * by_state + offset, lanes, moved)
