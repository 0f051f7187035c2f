"""New bonus units of the policies whose contribution can be a loss, which earns no dividend.

Under the contribution principle a policy's dividend is its surplus or 0, whichever is greater. That
is not linear, so these policies cannot be pooled by vintage: each is projected through each
scenario. Their dividends do not depend on the assets, so this is done apart from the fund, which
needs only the four sums of ``FlooredSum`` by node and scenario.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.bonus import floored_kernel
from ultimo.engine.bonus.floored_kernel import FlooredColumn
from ultimo.engine.bonus.fund_tables import FlooredSum
from ultimo.engine.bonus.rules import Contribution
from ultimo.engine.bonus.unit_equations import UnitEquations
from ultimo.engine.bonus.unit_values import UnitValues
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.simd import SIMD_WIDTH, padded, scratch
from ultimo.engine.scenarios.prices import CertaintyEquivalent, Prices, Scenarios

_SCENARIOS_AT_ONCE = 256
_ROUNDING = 1e-9  # of a group's largest reserve: a smaller loss is the solver's error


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

    ``accounts`` is [node, group, state, FlooredColumn], until the last of the groups has ended. At
    each node only the first ``live`` groups have anything left. ``coefficients``, [node, group,
    state, term], are there for the nodes at which the units are valued. ``transfers``, [node,
    group, pair], are the shares of the units that move between each of the ``pairs`` of states.
    """

    accounts: Floats
    live: Ints
    coefficients: Floats
    transfers: Floats
    pairs: Ints

    @classmethod
    def of(cls, unit_values: UnitValues, span: Floats, equations: UnitEquations) -> "FlooredUnits":
        """Open an account for each state and group; ``span`` is [node, group]."""
        (growth, grant), moves = equations.contributed(unit_values), unit_values.transitions
        states, nodes, groups = growth.shape
        purchase = unit_values.purchase
        columns = (
            *(unit_values.reserve, unit_values.cash, moves[range(states), range(states)]),
            *(growth, purchase * growth, grant * growth, span[None]),
        )
        accounts = np.empty((nodes, groups, states, len(FlooredColumn)))
        for column, values in enumerate(columns):
            accounts[..., column] = values.transpose(1, 2, 0)
        has_value = ((unit_values.reserve != 0) | (unit_values.value != 0)).any(axis=0)
        last = (has_value * np.arange(1, groups + 1)).max(axis=1)
        values = equations.coefficients(unit_values.cash, moves)
        values = values.transpose(2, 3, 1, 0)[equations.is_valued[:nodes]]
        pairs = np.argwhere(moves.any(axis=(2, 3)) & ~np.eye(states, dtype=bool))
        live = np.maximum.accumulate(last[::-1])[::-1]
        transfers = moves[pairs[:, 0], pairs[:, 1]].transpose(1, 2, 0)
        return cls(*map(np.ascontiguousarray, (accounts, live, values, transfers, pairs)))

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

    The certainty-equivalent scenario follows the last. The sums stop when the last of the accounts
    has ended. Any ``earlier`` ones are added, and may be overwritten.
    """
    nodes = max(len(part.live) for part in parts)
    sums = np.zeros((0, len(FlooredSum), len(scenarios) + 1)) if earlier is None else earlier
    if len(sums) < nodes:
        sums = np.pad(sums, ((0, nodes - len(sums)), (0, 0), (0, 0)))
    count = len(scenarios)
    blocks = [
        (scenarios, range(first, min(first + _SCENARIOS_AT_ONCE, count)))
        for first in range(0, count, _SCENARIOS_AT_ONCE)
    ]
    for source, numbers in [*blocks, (CertaintyEquivalent(), range(count, count + 1))]:
        run = FlooredRun(parts, interest, equations, len(numbers))
        for prices in source.prices(equations.timeline.times, equations.maturities, numbers):
            if prices.first >= nodes:
                break
            own = sums[prices.nodes, :, numbers.start : numbers.stop]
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
        width += -width % SIMD_WIDTH
        self._held = [scratch(*part.accounts.shape[1:3], width) for part in parts]

    def advance(self, prices: Prices) -> Floats:
        """Go through the next dates, and give their sums, [date, FlooredSum, scenario]."""
        earned, bonds = padded(self._interest.earned(prices)), padded(prices.bonds)
        dates, width = earned.shape
        rates, sums = scratch(dates, 2, width), scratch(dates, len(FlooredSum), width)
        rates[:, 0], rates[:, 1] = earned, np.exp(earned * self._weight[prices.nodes, None])
        for part, held in zip(self._parts, self._held, strict=True):
            tables = part.accounts, part.live, part.coefficients, part.transfers, part.pairs
            room = held, scratch(*held.shape[1:])
            floored_kernel.advance(*tables, self._valued, prices.first, bonds, rates, *room, sums)
        return sums[..., : prices.bonds.shape[-1]]
