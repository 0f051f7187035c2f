"""Today's losses from valuing the policies again, for models that one shocked chain cannot follow.

Where rates depend on the time in a state, the chain has their means over the lives in it, and a
shock changes who those are. Where a rate is split between the ages of a collective spouse, the
chain has the parts, and the shock is on the whole. Today's loss is then found by a new valuation,
and the chain's losses serve only as the shape of its run-off.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ultimo.engine.bases.probability_shocks import ProbabilityShock
from ultimo.engine.bases.stresses import with_probabilities
from ultimo.engine.capital.underwriting import Exposure
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import Policies
from ultimo.engine.reinsurance.model import ceded_model
from ultimo.engine.reinsurance.treaties import Treaty
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies


def needs_revaluing(model: Model) -> bool:
    """Whether shocking the model's chain is only an approximation."""
    return bool(model.timed_states) or any(own.portion for own in model.product.transitions)


def net_values(model: Model, policies: Policies, treaties: Sequence[Treaty]) -> Floats:
    """Each policy's market value less what its treaties take, before any default."""
    values = value_policies(model, policies).market_value
    for treaty in treaties:
        values = values - value_policies(ceded_model(model, treaty), policies).market_value
    return values


def losses_today(
    model: Model, policies: Policies, treaties: Sequence[Treaty], exposure: Exposure
) -> Iterator[tuple[str, float]]:
    """Yield the sub-modules that shock mortality or disability, each with its loss today."""
    base = net_values(model, policies, treaties)
    scenarios: dict[str, dict[str, list[ProbabilityShock]]] = {
        risk: {name: [shock] for name, shock in shocks.items()}
        for risk, shocks in exposure.of_mortality.items()
    }
    for name, shock in exposure.catastrophe.items():
        scenarios.setdefault("catastrophe", {})[name] = [replace(shock, since=0.0, until=1.0)]
    first, later = exposure.of_disability
    for name in first:
        in_turn = [replace(first[name], since=0.0, until=1.0), replace(later[name], since=1.0)]
        scenarios.setdefault("disability", {})[name] = (
            [first[name]] if first[name] == later[name] else in_turn
        )
    for risk, shocks in scenarios.items():
        market = with_probabilities(model.market, model.product, shocks)
        change = net_values(replace(model, market=market), policies, treaties) - base
        yield risk, float((change if risk == "disability" else np.maximum(change, 0.0)).sum())
