"""The expected profit in future premiums: Article 260 of Delegated Regulation (EU) 2015/35."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ultimo.engine.capital.position import Position
from ultimo.engine.features.free_policy_factor import free_policy_factor
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.policy_values import value_policies
from ultimo.vocabulary import Category


def future_profit(
    position: Position, units: Mapping[tuple[Category, AmountDriver], Floats]
) -> Floats:
    """The expected profit in the future premiums of one policy of each model point.

    It is the best estimate of the policy made paid-up today, on its technical basis and without a
    penalty, less the ordinary one. ``units`` are the values of a unit of each driver.
    """
    block, policies, states = position.block, position.grid.policies, position.chain.states
    income = sum(
        value * policies.weight(driver)
        for (category, driver), value in units.items()
        if category == "premium" and driver.kind == DriverKind.STOPS
    )
    pays = (np.asarray(income) != 0) & (block.start == 0)
    if not pays.any():
        return np.zeros(len(policies))
    if block.model.product.account:  # it keeps its account and its cover, and pays no more
        amounts = {**policies.amounts, "premium": np.zeros(len(policies))}
        stopped = replace(policies, amounts=amounts, count=np.ones(len(policies)))
        value = value_policies(block.model, stopped).market_value
        return np.where(pays, value - position.at_start(position.values), 0.0)
    factor = _paid_up_factor(block)
    paid_up = replace(policies, free_policy_factor=factor, count=np.ones(len(policies)))
    if states.converts:
        free, weighted = position.values[[states.free.first, states.weighted.first], 0]
        value = free + factor * weighted
    elif block.model.is_linear:
        value = np.sum([unit * paid_up.weight(key[1]) for key, unit in units.items()], axis=0)
    else:
        value = value_policies(block.model, paid_up).market_value
    return np.where(pays, value - position.at_start(position.values), 0.0)


def _paid_up_factor(block: Block) -> Floats:
    """The share of its benefits that each model point keeps if it is made paid-up today."""
    product, now = block.model.product, block.grid.head(1)
    factor = free_policy_factor(product, now, block.technical_reserves, Timing.AFTER_VALUE)[0]
    return np.asarray(np.clip(factor, 0.0, np.nextafter(1.0, 0.0)))
