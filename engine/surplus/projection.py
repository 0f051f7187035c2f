"""Projecting a product's policies to the moments of their cash flows, and to life histories."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.interest.autoregressive import AutoRegressive
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.distinct import distinct
from ultimo.engine.products.dates import PREMIUM_END, TERM
from ultimo.engine.products.policies import Policies
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments, cash_flow_moments
from ultimo.engine.surplus.chain_table import discrete_chains
from ultimo.engine.surplus.exit_distribution import ExitDistribution
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.pools import Pools
from ultimo.engine.surplus.simulated_lives import Histories, HistoryBuilder, LifeSampling
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model

_STEPS_IN_A_BLOCK, _MOST_ELEMENTS = 120_000, 400_000
"""A block has about so many steps of all its policies, unless its states make that too large."""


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
    elements: int | None = None,
) -> ProjectedPolicies:
    """Project priced policies on the model's market basis, with ``interest`` in place of its own.

    The same ``sampling`` gives the same histories, whatever the ``premium_loading``. ``elements``
    sets the size of the blocks that are solved at once. Fitted interest must have been fitted to
    the market basis's own curve.
    """
    market = model.market
    if isinstance(interest.process, AutoRegressive):
        market = replace(market, interest=interest.process)
    model = replace(model, market=market, bonus=model.bonus or bool(policies.bonus_units.any()))
    # A variance depends on which instalments a life gets, and summed instalments keep only means.
    model = model.with_instalments_on_nodes
    lives, scale = _whole_lives(_with_premium_years(model, policies))
    cash, exits, builder = CashFlowMoments.nothing(interest), None, None
    if sampling:
        pools = Pools.of(model, lives, scale, sampling.paths)
        years = min(math.ceil(remaining_term(model, lives)) + 2, interest.years)
        builder = HistoryBuilder(interest, years, pools, sampling)
    states = StateSpace(model.product.live_states, model.product.options.free_policy)
    elements = elements or min(_STEPS_IN_A_BLOCK * len(states), _MOST_ELEMENTS)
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


def _with_premium_years(model: Model, policies: Policies) -> Policies:
    """Cut the policies' ``premium_years`` to the time after which no premium is due anyway.

    The grid has a premium's dates until then, even if it stops earlier, as at retirement. Nothing
    is cut where anything but the end of the premiums depends on those years.
    """
    payments = [payment for basis in model.bases for payment in model.payments(basis)]
    named = [moment for p in payments for moment in (p.start, p.stop, getattr(p, "at", p.stop))]
    named += [moment for own, _ in model.rates for moment in (own.since, own.until)]
    stops = {payment.stop for payment in payments if PREMIUM_END in payment.moments}
    if not stops or TERM in stops or any(moment.clock == PREMIUM_END.clock for moment in named):
        return policies
    ended = model.with_terms(policies)
    last = np.max([stop.duration(ended) for stop in stops], axis=0)
    years = np.fmin(policies.parameters[PREMIUM_END.clock], np.maximum(last, 0.0))
    return replace(policies, parameters={**policies.parameters, PREMIUM_END.clock: years})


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
