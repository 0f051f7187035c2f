"""All that a cohort brings to its fund's projection, gathered before any scenario is run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bonus.floored_units import ContributionInterest, FlooredUnits
from ultimo.engine.bonus.rules import Contribution, FixedRate, Fund, Holders, Kappa
from ultimo.engine.bonus.unit_equations import UnitEquations, UnitTables
from ultimo.engine.bonus.unit_values import BlockOnTimeline, UnitValues
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios.prices import Scenarios
from ultimo.engine.valuation.blocks import BLOCK_SIZE, blocks
from ultimo.engine.valuation.model import Model

_MOST_BYTES = 1e9


@dataclass(frozen=True, eq=False)
class HolderCounts:
    """For a rule from Python: who holds each slot at time 0, and how many they are, [node, slot].

    ``holders.unit_reserve`` is the number of a slot's units in one bonus unit.
    """

    holders: Holders
    lives: Floats


@dataclass(frozen=True, eq=False)
class CohortInputs:
    """A cohort's guaranteed payments by node, discounted on today's curve, and its new units.

    ``base`` is the part of the technical ``reserve`` that earns dividends. Cells keep their own
    ``units``, or are ``pooled`` by vintage. Those whose contribution can be a loss are
    ``floored``, or have been ``projected`` already to their sums, [node, sum, scenario].
    """

    technical_rate: Floats
    reserve: Floats
    base: Floats
    value: Floats
    units: tuple[UnitTables, ...] = ()
    pooled: Floats | None = None
    rolls: tuple[HolderCounts, ...] = ()
    floored: tuple[FlooredUnits, ...] = ()
    projected: tuple[Floats, ...] = ()

    def systems(self, design: UnitEquations) -> tuple[UnitTables, ...]:
        return (*self.units, *([] if self.pooled is None else [design.by_vintage(self.pooled)]))

    @classmethod
    def total(cls, parts: Sequence["CohortInputs"]) -> "CohortInputs":
        """The ledger of a cohort, from those of its batches."""
        pools = [part.pooled for part in parts if part.pooled is not None]
        return cls(
            parts[0].technical_rate,
            np.sum([part.reserve for part in parts], axis=0),
            np.sum([part.base for part in parts], axis=0),
            np.sum([part.value for part in parts], axis=0),
            tuple(units for part in parts for units in part.units),
            sum(pools[1:], pools[0]) if pools else None,
            tuple(roll for part in parts for roll in part.rolls),
            tuple(floored for part in parts for floored in part.floored),
            tuple(sums for part in parts for sums in part.projected),
        )


def contribution_share(fund: Fund) -> float | None:
    return fund.dividends.share if isinstance(fund.dividends, Contribution) else None


def cohort_inputs_of(
    model: Model,
    policies: Policies,
    fund: Fund,
    design: UnitEquations,
    most_slots: int | None = None,
    scenarios: Scenarios | None = None,
) -> CohortInputs:
    """Solve the policies, whose premiums must be known, on the fund's timeline.

    Cells are pooled by vintage once they need more than ``most_slots``: by default, more than the
    vintages would. Floored cells cannot be pooled, so they are projected through the ``scenarios``,
    if given, once their tables outgrow their sums. Either changes results by rounding error only.
    """
    with_profit = any(payment.bonus for payment in model.product.payments)
    model, apart = design.timeline.refine(replace(model, bonus=True)), callable(fund.dividends)
    limit = len(design.vintages()) // 2 if most_slots is None else most_slots
    reserve, base, value = np.zeros((3, len(design.timeline.times)))
    rate, interests = design.timeline.force(model.technical.interest), None
    if isinstance(fund.dividends, Contribution) and design.share and with_profit:
        interests = ContributionInterest(
            fund.dividends, rate, design.timeline.force(model.market.interest)
        )
    waiting: list[UnitValues] = []
    floored: list[FlooredUnits] = []
    projected: list[Floats] = []
    rolls, slots, pooled, alike = [], 0, None, interests is not None
    # A block here has more Python around it, so it is larger.
    for block in blocks(model, policies, 3 * BLOCK_SIZE, by_amounts=alike):
        sample = BlockOnTimeline(block, design.timeline, apart and with_profit, alike)
        reserve[: len(sample.times)] += sample.guaranteed_reserve.sum(axis=(0, 2))
        value[: len(sample.times)] += sample.guaranteed_value()
        if not with_profit:
            continue
        cells = _cells(sample, fund)
        base[: len(sample.times)] += (cells.guaranteed * (cells.reserve > 0)).sum(axis=(0, 2))
        if interests and (losing := interests.can_lose(cells, sample.span)).any():
            floored.append(FlooredUnits.of(cells.only(losing), sample.span[:, losing], design))
            numbers = sum(part.units.slots for part in floored) * (7 + design.maturities.terms)
            if scenarios is not None and numbers > 4 * len(scenarios):
                sums = FlooredUnits.joined(floored).project(interests, design, scenarios)
                floored, projected = [], [sum(projected, sums)]
            if losing.all():
                continue
            cells = cells.only(~losing)
        waiting.append(cells)
        slots += cells.reserve[:, 0].size
        _require_room(design, slots if apart or slots <= limit else len(design.vintages()))
        if apart:
            rolls.append(_roll(sample, cells, design, fund.state_dependent))
        while waiting and slots > limit and not apart:
            pooled = design.empty_pool() if pooled is None else pooled
            design.pool(waiting.pop(0), pooled)
    units = tuple(map(design.by_cell, waiting))
    return CohortInputs(
        rate, reserve, base, value, units, pooled, tuple(rolls), tuple(floored), tuple(projected)
    )


def _cells(sample: BlockOnTimeline, fund: Fund) -> UnitValues:
    """The cells of the fund's procedure. A second-order rate passes over negative reserves."""
    cells = sample.cells(contribution=sample.alike)
    cells = cells if fund.state_dependent else cells.averaged()
    if not isinstance(fund.dividends, Kappa | FixedRate):
        return cells
    return replace(cells, guaranteed=sample.positive_reserve(fund.state_dependent))


def _require_room(design: UnitEquations, slots: int) -> None:
    tables = 7 + design.maturities.terms * (2 if design.share else 1)
    needed = 8 * tables * slots * len(design.timeline.times)
    if needed > _MOST_BYTES:
        raise ModelError(
            f"a cohort's bonus needs over {_MOST_BYTES / 1e9:g} GB at "
            f"{design.timeline.steps_per_year} steps a year; take fewer steps or fewer policies"
        )


def _roll(
    sample: BlockOnTimeline, cells: UnitValues, design: UnitEquations, by_state: bool
) -> HolderCounts:
    block = sample.block
    states = block.market.chain.states.names[sample.followed] if by_state else ("all",)
    rows, age = block.rows, block.policies.issue_age + block.policies.duration
    policy = np.tile(rows, len(states))[:, None]
    ages, size = (np.tile(of, len(states))[:, None] for of in (age, sample.size))
    names = np.repeat(states, len(rows))[:, None]
    holders = Holders(0 * policy, policy, names, ages, 0.0 * ages, size)
    return HolderCounts(holders, design.in_slots(cells.lives))
