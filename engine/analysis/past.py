"""Asset shares and retrospective values of a book at the valuation date.

``features.asset_shares`` defines them. They need only each policy's past, so its grid runs from
issue to the valuation date, and is solved once for all the policies of a model point.
"""

from dataclasses import replace

import numpy as np

from ultimo.engine.analysis import values
from ultimo.engine.analysis.bases import Bases
from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.asset_shares import FEWEST, per_policy
from ultimo.engine.grid.back_to_issue import extend_back, pick
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.distinct import distinct
from ultimo.engine.numerics.simd import SIMD_WIDTH
from ultimo.engine.products.dates import VALUATION, Moment, Window
from ultimo.engine.products.policies import AmountDriver, Policies
from ultimo.engine.solver.kolmogorov import solve_forward
from ultimo.engine.valuation.blocks import BLOCK_SIZE, blocks
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.table_coverage import gaps

MOST_GROWTH = 8.0
"""The accumulation with interest and survivorship up to which past instalments are summed.

An error of the early years grows by this factor, so a policy with more gets a node for each.
"""

_END = Moment("end of the past")


def asset_shares(bases: Bases, basis: Basis, policies: Policies, reserves: Floats) -> Floats:
    """The asset shares on a basis, given the technical ``reserves``, [state, policy].

    They are NaN for a free policy, where the basis's tables do not reach back to issue, and where
    it leaves hardly any policy in force.
    """
    product = bases.product.without_options
    is_linked = bool(product.linked_to("reserve"))
    model = Model(
        product,
        bases.technical if is_linked else basis,
        basis,
        bases.steps_per_year,
        benefits_paid=bases.benefits_paid,
    )
    is_known = policies.free_policy_factor >= 1
    for gap in gaps(model, policies.at_issue()):
        is_known[gap.rows] = False
    rows, shares = np.flatnonzero(is_known), np.full(len(policies), np.nan)
    policies = replace(policies, bonus_units=np.zeros(len(policies)))
    if is_linked:
        shares[rows] = _with_future(model, policies.take(rows), reserves[:, rows])
        return shares
    summed = replace(model, steps_per_year=bases.steps_per_year or 4, sums_instalments=True)
    if bases.sums_instalments and summed.summed_dates:
        shares[rows], growth = _from_the_past(summed, policies.take(rows), reserves[:, rows])
        rows = rows[growth > MOST_GROWTH]
    if len(rows):
        shares[rows], _ = _from_the_past(model, policies.take(rows), reserves[:, rows])
    return shares


def _with_future(model: Model, policies: Policies, reserves: Floats) -> Floats:
    """The asset shares of a product that pays out its reserve, which depends on the future."""
    shares = np.empty(len(policies))
    for block in blocks(model, policies, by_amounts=True):
        own = values.asset_shares(block, model.market, reserves[:, None, block.first_rows])
        shares[block.rows] = own[block.start[block.model_points], 0, block.model_points]
    return shares


def _from_the_past(model: Model, policies: Policies, reserves: Floats) -> tuple[Floats, Floats]:
    """The asset shares, and what 1 at issue has grown to for each policy that is still in force."""
    policies = model.prepare(policies)
    groups = distinct(policies.model_point_columns())
    points, payments = policies.take(groups.first), model.payments(model.market)
    drivers = list(dict.fromkeys(payment.driver for payment in payments))
    funds, p = np.empty((len(drivers), len(points))), np.empty((len(reserves), len(points)))
    accumulation, order, first = np.empty(len(points)), np.argsort(-points.duration), 0
    nodes_a_year = 1 + sum(1 / date.every for date in model.dates if not date.window)
    while first < len(order):
        nodes = (max(points.duration[order[first]], 0.0) + 1) * nodes_a_year * len(reserves)
        own = order[first : first + max(int(BLOCK_SIZE / nodes / SIMD_WIDTH), 1) * SIMD_WIDTH]
        funds[:, own], p[:, own], accumulation[own] = _accumulate(model, points.take(own), drivers)
        first += len(own)
    fund, p = np.zeros(len(policies)), p[:, groups.group]
    for driver, unit in zip(drivers, funds, strict=True):
        fund += unit[groups.group] * policies.weight(driver)
    in_force, own = p.sum(axis=0), model.start_states(policies.state)
    surplus = per_policy(fund - (p * reserves).sum(axis=0), in_force)
    shares = np.where(in_force > FEWEST, pick(reserves, own) + surplus, np.nan)
    return shares, accumulation[groups.group] / np.maximum(in_force, FEWEST)


def _accumulate(
    model: Model, points: Policies, drivers: list[AmountDriver]
) -> tuple[Floats, Floats, Floats]:
    """Follow model points from issue, in the first state, to the valuation date.

    The results are the fund of a unit of each driver, [driver, model point], the probabilities of
    the states, [state, model point], and what 1 at issue has grown to with interest.
    """
    points = replace(points, parameters={**points.parameters, _END.clock: points.duration})
    # The windows of a model are where the future needs more nodes.
    dates = [replace(d, window=Window(VALUATION, _END)) for d in model.dates if not d.window]
    today = Grid.through(points, [date for date in model.dates if date.with_eve])
    past = extend_back(today, dates, knots=model.knots, with_future=False)
    basis, has_passed = DiscretisedBasis.of(model, model.market, past.grid), past.grid.length > 0
    lives = solve_forward(basis.chain, np.zeros(len(points), dtype=np.int64))
    paid = [
        replace(own, amount=own.amount * has_passed) if own.timing == Timing.AFTER_VALUE else own
        for own in basis.cash_flows
    ]
    funds, discount = np.zeros((len(drivers), len(points))), basis.discounts.nodes
    outgo = lives.values(paid, [drivers.index(own.driver) for own in paid])
    funds[: len(outgo)] = -outgo / pick(discount, past.now)
    return funds, pick(lives.at_nodes, past.now), discount[0]
