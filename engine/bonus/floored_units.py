"""New units of the policies whose contribution can be a loss, which buys and sells nothing.

Under the contribution principle a policy's dividend is its surplus or 0, whichever is greater.
That is not linear, so these policies cannot be pooled by vintage: each is followed through each
scenario. Their dividends do not depend on the assets, so this is done apart from the fund, which
needs only four sums by node and scenario.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bonus.rules import Contribution
from ultimo.engine.bonus.unit_equations import UnitEquations, UnitTables
from ultimo.engine.bonus.unit_values import UnitValues
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.simd import PACK, filled, packs, where, whole_packs
from ultimo.engine.scenarios.prices import Prices, Scenarios

SUM_RESERVE, SUM_VALUE, SUM_GROWN, SUM_CASH = range(4)
"""The sums over slots: technical reserve, market value before and after the node's dividend, and
the cash paid until the next node."""

_RESERVE, _CASH, _PURCHASE, _GRANT, _STAY, _GROWTH, _SPAN = range(7)
_WIDTH = 256
_ROUNDING = 1e-9  # of a cell's largest reserve: a smaller loss is the solver's error


@dataclass(frozen=True, eq=False)
class ContributionInterest:
    """A cohort's rule, with the ``technical`` force of interest and today's ``forward`` by node."""

    rule: Contribution
    technical: Floats
    forward: Floats

    def earned(self, prices: Prices) -> Floats:
        """The yearly dividend on a reserve of 1 beyond that at forward rates, [date, scenario]."""
        surprise = prices.surprise
        if self.rule.floor:
            surprise = np.maximum(surprise, (self.technical - self.forward)[prices.nodes, None])
        return self.rule.share * surprise

    def can_lose(self, cells: UnitValues, span: Floats) -> Flags:
        """Whether any short rate makes a loss for each cell, on its guarantees or on new units.

        With ``floor`` the worst short rate is the technical one, which leaves the surplus at
        forward rates less its interest. That interest is taken on the part of a reserve that stays
        until the next node, so a step's payments do not look like a loss. ``span`` is the time in
        force from each node to the next, [node, cell].
        """
        if not self.rule.floor:
            return np.ones(span.shape[1], dtype=bool)
        margin = (self.forward - self.technical)[: len(span), None] * span
        lives = np.where(cells.lives > 0, cells.lives, np.inf)
        losing = np.zeros(lives.shape, dtype=bool) | (margin < 0)
        for surplus, reserve, number in (
            (cells.contribution, cells.guaranteed / lives, cells.lives),
            (cells.released(cells.reserve - cells.value), cells.reserve, np.ones(1)),
        ):
            staying = number * (reserve - np.maximum(cells.released(reserve), 0.0))
            if len(staying) == 1:  # an average over the states keeps its units when lives leave
                staying[:, :-1] = np.minimum(staying[:, :-1], (number * reserve)[:, 1:])
            noise = _ROUNDING * np.abs(number * reserve).max(axis=(0, 1))
            losing |= (surplus - margin * staying < -noise) | (number * reserve < -noise)
        return np.asarray((losing & (cells.reserve > 0) & (cells.lives > 0)).any(axis=(0, 1)))


@dataclass(frozen=True, eq=False)
class FlooredUnits:
    """Slots whose ``units`` never fall, with two more tables [node, slot].

    ``growth`` is the factor by which a unit's own surplus at forward rates multiplies it until
    the next node, and ``span`` is its time in force until then.
    """

    units: UnitTables
    growth: Floats
    span: Floats

    @classmethod
    def of(cls, cells: UnitValues, span: Floats, design: UnitEquations) -> "FlooredUnits":
        """A slot for each state and cell; ``span`` is by node and cell."""
        growth, grant = design.contributed(cells)
        units = replace(replace(design, share=None).by_cell(cells), grant=design.in_slots(grant))
        spans = np.broadcast_to(span, growth.shape)
        return cls(units, design.in_slots(growth), design.in_slots(spans))

    @classmethod
    def joined(cls, parts: Sequence["FlooredUnits"]) -> "FlooredUnits":
        """The slots of several systems, side by side."""
        growth, span = np.hstack([p.growth for p in parts]), np.hstack([p.span for p in parts])
        return cls(UnitTables.joined([part.units for part in parts]), growth, span)

    def project(
        self, interests: ContributionInterest, design: UnitEquations, scenarios: Scenarios
    ) -> Floats:
        """The sums over these slots in all the scenarios, [node, sum, scenario]."""
        times, count = design.timeline.times, len(scenarios)
        out = np.empty((len(times), 4, count))
        for first in range(0, count, _WIDTH):
            numbers = range(first, min(first + _WIDTH, count))
            course = FlooredRun(self, interests, design.timeline.weight, len(numbers))
            for prices in scenarios.prices(times, design.maturities, numbers):
                out[prices.nodes, :, first : numbers.stop] = course.advance(prices)
        return out


class FlooredRun:
    """The units of floored slots in ``width`` scenarios; ``weight`` is the timeline's."""

    def __init__(
        self, floored: FlooredUnits, interests: ContributionInterest, weight: Floats, width: int
    ) -> None:
        self._floored, self._interests, self._weight = floored, interests, weight
        self._held = np.zeros((math.ceil(width / PACK), floored.units.slots, PACK))

    def advance(self, prices: Prices) -> Floats:
        """Go through the next dates, and give the sums over the slots, [date, sum, scenario]."""
        own, units, nodes = self._floored, self._floored.units, prices.nodes
        earned = whole_packs(self._interests.earned(prices))
        rates = np.stack([earned, np.expm1(earned * self._weight[nodes, None])], axis=1)
        columns = (units.reserve, units.cash, units.purchase, units.grant, units.stay)
        slots = np.stack([table[nodes] for table in (*columns, own.growth, own.span)], axis=-1)
        sums = np.zeros((len(earned), 4, earned.shape[1]))
        tables = (units.moments[nodes], units.moved[nodes], units.sources, units.targets)
        _advance(slots, *tables, whole_packs(prices.bonds), rates, self._held, sums)
        return sums[..., : prices.bonds.shape[-1]]


