"""The value of policies with an account, split into the unit part and the non-unit parts.

If the account earns the forward rates, all that it pays out or is charged is worth just what it
holds today and is still to receive. So the market value is the account, less the charges, plus the
expenses and whatever benefits pay beyond the account. The parts are worked out here from the
account's recursion, apart from the market value, which comes from the policy's cash flows.
"""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.accounts.weights import Weights, weights_of
from ultimo.engine.features.account_payments import ProjectedAccount
from ultimo.engine.grid.time_grid import at_nodes
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.policies import Policies
from ultimo.engine.solver.kolmogorov import solve_forward
from ultimo.engine.valuation.blocks import Block, blocks
from ultimo.engine.valuation.model import Model

CHARGES = ("premium_loads", "fund_fees", "policy_fees", "cost_of_insurance")
"""What is taken from the premiums and the account at the start of a period."""

INCOME = (*CHARGES, "surrender_charges")
OUTGO = ("death_guarantee", "maturity_guarantee", "other_outgo")


@dataclass(frozen=True)
class AccountParts:
    """The parts of some policies' market values, with ``count`` included.

    ``account`` is the unit part, and ``present_values`` has those named in ``INCOME`` and
    ``OUTGO``, each positive. ``runs_out`` is the time, in years from the valuation date, of the
    first charges that the account cannot pay, or NaN. These are all by policy. ``means`` has the
    policies' expected ``account`` at each reporting time, and their ``CHARGES`` in the period that
    begins then.
    """

    account: Floats
    present_values: dict[str, Floats]
    runs_out: Floats
    means: dict[str, Floats]


def account_parts(model: Model, policies: Policies) -> AccountParts:
    """Split the market value of policies whose product has an account."""
    values = {name: np.zeros(len(policies)) for name in (*INCOME, *OUTGO)}
    account, runs_out = np.zeros((2, len(policies)))
    horizon = (model.with_terms(policies).term - policies.duration).max(initial=0.0)
    times = np.arange(int((horizon + TOLERANCE) * model.periods_per_year) + 1)
    means = {name: np.zeros(len(times)) for name in ("account", *CHARGES)}
    for block in blocks(model, policies):
        projected, weights = weighted_account(block)
        count, columns = block.policies.count, block.model_points
        for name, value in present_values(projected, weights).items():
            values[name][block.rows] = value[columns] * count
        account[block.rows] = projected.opening[columns] * count
        is_short = projected.path.unpaid > 0
        first = np.where(is_short, projected.periods.times[:-1], np.inf).min(axis=0)
        runs_out[block.rows] = np.where(is_short.any(axis=0), first, np.nan)[columns]
        _add_means(means, block, projected, weights)
    return AccountParts(account, values, runs_out, means)


def weighted_account(block: Block) -> tuple[ProjectedAccount, Weights]:
    """A block's account on the market basis, and the weights of its periods."""
    projected = block.market.account
    assert projected
    is_same = projected.chain is block.market.chain
    lives = block.probabilities if is_same else solve_forward(projected.chain, block.start)
    return projected, weights_of(projected, lives, block.market.cash_flows)


def present_values(projected: ProjectedAccount, weights: Weights) -> dict[str, Floats]:
    """The present values in ``INCOME`` and ``OUTGO``, for one policy of each model point."""
    lasts, leavers, closing = projected.lasts, projected.of_leavers, projected.path.closing[-1]
    amounts = {name: weights.charge * own for name, own in _charges(projected).items()}
    amounts["surrender_charges"] = weights.forfeit * leavers
    amounts["death_guarantee"] = weights.death * (projected.on_death - leavers)
    amounts["other_outgo"] = weights.outgo
    values = {name: (own * lasts).sum(axis=0) for name, own in amounts.items()}
    values["surrender_charges"] += weights.at_once
    benefit = weights.maturity * np.maximum(weights.share * closing, weights.guarantee)
    values["maturity_guarantee"] = (benefit - weights.at_term * closing) * lasts[-1]
    return values


def _charges(projected: ProjectedAccount) -> dict[str, Floats]:
    """The ``CHARGES`` of a policy in force, [period, model point]."""
    path = projected.path
    amounts = projected.terms.load, path.fund_fee, path.policy_fee, path.cost_of_insurance
    return dict(zip(CHARGES, amounts, strict=True))


def _add_means(
    means: dict[str, Floats], block: Block, projected: ProjectedAccount, weights: Weights
) -> None:
    """Add a block's expected accounts and charges to the totals by reporting period."""
    per_year, size = block.model.periods_per_year, len(means["account"])
    count, starts = block.by_model_point(block.policies.count), projected.periods.times[:-1]
    held = block.probabilities.at_nodes.sum(axis=0) * projected.at_nodes
    means["account"] += at_nodes(held, block.grid.nodes_at(np.arange(size) / per_year)) @ count
    paying = weights.charge * projected.lasts * count / block.model.market.interest.discount(starts)
    period = np.clip((starts + NUDGE) * per_year, 0, size - 1).astype(np.int64).ravel()
    for name, amounts in _charges(projected).items():
        means[name] += np.bincount(period, (amounts * paying).ravel(), size)
