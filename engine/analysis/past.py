"""Asset shares and retrospective values of a book at the valuation date.

``features.asset_shares`` defines them. They need only each policy's past, so its grid runs from
issue to the valuation date, and is solved once for all the policies of a model point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.analysis import values
from ultimo.engine.analysis.bases import Bases
from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.asset_shares import FEWEST, per_policy
from ultimo.engine.grid.back_to_issue import extend_back, pick
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.distinct import distinct
from ultimo.engine.numerics.simd import SIMD_WIDTH
from ultimo.engine.products.dates import VALUATION, Moment, Window
from ultimo.engine.products.policies import AmountDriver, Policies
from ultimo.engine.solver.cash_flows import CashFlow, with_nodes_apart
from ultimo.engine.solver.kolmogorov import solve_forward
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.table_coverage import gaps

_ELEMENTS = 150_000  # steps times model points that are solved at a time
_END = Moment("end of the past")


def asset_shares(bases: Bases, policies: Policies, reserves: Floats) -> Floats:
    """The shares on the premium basis and on the experience basis, [2, policy].

    ``reserves`` are the technical ones, [state, policy]. A share is NaN for a free policy, where
    the basis's tables do not reach back to issue, and where it leaves hardly any policy in force.
    """
    product, shares = bases.product.without_options, np.full((2, len(policies)), np.nan)
    policies = replace(policies, bonus_units=np.zeros(len(policies)))
    pair = bases.premium, bases.experience
    both = Model(product, *pair, bases.steps_per_year, benefits_paid=bases.benefits_paid)
    is_linked = bool(product.linked_to("reserve"))
    singly = [
        replace(both, technical=bases.technical if is_linked else own, market=own) for own in pair
    ]
    is_known = np.array([has_a_past(model, policies) for model in singly])
    # With one state in force, most policies' pasts are gentle enough for half-yearly steps.
    is_gentle = len(product.live_states) == 1 and not bases.has_sparse_instalments
    trials = (2, 4) if is_gentle and not bases.steps_per_year else (4,)
    rows = np.flatnonzero(is_known.all(axis=0))
    for steps in trials if bases.sums_instalments and not is_linked else ():
        summed = replace(both, steps_per_year=bases.steps_per_year or steps, sums_instalments=True)
        if len(rows) and summed.summed_dates:
            shares[:, rows], growth = _shares(summed, pair, policies.take(rows), reserves[:, rows])
            is_known[:, rows] = growth > _most_growth(policies.duration[rows], steps)
            rows = rows[is_known[:, rows].any(axis=0)]
    for model, own, is_left in zip(singly, shares, is_known, strict=True):
        rows = np.flatnonzero(is_left)
        if is_linked:
            own[rows] = _with_future(model, policies.take(rows), reserves[:, rows])
        elif len(rows):
            (own[rows],), _ = _shares(model, [model.market], policies.take(rows), reserves[:, rows])
    return shares


def _most_growth(durations: Floats, steps: int) -> Floats:
    """The accumulation with interest and survivorship up to which past instalments are summed.

    The error of summing rises with the yearly rate of that growth, and is then magnified by it. So
    a policy with more growth than so many ``steps`` a year can bear gets shorter ones, and in the
    end a node for each instalment.
    """
    return np.minimum(np.exp(0.075 * steps * np.maximum(durations, 0.0)) + 1e-6, 3.0 * steps)


def has_a_past(model: Model, policies: Policies) -> Flags:
    """Which policies have paid all their premiums, and have the model's rates from issue."""
    is_known = policies.free_policy_factor >= 1
    for gap in gaps(model, policies.at_issue()):
        is_known[gap.rows] = False
    return is_known


def _with_future(model: Model, policies: Policies, reserves: Floats) -> Floats:
    """The asset shares of a product that pays out its reserve, which depends on the future."""
    shares = np.empty(len(policies))
    for block in blocks(model, policies, by_amounts=True):
        own = values.asset_shares(block, model.market, reserves[:, None, block.first_rows])
        shares[block.rows] = own[block.start[block.model_points], 0, block.model_points]
    return shares


