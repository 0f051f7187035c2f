"""Figures derived from reserves: sums at risk, premium splits, asset shares, surrender values.

Dhaene, *Policy values*, sections 7.2.3, 7.2.5 and 7.5. All are for one policy of each model point.
"""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from ultimo.engine.analysis.sums_at_risk import by_event, rates_of
from ultimo.engine.analysis.valuation_reserve import ValuationReserve
from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.asset_shares import FEWEST, per_policy
from ultimo.engine.features.free_policy_factor import free_policy_factor
from ultimo.engine.features.options import options_until
from ultimo.engine.features.surrender_values import SIZE, SurrenderValues
from ultimo.engine.grid.back_to_issue import extend_back, pick
from ultimo.engine.grid.time_grid import GAUSS, Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import DriverKind
from ultimo.engine.solver.cash_flows import CashFlow, timing_weights
from ultimo.engine.solver.markov_chain import EXIT
from ultimo.engine.valuation.blocks import Block

_T = TypeVar("_T", float, Floats)


@dataclass(frozen=True)
class PremiumSplit(Generic[_T]):
    """Where a period's premiums go, valued at its start for a policy that stays in its state.

    ``premiums`` = ``expenses`` + ``savings`` + ``risk``. Savings build up the reserve and pay the
    benefits of staying; the risk premium pays for the sums at risk.
    """

    premiums: _T
    expenses: _T
    savings: _T
    risk: _T


def within_step(amount: Floats, share: float) -> Floats:
    """An amount at a ``share`` of each step (0 its start, 1 its end), [step, model point].

    One that is given at the Gauss points is extrapolated linearly; any other is constant in a step.
    """
    if amount.ndim == 2:
        return amount
    weight: float = (share - GAUSS[0]) / (GAUSS[1] - GAUSS[0])
    return np.asarray(amount[0] + weight * (amount[-1] - amount[0]))


def node_at(grid: Grid, time: float) -> Ints:
    """Each model point's node at a time from the valuation date, or at its term if earlier."""
    return np.asarray(((grid.time < time - TOLERANCE) & (grid.length > 0)).sum(axis=0))


def technical_reserves(block: Block) -> Floats:
    """The technical reserve at the valuation date, [model point]."""
    model_points, total = np.arange(len(block.start)), np.zeros(len(block.start))
    for driver, reserves in block.technical_reserves.items():
        unit = reserves.discounted[block.start, 0, model_points]
        total += unit * block.grid.policies.weight(driver)
    return total


def opening_assets(block: Block) -> Floats:
    """The assets at the valuation date: 0 for a new policy, and else its technical reserve."""
    return np.where(block.grid.policies.duration > TOLERANCE, technical_reserves(block), 0.0)


def sums_at_risk(
    valuation_reserve: ValuationReserve,
    target: str | None = None,
    side: str = "at",
    steps: int | None = None,
) -> Floats:
    """The sum on death or on entering ``target``, with expenses, plus the rise in the reserve.

    It is [state, step, model point] at the nodes, and NaN in a state without that transition. On
    the side ``before``, the sum is that of the step that ends at the node. Only the first so many
    ``steps`` are given, or else all.
    """
    values = getattr(valuation_reserve.values, side)[:, :steps]
    sums = by_event(valuation_reserve.cash_flows())
    out: Floats = np.full_like(values, np.nan)
    rates = list(rates_of(valuation_reserve.discretised.chain))
    for edge, timing, _ in reversed(rates):  # of several from one state, the first counts
        is_meant = edge.transition.is_death if target is None else edge.transition.target == target
        if is_meant and (timing == Timing.WITHIN_STEP or edge.intensity is None):
            paid = np.zeros_like(values[0])
            for cash_flow in sums.get((edge.transition, edge.source, timing), ()):
                paid += within_step(cash_flow.amount[..., :steps, :], float(side == "before"))
            paid = np.roll(paid, 1, axis=0) if side == "before" else paid
            arrival = 0.0 if edge.target == EXIT else values[edge.target]
            out[edge.source] = paid + arrival - values[edge.source]
    return out


