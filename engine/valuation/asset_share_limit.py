"""Refusing surrender at the asset share once hardly a policy is left to share the assets.

The asset share is F / p, where F is the accumulated cash flow of a policy issued and p the
probability that it is still in force. F does not run off with p, so the share grows without bound.
A value would then depend on the age at which surrender stops, which the valuation has to state.
"""

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.features.asset_shares import FEWEST
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import Dates
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import Product
from ultimo.engine.solver.kolmogorov import solve_forward
from ultimo.engine.solver.markov_chain import discretise_chain
from ultimo.engine.solver.transition_rates import rates_on
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model


def require_survivors(model: Model, policies: Policies) -> None:
    """Refuse policies that can be surrendered at the asset share when almost none are in force.

    That is when the probability of being in force, from issue and on the basis of the asset shares,
    is at most ``FEWEST``. The error names the age at which surrender should end.
    """
    surrender = [item for item in model.option_rates.items() if item[0].rate == "surrender"]
    if not (surrender and model.product.options.uses_asset_share):
        return
    ((transition, rate),), basis = surrender, model.experience or model.market
    paying = model.with_terms(policies).take(np.flatnonzero(policies.free_policy_factor == 1))
    lives = Product(model.product.states, model.product.transitions, ())
    plain = Model(lives, basis, basis, 1, extra_dates=(*rate.dates, Dates(transition.until)))
    ages: list[float] = []
    for block in blocks(plain, paying.at_issue()):
        grid, chain = block.grid, discretise_chain(model.product, basis, block.grid)
        in_force = solve_forward(chain, block.start).at_nodes.sum(axis=0)
        too_few = np.concatenate([in_force[1:], in_force[-1:]]) <= FEWEST
        intensity_and_masses = rates_on(model.product, transition, rate, grid)
        rates = (
            part.reshape(-1, *in_force.shape)[0]
            for part in intensity_and_masses
            if part is not None
        )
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
