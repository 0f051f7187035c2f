"""New bonus units of the policies whose contribution can be a loss, which earns no dividend.

Under the contribution principle a policy's dividend is its surplus or 0, whichever is greater. That
is not linear, so these policies cannot be pooled by vintage: each is projected through each
scenario. Their dividends do not depend on the assets, so this is done apart from the fund, which
needs only the four sums of ``FlooredSum`` by node and scenario.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ultimo.engine.bonus.fund_tables import FlooredSum
from ultimo.engine.bonus.rules import Contribution
from ultimo.engine.bonus.unit_equations import UnitEquations
from ultimo.engine.bonus.unit_values import UnitValues
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    filled,
    larger,
    multiply_add,
    padded,
    vectors,
    where,
)
from ultimo.engine.scenarios.prices import Prices, Scenarios

_SCENARIOS_AT_ONCE = 256
_ROUNDING = 1e-9  # of a group's largest reserve: a smaller loss is the solver's error


class _Column(IntEnum):
    """The columns of ``FlooredUnits.accounts``, for one unit or for the guaranteed payments."""

    RESERVE = 0
    CASH = 1
    STAY = 2  # the share of the units that is still in the account at the next node
    GROWTH = 3  # the factor by which a unit's own surplus at forward rates grows it until then
    PURCHASE = 4  # the reserve of the guaranteed payments in units, with that growth
    GRANT = 5  # the units that the surplus of those payments buys, with that growth too
    SPAN = 6  # the time in force until the next node, in years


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
    """An account for each state of some groups, whose units never fall.

    ``accounts`` is [node, account, _Column], until the last of the groups has ended. At each node
    only the first ``live`` accounts have anything left. ``coefficients``, [node, account, term],
    are there for the nodes at which the units are valued. ``transfers`` are as in ``UnitTables``,
    and ``links`` has their source and target accounts.
    """

    accounts: Floats
    live: Ints
    coefficients: Floats
    transfers: Floats
    links: Ints

    @classmethod
    def of(cls, unit_values: UnitValues, span: Floats, equations: UnitEquations) -> "FlooredUnits":
        """Open an account for each state and group; ``span`` is [node, group]."""
        (growth, grant), moves = equations.contributed(unit_values), unit_values.transitions
        states, nodes, groups = growth.shape
        purchase = unit_values.per_unit(unit_values.guaranteed)
        columns = (
            *(unit_values.reserve, unit_values.cash, moves[range(states), range(states)]),
            *(growth, purchase * growth, grant * growth, span[None]),
        )
        accounts = np.empty((nodes, groups, states, len(_Column)))
        for column, values in enumerate(columns):
            accounts[..., column] = values.transpose(1, 2, 0)
        has_value = ((unit_values.reserve != 0) | (unit_values.value != 0)).any(axis=0)
        last = (has_value * np.arange(1, groups + 1)).max(axis=1)
        values = equations.coefficients(unit_values.cash, moves)
        values = values.transpose(2, 3, 1, 0)[equations.is_valued[:nodes]]
        pairs = np.argwhere(moves.any(axis=(2, 3)) & ~np.eye(states, dtype=bool))
        tables = (
            accounts.reshape(nodes, groups * states, -1),
            states * np.maximum.accumulate(last[::-1])[::-1],
            values.reshape(len(values), groups * states, -1),
            moves[pairs[:, 0], pairs[:, 1]].transpose(1, 2, 0).reshape(nodes, -1),
            (states * np.arange(groups)[:, None, None] + pairs).reshape(-1, 2),
        )
        return cls(*map(np.ascontiguousarray, tables))

    @property
    def size(self) -> int:
        """How many numbers the tables contain."""
        return self.accounts.size + self.coefficients.size + self.transfers.size


def project_floored(
    parts: Sequence[FlooredUnits],
    interest: ContributionInterest,
    equations: UnitEquations,
    scenarios: Scenarios,
    earlier: Floats | None = None,
) -> Floats:
    """Give the sums over some accounts in all the scenarios, [node, FlooredSum, scenario].

    They stop when the last of the accounts has ended. Any ``earlier`` sums are added, and may be
    overwritten.
    """
    nodes = max(len(part.live) for part in parts)
    sums = np.zeros((0, len(FlooredSum), len(scenarios))) if earlier is None else earlier
    if len(sums) < nodes:
        sums = np.pad(sums, ((0, nodes - len(sums)), (0, 0), (0, 0)))
    for first in range(0, len(scenarios), _SCENARIOS_AT_ONCE):
        numbers = range(first, min(first + _SCENARIOS_AT_ONCE, len(scenarios)))
        run = FlooredRun(parts, interest, equations, len(numbers))
        for prices in scenarios.prices(equations.timeline.times, equations.maturities, numbers):
            if prices.first >= nodes:
                break
            own = sums[prices.nodes, :, first : numbers.stop]
            own += run.advance(prices)[: len(own)]
    return sums


class FlooredRun:
    """The units of floored accounts, as they develop in one block of scenarios."""

    def __init__(
        self,
        parts: Sequence[FlooredUnits],
        interest: ContributionInterest,
        equations: UnitEquations,
        width: int,
    ) -> None:
        """Start with no new units in ``width`` scenarios."""
        self._parts, self._interest, self._weight = parts, interest, equations.timeline.weight
        self._valued = np.where(equations.is_valued, np.cumsum(equations.is_valued) - 1, -1)
        count = math.ceil(width / SIMD_WIDTH)
        self._held = [np.zeros((count, part.accounts.shape[1], SIMD_WIDTH)) for part in parts]

    def advance(self, prices: Prices) -> Floats:
        """Go through the next dates, and give their sums, [date, FlooredSum, scenario]."""
        earned, bonds = padded(self._interest.earned(prices)), padded(prices.bonds)
        rates = np.stack([earned, np.exp(earned * self._weight[prices.nodes, None])], axis=1)
        sums = np.zeros((len(earned), len(FlooredSum), earned.shape[1]))
        for part, held in zip(self._parts, self._held, strict=True):
            tables = part.accounts, part.live, part.coefficients, part.transfers, part.links
            _advance(
                *tables,
                self._valued,
                prices.first,
                bonds,
                rates,
                held,
                np.empty_like(held[0]),
                sums,
            )
        return sums[..., : prices.bonds.shape[-1]]


@lean_kernel
def _advance(
    accounts: Floats,
    live: Ints,
    coefficients: Floats,
    transfers: Floats,
    links: Ints,
    valued: Ints,
    first: int,
    bonds: Floats,
    rates: Floats,
    units_held: Floats,
    scratch: Floats,
    sums: Floats,
) -> None:
    """Buy the units of each date from the node ``first`` on, and carry them to the next date.

    The first five arguments are the fields of ``FlooredUnits``, and ``valued`` gives each node's
    row of the coefficients, or -1. ``rates`` is [date, 2, scenario]: the yearly dividend from
    interest beyond the forward rate, and the factor by which it grows units over the node's step.
    ``units_held``, [vector, account, scenario in the vector], is updated, and ``sums``, [date,
    FlooredSum, scenario], is added to.
    """
    after, every = vectors(scratch, 0), vectors(units_held, 0)
    for date in range(min(len(bonds), len(live) - first)):
        n = first + date
        table, shares = accounts[n, : live[n]], transfers[n]
        used = len(shares)
        while used and shares[used - 1] == 0.0:
            used -= 1
        for w in range(0, bonds.shape[2], SIMD_WIDTH):
            k, rate, total = w // SIMD_WIDTH, vectors(rates, w), vectors(sums, w)
            cash = filled(0.0)
            for j in range(len(table)):
                after[j] = units = _buy(table, j, every[k, j], rate[date, 0], rate[date, 1])
                cash = multiply_add(table[j, _Column.CASH], units, cash)
                if valued[n] < 0:
                    every[k, j] = units * table[j, _Column.STAY]
            total[date, FlooredSum.CASH] += cash
            if valued[n] >= 0:
                row, terms = np.uint64(valued[n]), vectors(bonds, w)
                value, grown = filled(0.0), filled(0.0)
                for j in range(len(table)):
                    price = filled(0.0)
                    for four in range(coefficients.shape[2] >> 2):
                        for c in range(4 * four, 4 * four + 4):
                            price = multiply_add(coefficients[row, j, c], terms[date, c], price)
                    value = multiply_add(price, every[k, j], value)
                    grown = multiply_add(price, after[j], grown)
                total[date, FlooredSum.VALUE] += value
                total[date, FlooredSum.GROWN_VALUE] += grown
                reserve = filled(0.0)
                for j in range(len(table)):
                    reserve = multiply_add(table[j, _Column.RESERVE], every[k, j], reserve)
                    every[k, j] = after[j] * table[j, _Column.STAY]
                total[date, FlooredSum.RESERVE] += reserve
            for link in range(used):
                if shares[link] != 0.0 and links[link, 0] < live[n]:
                    every[k, links[link, 1]] += shares[link] * after[links[link, 0]]


@inlined
def _buy(table: Floats, account: int, units: Floats, earned: Floats, growth: Floats) -> Floats:
    """Give an account's units after its dividend, which is never negative.

    The surplus at forward rates is booked from node to node, but the interest beyond them for a
    whole step at its middle. So the two half steps around a year end are ``booked`` one too much
    and the other as much too little, against what each has made. Keeping both between 0 and
    twice what was made floors their sum, and leaves them alone if neither is negative.
    """
    if table[account, _Column.RESERVE] == 0.0:
        return units
    own, purchase = table[account, _Column.GROWTH], table[account, _Column.PURCHASE]
    grant, span = table[account, _Column.GRANT], table[account, _Column.SPAN]
    base = multiply_add(own, units, purchase)
    booked = multiply_add(growth, base, grant - purchase)
    most = multiply_add(2.0 * own - 1.0, units, 2.0 * grant)
    most = multiply_add(earned * (2.0 * span), base, most)
    return larger(units, where(booked > most, most, booked))  # in this order a NaN shows