def split_premiums(
    valuation_reserve: ValuationReserve, first: Ints, last: Ints
) -> PremiumSplit[Floats]:
    """Split the premiums from each model point's node ``first`` to its node ``last``.

    The parts are [state, model point], valued at the node ``first``.
    """
    discretised, grid = valuation_reserve.discretised, valuation_reserve.block.grid
    steps = slice(int(last.max()) + 1)  # later ones have no weight
    head = replace(grid, start=grid.start[steps], end=grid.end[steps], open=grid.open[steps])
    weights, discount = timing_weights(head, first, last), discretised.discounts.nodes
    reserve = valuation_reserve.today.at[:, steps] * discount[steps]
    savings = pick(reserve, last) - pick(reserve, first)
    premiums, expenses = np.zeros_like(savings), np.zeros_like(savings)
    for cash_flow in (cash_flow for cash_flow in discretised.cash_flows if cash_flow.edge is None):
        value = cash_flow.amount[..., steps, :] * cash_flow.discount[..., steps, :]
        value = (value * weights[cash_flow.timing]).reshape(-1, len(first)).sum(axis=0)
        if cash_flow.category == "premium":
            premiums[cash_flow.state] -= value
        elif _goes_with_benefits(cash_flow):
            savings[cash_flow.state] += value
        else:
            expenses[cash_flow.state] += value
    parts = (premiums, expenses, savings, premiums - expenses - savings)
    return PremiumSplit(*(part / pick(discount, first) for part in parts))


def _goes_with_benefits(cash_flow: CashFlow) -> bool:
    """Whether a payment in a state is a benefit, or the expense of paying one."""
    if cash_flow.summed and cash_flow.payment:
        return cash_flow.payment.on_benefit_side
    return cash_flow.category == "benefit" or cash_flow.ends_period


def reserves_as_issued(block: Block, steps: int | None = None) -> Floats:
    """The technical reserves at the nodes, [state, step, model point], of the policy as issued.

    That is without bonus units, and as if it had not been made paid-up. Only the first so many
    ``steps`` are given, or else all.
    """
    policies = replace(block.grid.policies, free_policy_factor=np.ones(len(block.grid.policies)))
    total = np.zeros((len(block.technical.chain.states), *block.grid.start[:steps].shape))
    for driver, reserves in block.technical_reserves.items():
        if driver.kind != DriverKind.BONUS:
            unit = reserves.discounted[:, :steps] / reserves.discounts.nodes[:steps]
            total += unit * policies.weight(driver)
    return total


def asset_shares(block: Block, basis: Basis, reserves: Floats) -> Floats:
    """The asset shares on a basis, as ``features.asset_shares`` defines them, given ``reserves``.

    Both are [state, step, model point]; a single step stands for the valuation date alone. A share
    is NaN where hardly any policy is left on the basis.
    """
    model, steps = block.model, reserves.shape[1]
    with_future = steps > 1 or bool(model.product.linked_to("reserve"))
    extended = extend_back(block.grid, model.dates, knots=model.knots, with_future=with_future)
    fund = block.on(extended.grid).fund(basis)
    lives = fund.lives()
    p, assets = (
        extended.ahead(lives.at_nodes)[:, :steps],
        extended.ahead(fund.at_nodes(lives))[:steps],
    )
    surplus = per_policy(assets - (p * reserves).sum(axis=0), p.sum(axis=0))
    return np.where(p.sum(axis=0) > FEWEST, reserves + surplus, np.nan)


def surrender_values(block: Block, surplus: Floats) -> Floats:
    """The surrender value at each node, [step, model point]; NaN where there is no surrender.

    ``surplus`` is the asset share less the reserve, in the first state, for as many steps as are
    wanted.
    """
    product, policies = block.model.product, block.grid.policies
    amounts = {**policies.amounts, str(SIZE.per): np.ones(len(policies))}
    grid = replace(block.grid.head(len(surplus)), policies=replace(policies, amounts=amounts))
    terms = SurrenderValues(product, grid, block.technical_reserves, {Timing.AFTER_VALUE: surplus})
    total = np.zeros_like(grid.start)
    parts = terms.parts(Timing.AFTER_VALUE)
    for driver, value in terms.while_paying(Timing.AFTER_VALUE, parts).items():
        total += value * grid.policies.weight(driver)
    until = options_until(product).duration(grid.policies)
    return np.where((grid.start > -TOLERANCE) & (grid.start < until - TOLERANCE), total, np.nan)


def paid_up_factors(block: Block, steps: int | None = None) -> Floats:
    """The share of its original benefits that a policy keeps if it is made paid-up at a node.

    It is [step, model point], and NaN where a benefit is the greater of two sums, as those do not
    fall in proportion. Only the first so many ``steps`` are given, or else all.
    """
    grid = block.grid.head(steps or len(block.grid.start))
    if not block.model.product.is_linear:
        return np.full_like(grid.start, np.nan)
    terms = (block.model.product, grid, block.technical_reserves, Timing.AFTER_VALUE)
    return free_policy_factor(*terms) * block.grid.policies.free_policy_factor
