"""What a cohort brings to its fund's projection, worked out before any scenario is run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bonus import vintages
from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.bonus.dated_payments import mean_correction
from ultimo.engine.bonus.floored_units import ContributionInterest, FlooredUnits, project_floored
from ultimo.engine.bonus.fund_tables import AccountColumn, FlooredSum
from ultimo.engine.bonus.guaranteed_payments import guaranteed_values, reserve_and_base
from ultimo.engine.bonus.rules import Contribution, Fund, Holders
from ultimo.engine.bonus.surrender_terms import SurrenderSum, surrender_sums
from ultimo.engine.bonus.unit_equations import UnitEquations, UnitTables
from ultimo.engine.bonus.unit_values import UnitValues
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.simd import SIMD_WIDTH
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios.prices import Scenarios
from ultimo.engine.valuation.blocks import blocks_of
from ultimo.engine.valuation.grouping import ModelPoints
from ultimo.engine.valuation.model import Model
from ultimo.vocabulary import CATEGORIES

SUMS = ("reserve", "base", "values", "claims", "dated", "surrender")
"""The fields of ``CohortInputs`` that are sums over the policies."""

_MOST_BYTES = 1e9
_FLOORED_AT_ONCE = 5e6  # numbers in the tables that wait to be projected together


@dataclass(frozen=True, eq=False)
class HolderCounts:
    """The holders of each account, for a dividend rule that is written in Python.

    ``holders`` describes them at time 0, except that its ``unit_reserve`` is the number of the
    account's units in one bonus unit. ``lives`` is their expected number, and ``lags`` the
    ``UnitValues.lag`` of a unit; both are [node, account].
    """

    holders: Holders
    lives: Floats
    lags: Floats


@dataclass(frozen=True, eq=False)
class CohortInputs:
    """A cohort's guaranteed payments and the equations of its new bonus units.

    The first seven fields have the node as their last axis, and the amounts are discounted on
    today's curve. They are the technical force of interest, the technical ``reserve``, the reserve
    that earns dividends (``base``), and the market ``values`` by category. ``claims`` is the value
    of the benefits that earn terminal bonus. ``dated`` has the lags and the cash of the units that
    a growth of 1 buys, and ``surrender`` the rows of ``SurrenderSum``.

    Groups of policies keep their own accounts in ``units``, or are ``pooled`` by vintage. Those
    whose contribution can be a loss are ``floored``, or have been ``projected`` already to their
    sums, [node, FlooredSum, scenario]. Pools and sums stop when their policies have ended.
    """

    technical_rate: Floats
    reserve: Floats
    base: Floats
    values: Floats
    claims: Floats
    dated: Floats
    surrender: Floats
    units: tuple[UnitTables, ...] = ()
    pooled: Floats | None = None
    holder_counts: tuple[HolderCounts, ...] = ()
    floored: tuple[FlooredUnits, ...] = ()
    projected: tuple[Floats, ...] = ()

    @property
    def value(self) -> Floats:
        """The market value of the guaranteed payments from each node on."""
        return np.asarray(self.values.sum(axis=0))

    @classmethod
    def total(cls, parts: Sequence["CohortInputs"]) -> "CohortInputs":
        """Add up the inputs of a cohort's batches."""
        pools = [part.pooled for part in parts if part.pooled is not None]
        return cls(
            parts[0].technical_rate,
            **{name: np.sum([getattr(part, name) for part in parts], axis=0) for name in SUMS},
            units=tuple(units for part in parts for units in part.units),
            pooled=vintages.total(pools) if pools else None,
            holder_counts=tuple(counts for part in parts for counts in part.holder_counts),
            floored=tuple(floored for part in parts for floored in part.floored),
            projected=tuple(sums for part in parts for sums in part.projected),
        )


