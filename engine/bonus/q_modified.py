"""The Q-modified probabilities of one contract along a given second-order rate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.bonus.timeline import Timeline, years_to_run
from ultimo.engine.bonus.unit_values import UnitValues
from ultimo.engine.contract import Contract
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True)
class BonusUnits:
    """By state j, P(Z(t) = j) and E[Q(t) 1(Z(t) = j)] at each whole year's ``time``.

    Z is the policy's state, and Q the number of bonus units bought since the valuation date. The
    states are the product's live ones and, with conversion, their copies ``free <state>``. Both
    values are 0 from the end of the contract.
    """

    time: Floats
    probabilities: dict[str, Floats]
    q_modified: dict[str, Floats]


def q_modified_probabilities(
    contract: Contract,
    technical: Basis,
    market: Basis,
    second_order_rate: float | Callable[[Floats], Floats],
    *,
    steps_per_year: int = 24,
) -> BonusUnits:
    """Ahmad, Buchardt and Furrer, theorem 3.3, for the dividends of example 2.7.

    The dividend is the technical reserve times the excess, of either sign, of the second-order
    force of interest over the technical one. That force is a number or a function of times.
    """
    if not any(payment.bonus for payment in contract.product.payments):
        raise ModelError("the product has no benefit that bonus can buy")
    model = Model(contract.product, technical, market, contract.steps_per_year, bonus=True)
    policies = contract.priced(technical).as_policies()
    timeline = Timeline(years_to_run(model, policies), steps_per_year)
    sampled = BlockOnTimeline(next(blocks(timeline.refine(model), policies)), timeline, apart=True)
    unit_values, times = UnitValues.of(sampled, sampled.guaranteed_reserve), timeline.times
    rate = second_order_rate(times) if callable(second_order_rate) else second_order_rate
    growth = np.expm1((rate - timeline.force(technical.interest)) * timeline.weight)
    purchase = unit_values.purchase[..., 0] / sampled.size[0]
    units, lives = np.zeros((2, len(purchase), len(times)))
    lives[:, : len(sampled.times)] = unit_values.lives[..., 0]
    for n in range(len(sampled.times) - 1):
        bought = units[:, n] + growth[n] * (units[:, n] + purchase[:, n])
        units[:, n + 1] = bought @ unit_values.transitions[:, :, n, 0]
    names = sampled.block.market.chain.states.names[sampled.unit_states]
    return BonusUnits(
        times[timeline.is_year],
        dict(zip(names, lives[:, timeline.is_year], strict=True)),
        dict(zip(names, units[:, timeline.is_year], strict=True)),
    )
