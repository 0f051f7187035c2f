"""Refusing surrender at the asset share once hardly a policy is left to share the fund.

The fund does not run off with the lives, so the share F / p grows without bound. A value would
then depend on the age at which the sharing stops, which the valuation has to state.
"""

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.features.asset_shares import FEWEST
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import Dates
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import Product
from ultimo.engine.solver.kolmogorov import solve_forward
from ultimo.engine.solver.markov_chain import discretise_chain, rates_on
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model


def require_survivors(model: Model, policies: Policies) -> None:
    """Refuse policies that can still be surrendered when fewer than ``FEWEST`` are in force."""
    surrender = [item for item in model.option_rates.items() if item[0].rate == "surrender"]
    if not (surrender and model.product.options.uses_asset_share):
        return
    ((move, rate),), basis = surrender, model.experience or model.market
    paying = model.with_terms(policies).take(np.flatnonzero(policies.free_policy_factor == 1))
    lives = Product(model.product.states, model.product.transitions, ())
    plain = Model(lives, basis, basis, 1, extra_dates=(*rate.dates, Dates(move.until)))
    ages: list[float] = []
    for block in blocks(plain, paying.at_issue()):
        grid, chain = block.grid, discretise_chain(model.product, basis, block.grid)
        left = solve_forward(chain, block.start).at_nodes.sum(axis=0)
        too_few = np.concatenate([left[1:], left[-1:]]) <= FEWEST
        found = rates_on(model.product, move, rate, grid)
        rates = (r.reshape(-1, *left.shape)[0] for r in found if r is not None)
        last = np.where(too_few & (sum(rates) > 0), grid.end, -np.inf).max(axis=0)
        model_points = block.model_points[
            last[block.model_points] > paying.duration[block.rows] + TOLERANCE
        ]
        ages += list(
            grid.start[too_few.argmax(axis=0)[model_points], model_points]
            + grid.policies.issue_age[model_points]
        )
    if ages:
        age = int(min(ages) + TOLERANCE)
        raise ModelError(
            f"the asset share grows without bound after age {age}, where fewer than one in a "
            f"million of the policies issued are left; end the rate 'surrender' with "
            f"until_age = {age} or less"
        )
