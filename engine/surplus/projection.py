"""Projecting a product's policies to the moments of their cash flows, and to life histories."""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.distinct import distinct
from ultimo.engine.products.policies import Policies
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments, cash_flow_moments
from ultimo.engine.surplus.discrete_chain import discrete_chains
from ultimo.engine.surplus.exit_distribution import ExitDistribution
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.simulated_lives import Histories, HistoryBuilder
from ultimo.engine.valuation.blocks import BLOCK_SIZE, blocks
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True)
class LifeSampling:
    """How many ``paths`` of life histories to draw, and the ``key`` that seeds them."""

    paths: int
    key: tuple[int, ...]


@dataclass(frozen=True)
class ProjectedPolicies:
    """The means and covariances of some policies' cash flows, and any histories drawn.

    ``exits`` is known if all the policies are the same and have one state in force.
    """

    cash: CashFlowMoments
    exits: ExitDistribution | None
    histories: Histories | None


def remaining_term(model: Model, policies: Policies) -> float:
    """The years until the last of the policies ends."""
    remaining = model.with_terms(policies).term - policies.duration
    return float(remaining[policies.count > 0].max(initial=0.0))


def project(
    interest: InterestMoments,
    model: Model,
    policies: Policies,
    sampling: LifeSampling | None = None,
    premium_loading: float = 0.0,
    elements: int = BLOCK_SIZE,
) -> ProjectedPolicies:
    """Project priced policies on the model's market basis, with ``interest`` in place of its own.

    The same ``sampling`` gives the same histories, whatever the ``premium_loading``. ``elements``
    sets the size of the blocks that are solved at once.
    """
    market = replace(model.market, interest=interest.process)
    model = replace(model, market=market, bonus=model.bonus or bool(policies.bonus_units.any()))
    model = model.with_instalments_on_nodes
    lives, scale = _whole_lives(policies)
    cash, exits, builder = CashFlowMoments.nothing(interest), None, None
    if sampling:
        amounts = np.max(np.abs(list(lives.amounts.values())), axis=0)
        random = np.random.default_rng(sampling.key)
        builder = HistoryBuilder(interest, lives.count, amounts * scale, sampling.paths, random)
    for block in blocks(model, lives, elements):
        for chain in discrete_chains(block, scale[block.rows], premium_loading):
            count = lives.count[chain.rows]
            part, reserves = cash_flow_moments(interest, chain, count)
            cash += part
            if builder:
                builder.add(chain, count, reserves)
            if len(lives) == 1 and chain.states == 1:
                exits = ExitDistribution.of(interest, chain, int(count[0]))
    return ProjectedPolicies(cash, exits, builder.result(cash) if builder else None)


def _whole_lives(policies: Policies) -> tuple[Policies, Floats]:
    """Merge identical rows and make their counts whole; give each row's scale of payments too.

    A fraction of a policy becomes one life, whose payments are scaled by that fraction.
    """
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