@kernel
def _advance(
    slots: Floats,
    moments: Floats,
    moved: Floats,
    sources: Ints,
    targets: Ints,
    bonds: Floats,
    rates: Floats,
    held: Floats,
    sums: Floats,
) -> None:
    """Buy each node's units, never fewer than none, and move them on to the next node.

    The surplus at forward rates is booked from node to node, but the interest beyond them for a
    whole step at its middle. So the two half steps around a year end are ``booked`` one too much
    and the other as much too little, against what each has ``made``. Holding both between 0 and
    twice what was made floors their sum, and leaves them alone if neither is negative.
    """
    scratch = np.empty((slots.shape[1], PACK))
    for date in range(len(bonds)):
        table, values = slots[date], moments[date]
        today, rate, out = bonds[date], rates[date], sums[date]
        for w in range(0, bonds.shape[2], PACK):
            x, leaving, phi = packs(held[w // PACK], 0), packs(scratch, 0), packs(today, w)
            earned, g = packs(rate, w)[0], packs(rate, w)[1]
            reserve, value, grown, cash = filled(0.0), filled(0.0), filled(0.0), filled(0.0)
            for j in range(len(table)):
                units = x[j]
                if table[j, _RESERVE] != 0.0 or values[j, 0] != 0.0:
                    price = filled(0.0)
                    for c in range(values.shape[1]):
                        price += values[j, c] * phi[c]
                    reserve, value = reserve + table[j, _RESERVE] * units, value + price * units
                    base = (units + table[j, _PURCHASE]) * table[j, _GROWTH]
                    at_forward = (units + table[j, _GRANT]) * table[j, _GROWTH] - units
                    booked = at_forward + g * base
                    made = at_forward + earned * table[j, _SPAN] * base
                    bought = where(booked > 2.0 * made, 2.0 * made, booked)
                    units += where(filled(0.0) > bought, 0.0, bought)  # keeps a NaN in sight
                    grown, cash = grown + price * units, cash + table[j, _CASH] * units
                leaving[j], x[j] = units, units * table[j, _STAY]
            for link in range(len(sources)):
                x[targets[link]] += moved[date, link] * leaving[sources[link]]
            total = packs(out, w)
            total[SUM_RESERVE], total[SUM_VALUE] = reserve, value
            total[SUM_GROWN], total[SUM_CASH] = grown, cash