def cohort_inputs_of(
    model: Model,
    policies: Policies,
    fund: Fund,
    equations: UnitEquations,
    most_accounts: int | None = None,
    scenarios: Scenarios | None = None,
) -> CohortInputs:
    """Solve the policies, whose premiums must be known, on the fund's timeline.

    Groups of policies are pooled by vintage once they need more than ``most_accounts``: by default,
    once that is quicker. Floored groups cannot be pooled, so they are projected through the
    ``scenarios``, if given, once their tables are larger than their sums. Either changes results by
    rounding error only.
    """
    with_profit = any(payment.bonus for payment in model.product.payments)
    timeline = equations.timeline
    model, apart = timeline.refine(replace(model, bonus=with_profit)), callable(fund.dividends)
    limit = _most_accounts(equations) if most_accounts is None else most_accounts
    reserve, base = np.zeros((2, len(timeline.times)))
    values, dated, surrender = (
        np.zeros((rows, len(reserve))) for rows in (len(CATEGORIES), 2, len(SurrenderSum))
    )
    rate, interest = timeline.force(model.technical.interest), None
    if isinstance(fund.dividends, Contribution) and equations.share and with_profit:
        interest = ContributionInterest(fund.dividends, rate, timeline.force(model.market.interest))
    waiting: list[UnitValues] = []
    floored: list[FlooredUnits] = []
    projected: Floats | None = None
    pooled: Floats | None = None
    holder_counts, accounts, alike = [], 0, interest is not None
    for block in blocks_of(model, ModelPoints.of(model, policies, by_amounts=alike)):
        sampled = BlockOnTimeline(block, timeline, apart and with_profit, alike)
        nodes, has_base = len(sampled.times), with_profit and fund.has_one_rate
        total, positive = reserve_and_base(sampled, fund.state_dependent, has_base)
        reserve[:nodes] += total
        values[:, :nodes] += guaranteed_values(sampled)
        if not with_profit:
            continue
        unit_values = unit_values_for(sampled, fund, positive)
        base[:nodes] += np.einsum("sng,sng->n", unit_values.purchase, unit_values.reserve)
        if has_base and unit_values.lag.size:
            for row, own in zip(dated, (unit_values.lag, unit_values.cash), strict=True):
                row[:nodes] += np.einsum("sng,sng->n", unit_values.purchase, own)
        if fund.surrender:
            surrender[:, :nodes] += surrender_sums(sampled)
        if interest and (losing := interest.can_lose(unit_values, sampled.span)).any():
            floored.append(
                FlooredUnits.of(unit_values.only(losing), sampled.span[:, losing], equations)
            )
            if scenarios is not None and _outweigh(floored, scenarios, _FLOORED_AT_ONCE):
                projected = project_floored(floored, interest, equations, scenarios, projected)
                floored = []
            if losing.all():
                continue
            unit_values = unit_values.only(~losing)
        waiting.append(unit_values)
        accounts += unit_values.reserve[:, 0].size
        if apart or accounts <= limit:
            _require_room(equations, _bytes_for(equations, accounts))
        else:
            _require_room(equations, _bytes_of_pool(equations))
        if apart:
            holder_counts.append(
                _holder_counts(sampled, unit_values, equations, fund.state_dependent)
            )
        while waiting and accounts > limit and not apart:
            pooled = np.empty((0, SIMD_WIDTH)) if pooled is None else pooled
            pooled = equations.pool(waiting.pop(0), pooled)
    if interest and scenarios is not None and _outweigh(floored, scenarios):
        projected, floored = project_floored(floored, interest, equations, scenarios, projected), []
    units = tuple(map(equations.by_group, waiting))
    return CohortInputs(
        rate,
        reserve,
        base,
        values,
        values[CATEGORIES.index("benefit")] * with_profit,
        dated,
        surrender,
        units,
        pooled,
        tuple(holder_counts),
        tuple(floored),
        () if projected is None else (projected,),
    )


def unit_values_for(sampled: BlockOnTimeline, fund: Fund, base: Floats) -> UnitValues:
    """Give the unit values for the fund's procedure, state-dependent or not.

    Under one second-order rate, policies earn on the ``base`` of ``reserve_and_base``. Under other
    rules they earn on their reserve of either sign: a rule from Python on its mean over each step,
    and the contribution principle as it stands, since that books its surplus from node to node.
    """
    is_contribution = isinstance(fund.dividends, Contribution)
    if not fund.has_one_rate:
        base = sampled.guaranteed_reserve
    if callable(fund.dividends):
        base = base + mean_correction(sampled)
    found = UnitValues.of(
        sampled, base, with_contribution=sampled.alike, with_lags=not is_contribution
    )
    return found if fund.state_dependent else found.averaged()


def _outweigh(floored: Sequence[FlooredUnits], scenarios: Scenarios, least: float = 0) -> bool:
    """Tell whether floored units have more numbers than their sums would, and than ``least``."""
    sums = max((len(part.live) for part in floored), default=0) * len(FlooredSum) * len(scenarios)
    return sum(part.size for part in floored) > max(sums, least)


def _bytes_for(equations: UnitEquations, accounts: int) -> int:
    """Give the size of the tables of so many accounts."""
    tables = len(AccountColumn) + equations.maturities.terms * (2 if equations.share else 1)
    return 8 * tables * accounts * len(equations.timeline.times)


def _bytes_of_pool(equations: UnitEquations) -> int:
    """Give the size of a pool that lasts for the whole timeline."""
    return 8 * SIMD_WIDTH * int(equations.valued_vintages.starts[-1])


def _most_accounts(equations: UnitEquations) -> int:
    """Count the accounts that take as long to project as a pool, or as much room as a large one."""
    is_large = _bytes_of_pool(equations) > _MOST_BYTES / 10
    return len(equations.vintages) // (2 if is_large else 8)


def _require_room(equations: UnitEquations, needed: int) -> None:
    """Refuse a cohort whose tables need so many bytes that they would not fit in memory."""
    if needed > _MOST_BYTES:
        raise ModelError(
            f"a cohort's bonus needs over {_MOST_BYTES / 1e9:g} GB at "
            f"{equations.timeline.steps_per_year} steps a year; take fewer steps or fewer policies"
        )


def _holder_counts(
    sampled: BlockOnTimeline, unit_values: UnitValues, equations: UnitEquations, by_state: bool
) -> HolderCounts:
    """Describe the holders of a block in which each policy is a group of its own."""
    block = sampled.block
    states = block.market.chain.states.names[sampled.unit_states] if by_state else ("all",)
    rows, age = block.rows, block.policies.issue_age + block.policies.duration
    policy = np.tile(rows, len(states))[:, None]
    ages, size = (np.tile(of, len(states))[:, None] for of in (age, sampled.size))
    names = np.repeat(states, len(rows))[:, None]
    holders = Holders(0 * policy, policy, names, ages, 0.0 * ages, size)
    lags = unit_values.lag if unit_values.lag.size else np.zeros_like(unit_values.cash)
    return HolderCounts(holders, *map(equations.by_account, (unit_values.lives, lags)))
