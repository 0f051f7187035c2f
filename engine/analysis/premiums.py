"""Valuation premiums: net, Zillmer and full preliminary term.

Each follows from an equation of value at issue, with the basis's interest running from then.
"""

from dataclasses import replace

import numpy as np

from ultimo.engine.analysis.bases import FIRST_ANNIVERSARY, Bases, Valuation
from ultimo.engine.bases.expenses import total_premium_rule
from ultimo.engine.grid.time_grid import Grid, at_nodes
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import AmountDriver, DriverKind, Policies
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.payment_amounts import total_premiums
from ultimo.engine.solver.thiele import solve_together
from ultimo.engine.valuation.blocks import Block, blocks
from ultimo.engine.valuation.model import Model


def is_replaced(cash_flow: CashFlow) -> bool:
    """Whether a cash flow is the contract's premium, which a net valuation replaces by its own."""
    return cash_flow.category == "premium" and cash_flow.driver.per == "premium"


def in_first_year(grid: Grid) -> Floats:
    """1 for the steps that start in the first policy year and else 0, [step, model point]."""
    return (grid.start < 1 - TOLERANCE).astype(np.float64)


def valuation_premiums(bases: Bases, valuation: Valuation, policies: Policies) -> Floats:
    """The yearly premium valued in the first policy year and after it, [2, policy]."""
    if not valuation.is_net:
        share = valuation.fraction if valuation.premium == "gross" else 0.0
        return np.tile(share * policies.amounts["premium"], (2, 1))
    if valuation.premium == "net_on_premium_basis":
        valuation = Valuation(bases.premium, "net", bonus=bases.premium_bonus)
    basis = valuation.basis
    model = Model(
        bases.product.without_options,
        bases.technical if bases.product.linked_to("reserve") else basis,
        basis,
        bases.steps_per_year or (4 if valuation.bonus.is_reversionary else None),
        extra_dates=(FIRST_ANNIVERSARY,),
        bonus=valuation.bonus.is_reversionary,
    )
    if bases.sums_instalments and not bases.has_sparse_instalments:
        # A premium's error is multiplied by the value of an annuity, hence two steps a year.
        summed = replace(model, steps_per_year=model.steps_per_year or 2, sums_instalments=True)
        model = summed if summed.summed_dates else model
    values = np.zeros((3, 2, len(policies)))
    for block in blocks(model, policies.at_issue()):
        values[..., block.rows] = _values(block, valuation)
    (cost, cost_later), (annuity, annuity_later), (first_year, _) = values
    level = _ratio(cost + _zillmer(valuation, model, policies), annuity)
    if valuation.premium != "preliminary_term":
        return np.tile(level, (2, 1))
    later = _ratio(cost_later, annuity_later)
    first = _ratio(cost - later * (annuity - first_year), first_year)
    return np.where((annuity_later > 0) & (first_year > 0), [first, later], level)


def _values(block: Block, valuation: Valuation) -> Floats:
    """The values of the benefits, of a premium of 1, and of that in the first year alone.

    They are [those three, 2, policy]: for a policy in the first state at issue and a year later,
    both discounted to issue.
    """
    grid, discretised = block.grid, block.market
    nodes = grid.nodes_at(np.array([0.0, 1.0]))
    costs: dict[AmountDriver, list[CashFlow]] = {}
    for cash_flow in map(
        valuation.assumed,
        (*discretised.cash_flows, *valuation.bonus.additions(discretised.cash_flows, grid)),
    ):
        is_valued = (
            cash_flow.category in ("benefit", "premium")
            and cash_flow.driver.kind != DriverKind.BONUS
        )
        if is_valued and not is_replaced(cash_flow):
            costs.setdefault(cash_flow.driver, []).append(cash_flow)
    premiums = [cash_flow for cash_flow in discretised.cash_flows if is_replaced(cash_flow)]
    first = [
        replace(cash_flow, amount=cash_flow.amount * in_first_year(grid)) for cash_flow in premiums
    ]
    sets = [premiums, first, *costs.values()]
    annuity, first_year, *units = (
        at_nodes(reserves.discounted[0], nodes)[:, block.model_points]
        for reserves in solve_together(discretised.chain, discretised.discounts, sets)
    )
    cost = np.zeros((2, len(block.rows)))
    for driver, unit in zip(costs, units, strict=True):
        cost += unit * block.held(driver)
    return np.array([cost, -annuity, -first_year])


def _zillmer(valuation: Valuation, model: Model, policies: Policies) -> Floats:
    """The initial expenses that future premiums repay."""
    benefit, premium = policies.amounts["benefit"], policies.amounts["premium"]
    if valuation.premium != "zillmer" or valuation.zillmer is not None:
        return (valuation.zillmer or 0.0) * benefit
    costs = valuation.basis.expenses
    share = np.full(len(policies), costs.initial_per_premium)
    if costs.initial_per_total_premium:
        rule = total_premium_rule(costs, model.product)
        share += costs.initial_per_total_premium * total_premiums(rule, model.with_terms(policies))
    return np.asarray(costs.initial + share * premium + costs.initial_per_benefit * benefit)


def _ratio(cost: Floats, annuity: Floats) -> Floats:
    """The premium that pays for a ``cost``, or 0 where no premium can fall due."""
    return np.divide(cost, annuity, out=np.zeros_like(cost), where=annuity > 0)