def _shares(
    model: Model, bases: Sequence[Basis], policies: Policies, reserves: Floats
) -> tuple[Floats, Floats]:
    """The asset shares on some of a model's ``bases``, and what 1 at issue has grown to on each.

    Both are [basis, policy], for a policy that is still in force.
    """
    policies = model.prepare(policies)
    groups = distinct(policies.model_point_columns())
    points = policies.take(groups.first)
    points = replace(points, parameters={**points.parameters, _END.clock: points.duration})
    funds = [_Fund.empty(model, basis, len(points)) for basis in bases]
    # The windows of a model are where the future needs more nodes.
    dates = [replace(d, window=Window(VALUATION, _END)) for d in model.dates if not d.window]
    nodes_a_year = min(sum(1 / date.every for date in dates), 20.0) + 1
    order, first = np.argsort(-points.duration), 0
    while first < len(order):
        nodes = (max(points.duration[order[first]], 0.0) + 1) * nodes_a_year
        own = order[first : first + max(int(_ELEMENTS / nodes / SIMD_WIDTH), 1) * SIMD_WIDTH]
        today = Grid.through(points.take(own), [date for date in model.dates if date.with_eve])
        past = extend_back(today, dates, knots=model.knots, with_future=False)
        for fund, basis in zip(funds, bases, strict=True):
            fund.fill(own, DiscretisedBasis.of(model, basis, past.grid), past.now)
        first += len(own)
    shares, growth = np.empty((2, len(bases), len(policies)))
    own_reserve = pick(reserves, model.start_states(policies.state))
    for k, fund in enumerate(funds):
        p, units = fund.lives[:, groups.group], fund.units[:, groups.group]
        assets = sum(unit * policies.weight(d) for d, unit in zip(fund.drivers, units, strict=True))
        in_force = p.sum(axis=0)
        surplus = per_policy(assets - (p * reserves).sum(axis=0), in_force)
        shares[k] = np.where(in_force > FEWEST, own_reserve + surplus, np.nan)
        growth[k] = fund.accumulation[groups.group] / np.maximum(in_force, FEWEST)
    return shares, growth


@dataclass(frozen=True, eq=False)
class _Fund:
    """What has become, by the valuation date, of a policy issued in the first state.

    ``units`` is its fund for a unit of each of the ``drivers``, [driver, model point]. ``lives``
    has the probabilities of the states, [state, model point], and ``accumulation`` is what 1 at
    issue has grown to with interest.
    """

    drivers: list[AmountDriver]
    units: Floats
    lives: Floats
    accumulation: Floats

    @classmethod
    def empty(cls, model: Model, basis: Basis, size: int) -> "_Fund":
        """Room for so many model points on a basis."""
        drivers = list(dict.fromkeys(payment.driver for payment in model.payments(basis)))
        lives = np.empty((len(model.product.live_states), size))
        return cls(drivers, np.zeros((len(drivers), size)), lives, np.empty(size))

    def fill(self, model_points: Ints, past: DiscretisedBasis, now: Ints) -> None:
        """Fill in model points from their ``past``, whose grid ends at the nodes ``now``."""
        lives = solve_forward(past.chain, np.zeros(len(now), dtype=np.int64))
        has_passed, discount = past.chain.grid.length > 0, past.discounts.nodes
        paid = [
            replace(own, amount=own.amount * has_passed)
            if isinstance(own, CashFlow) and own.timing == Timing.AFTER_VALUE
            else own
            for own in with_nodes_apart(past.flows)
        ]
        outgo = lives.values(paid, [self.drivers.index(own.driver) for own in paid])
        self.units[: len(outgo), model_points] = -outgo / pick(discount, now)
        self.lives[:, model_points] = pick(lives.at_nodes, now)
        self.accumulation[model_points] = discount[0]
