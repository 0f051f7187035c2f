"""New bonus units of the policies whose contribution can be a loss, which earns no dividend.

Under the contribution principle a policy's dividend is its surplus or 0, whichever is greater. That
is not linear, so these policies cannot be pooled by vintage: each is projected through each
scenario. Their dividends do not depend on the assets, so this is done apart from the fund, which
needs only the four sums of ``FlooredSum`` by node and scenario.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ultimo.engine.bonus.fund_tables import FlooredSum
from ultimo.engine.bonus.rules import Contribution
from ultimo.engine.bonus.unit_equations import UnitEquations, UnitTables
from ultimo.engine.bonus.unit_values import UnitValues
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH, filled, padded, vectors, where
from ultimo.engine.scenarios.prices import Prices, Scenarios

_SCENARIOS_AT_ONCE = 256
_ROUNDING = 1e-9  # of a group's largest reserve: a smaller loss is the solver's error


class _Column(IntEnum):
    """The tables of ``FlooredUnits`` and its ``UnitTables``, as the kernel receives them."""

    RESERVE = 0
    CASH = 1
    PURCHASE = 2
    GRANT = 3
    STAY = 4
    GROWTH = 5
    SPAN = 6


@dataclass(frozen=True, eq=False)
class ContributionInterest:
    """The interest part of a cohort's contribution ``rule``.

    ``technical`` and ``forward`` are the technical force of interest and today's forward rate, by
    node.
    """

    rule: Contribution
    technical: Floats
    forward: Floats

    def earned(self, prices: Prices) -> Floats:
        """Give the yearly dividend on a reserve of 1 beyond that at forward rates.

        The axes are [date, scenario].
        """
        rate_deviation = prices.rate_deviation
        if self.rule.floor:
            rate_deviation = np.maximum(
                rate_deviation, (self.technical - self.forward)[prices.nodes, None]
            )
        return self.rule.share * rate_deviation

    def can_lose(self, unit_values: UnitValues, span: Floats) -> Flags:
        """Tell for each group whether any short rate makes a loss, on guarantees or new units.

        With ``floor`` the worst short rate is the technical one, which leaves the surplus at
        forward rates less its interest. That interest is taken on the part of a reserve that stays
        until the next node, so a step's payments do not look like a loss. ``span`` is the time in
        force from each node to the next, [node, group].
        """
        if not self.rule.floor:
            return np.ones(span.shape[1], dtype=bool)
        margin = (self.forward - self.technical)[: len(span), None] * span
        lives = np.where(unit_values.lives > 0, unit_values.lives, np.inf)
        losing = np.zeros(lives.shape, dtype=bool) | (margin < 0)
        for surplus, reserve, number in (
            (unit_values.contribution, unit_values.guaranteed / lives, unit_values.lives),
            (
                unit_values.released(unit_values.reserve - unit_values.value),
                unit_values.reserve,
                np.ones(1),
            ),
        ):
            staying = number * (reserve - np.maximum(unit_values.released(reserve), 0.0))
            if len(staying) == 1:  # an average over the states keeps its units when lives leave
                staying[:, :-1] = np.minimum(staying[:, :-1], (number * reserve)[:, 1:])
            noise = _ROUNDING * np.abs(number * reserve).max(axis=(0, 1))
            losing |= (surplus - margin * staying < -noise) | (number * reserve < -noise)
        return np.asarray(
            (losing & (unit_values.reserve > 0) & (unit_values.lives > 0)).any(axis=(0, 1))
        )


@dataclass(frozen=True, eq=False)
class FlooredUnits:
    """Accounts whose ``units`` never fall, with two more tables [node, account].

    ``growth`` is the factor by which a unit's own surplus at forward rates multiplies it until the
    next node, and ``span`` is its time in force until then, in years.
    """

    units: UnitTables
    growth: Floats
    span: Floats

    @classmethod
    def of(cls, unit_values: UnitValues, span: Floats, equations: UnitEquations) -> "FlooredUnits":
        """Open an account for each state and group; ``span`` is [node, group]."""
        growth, grant = equations.contributed(unit_values)
        units = replace(
            replace(equations, share=None).by_group(unit_values), grant=equations.by_account(grant)
        )
        spans = np.broadcast_to(span, growth.shape)
        return cls(units, equations.by_account(growth), equations.by_account(spans))

    @classmethod
    def joined(cls, parts: Sequence["FlooredUnits"]) -> "FlooredUnits":
        """Put the accounts of several parts side by side."""
        growth, span = np.hstack([p.growth for p in parts]), np.hstack([p.span for p in parts])
        return cls(UnitTables.joined([part.units for part in parts]), growth, span)

    def project(
        self, interest: ContributionInterest, equations: UnitEquations, scenarios: Scenarios
    ) -> Floats:
        """Give the sums over these accounts in all the scenarios, [node, FlooredSum, scenario]."""
        times, count = equations.timeline.times, len(scenarios)
        out = np.empty((len(times), len(FlooredSum), count))
        for first in range(0, count, _SCENARIOS_AT_ONCE):
            numbers = range(first, min(first + _SCENARIOS_AT_ONCE, count))
            run = FlooredRun(self, interest, equations.timeline.weight, len(numbers))
            for prices in scenarios.prices(times, equations.maturities, numbers):
                out[prices.nodes, :, first : numbers.stop] = run.advance(prices)
        return out


class FlooredRun:
    """The units of floored accounts, as they develop in one block of scenarios."""

    def __init__(
        self, floored: FlooredUnits, interest: ContributionInterest, weight: Floats, width: int
    ) -> None:
        """Start with no new units in ``width`` scenarios; ``weight`` is ``Timeline.weight``."""
        self._floored, self._interest, self._weight = floored, interest, weight
        self._held = np.zeros((math.ceil(width / SIMD_WIDTH), floored.units.accounts, SIMD_WIDTH))

    def advance(self, prices: Prices) -> Floats:
        """Go through the next dates, and give their sums, [date, FlooredSum, scenario]."""
        floored, units, nodes = self._floored, self._floored.units, prices.nodes
        earned = padded(self._interest.earned(prices))
        rates = np.stack([earned, np.expm1(earned * self._weight[nodes, None])], axis=1)
        columns = (units.reserve, units.cash, units.purchase, units.grant, units.stay)
        accounts = np.stack(
            [table[nodes] for table in (*columns, floored.growth, floored.span)], axis=-1
        )
        sums = np.zeros((len(earned), len(FlooredSum), earned.shape[1]))
        tables = (units.coefficients[nodes], units.transfers[nodes], units.sources, units.targets)
        _advance(accounts, *tables, padded(prices.bonds), rates, self._held, sums)
        return sums[..., : prices.bonds.shape[-1]]


@kernel
def _advance(
    accounts: Floats,
    coefficients: Floats,
    transfers: Floats,
    sources: Ints,
    targets: Ints,
    bonds: Floats,
    rates: Floats,
    units_held: Floats,
    sums: Floats,
) -> None:
    """Buy each date's units, never fewer than none, and carry them to the next date.

    ``accounts`` is [date, account, _Column], and the next four arguments are as in ``UnitTables``.
    ``rates`` is [date, 2, scenario]: the yearly dividend from interest beyond the forward rate, and
    the growth that it gives over the node's step. ``units_held``, [vector, account, scenario in the
    vector], is updated, and ``sums``, [date, FlooredSum, scenario], is filled.

    The surplus at forward rates is booked from node to node, but the interest beyond them for a
    whole step at its middle. So the two half steps around a year end are ``booked`` one too much
    and the other as much too little, against what each has ``made``. Keeping both between 0 and
    twice what was made floors their sum, and leaves them alone if neither is negative.
    """
    scratch = np.empty((accounts.shape[1], SIMD_WIDTH))
    for date in range(len(bonds)):
        table, values = accounts[date], coefficients[date]
        today, rate, out = bonds[date], rates[date], sums[date]
        for w in range(0, bonds.shape[2], SIMD_WIDTH):
            held, after_dividend = vectors(units_held[w // SIMD_WIDTH], 0), vectors(scratch, 0)
            terms, earned, growth = vectors(today, w), vectors(rate, w)[0], vectors(rate, w)[1]
            reserve, value, grown, cash = filled(0.0), filled(0.0), filled(0.0), filled(0.0)
            for j in range(len(table)):
                units = held[j]
                if table[j, _Column.RESERVE] != 0.0 or values[j, 0] != 0.0:
                    price = filled(0.0)
                    for c in range(values.shape[1]):
                        price += values[j, c] * terms[c]
                    reserve += table[j, _Column.RESERVE] * units
                    value += price * units
                    own_growth = table[j, _Column.GROWTH]
                    base = (units + table[j, _Column.PURCHASE]) * own_growth
                    at_forward = (units + table[j, _Column.GRANT]) * own_growth - units
                    booked = at_forward + growth * base
                    made = at_forward + earned * table[j, _Column.SPAN] * base
                    bought = where(booked > 2.0 * made, 2.0 * made, booked)
                    units += where(filled(0.0) > bought, 0.0, bought)  # so that a NaN shows
                    grown, cash = grown + price * units, cash + table[j, _Column.CASH] * units
                after_dividend[j], held[j] = units, units * table[j, _Column.STAY]
            for link in range(len(sources)):
                held[targets[link]] += transfers[date, link] * after_dividend[sources[link]]
            total = vectors(out, w)
            total[FlooredSum.RESERVE], total[FlooredSum.VALUE] = reserve, value
            total[FlooredSum.GROWN_VALUE], total[FlooredSum.CASH] = grown, cash
