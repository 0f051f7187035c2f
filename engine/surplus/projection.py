"""One pass over a product's policies: their cash flows' moments and, on request, histories."""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import Policies, distinct
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments, cash_of
from ultimo.engine.surplus.discrete_chain import steps_of
from ultimo.engine.surplus.exit_distribution import ExitDistribution
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.simulated_lives import Histories, HistoryBuilder
from ultimo.engine.valuation.blocks import BLOCK_SIZE, blocks
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True)
class LifeSampling:
    """How many ``paths`` to draw, and the numbers that key their random stream."""

    paths: int
    key: tuple[int, ...]


@dataclass(frozen=True)
class Projection:
    """``fates`` are known if all policies are the same and have one state in force."""

    cash: CashFlowMoments
    exits: ExitDistribution | None
    histories: Histories | None


def remaining_term(model: Model, policies: Policies) -> float:
    """The years until the last of the policies ends."""
    remaining = model.with_terms(policies).term - policies.duration
    return float(remaining[policies.count > 0].max(initial=0.0))


def project(
    outlook: InterestMoments,
    model: Model,
    policies: Policies,
    draw: LifeSampling | None = None,
    loading: float = 0.0,
    cells: int = BLOCK_SIZE,
) -> Projection:
    """Follow priced policies on the model's market basis, with the outlook's interest.

    The same ``draw`` gives the same histories, whatever the premium ``loading``.
    """
    market = replace(model.market, interest=outlook.interest)
    model = replace(model, market=market, bonus=model.bonus or bool(policies.bonus_units.any()))
    lives, scale = _whole_lives(policies)
    cash, exits, builder = CashFlowMoments.nothing(outlook), None, None
    if draw:
        amounts = np.max(np.abs(list(lives.amounts.values())), axis=0)
        random = np.random.default_rng(draw.key)
        builder = HistoryBuilder(outlook, lives.count, amounts * scale, draw.paths, random)
    for block in blocks(model, lives, cells):
        for steps in steps_of(block, scale[block.rows], loading):
            count = lives.count[steps.rows]
            own, reserves = cash_of(outlook, steps, count)
            cash += own
            if builder:
                builder.add(steps, count, reserves)
            if len(lives) == 1 and steps.states == 1:
                exits = ExitDistribution.of(outlook, steps, int(count[0]))
    return Projection(cash, exits, builder.result(cash) if builder else None)


def _whole_lives(policies: Policies) -> tuple[Policies, Floats]:
    """Identical rows merged, with whole counts: a fraction is one life with that share of all."""
    whole = np.floor(policies.count + 1e-9)
    fraction = np.where(policies.count - whole > 1e-9, policies.count - whole, 0.0)
    rows = np.r_[np.flatnonzero(whole), np.flatnonzero(fraction)]
    count = np.r_[whole[whole > 0], np.ones(np.count_nonzero(fraction))]
    scale = np.r_[np.ones(np.count_nonzero(whole)), fraction[fraction > 0]]
    lives = policies.take(rows)
    if not len(lives):
        return lives, scale
    amounts = [*lives.amounts.values(), lives.free_policy_factor, lives.bonus_units, scale]
    groups = distinct([*lives.model_point_columns(), *amounts])
    merged = np.bincount(groups.group, count).astype(np.float64)
    return replace(lives.take(groups.first), count=merged), scale[groups.first]
