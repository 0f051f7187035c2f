"""Contract boundaries: the date from which cover, or premiums, no longer belong to a contract."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.products.payments import OnTransition
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.transitions import Transition
from ultimo.engine.rates.base import Rate
from ultimo.engine.valuation.model import Model

BOUNDARY = "contract boundary"
"""The name of each policy's duration at its boundary, and of the rate and state beyond it."""


@dataclass(frozen=True)
class _Beyond(Rate):
    """A transition that is certain at the boundary, and at each later node."""

    def mass(self, grid: Grid) -> Floats:
        """1 at the end of each open step from the boundary on, and 0 before."""
        is_beyond = grid.end > Moment(BOUNDARY).duration(grid.policies) - NUDGE
        return np.asarray(grid.open & is_beyond, dtype=np.float64)

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The boundary."""
        return (Dates(Moment(BOUNDARY)),)

    @property
    def uses_age(self) -> bool:
        """False, as the boundary is a duration."""
        return False


def within_boundary(
    model: Model, policies: Policies, every: float, then: Literal["ends", "paid_up"]
) -> tuple[Model, Policies]:
    """Limit contracts that the insurer may cancel or reprice ``every`` so many years from issue.

    The boundary is the first such date after the valuation date. There a policy in its first state
    ``ends`` without payment, while claims run on, or is ``paid_up`` as a free policy. The technical
    basis, and so the terms of surrender, stay as they are.
    """
    require("the years between boundaries", every, 1 / 12)
    product, rates = model.product, dict(model.market.rates)
    if then == "paid_up":
        if not product.options.free_policy:
            raise ModelError('after_boundary = "paid_up" needs a product with free_policy = true')
        given = rates.get("free_policy")
        rates["free_policy"] = given + _Beyond() if given else _Beyond()
    else:
        saves = any(
            payment.category == "benefit"
            and product.states[0] in payment.states
            and not isinstance(payment, OnTransition)
            for payment in product.payments
        )
        if saves:
            raise ModelError(
                "the product pays benefits on survival, which would be lost at the boundary; "
                'set after_boundary = "paid_up"'
            )
        rates[BOUNDARY] = _Beyond()
        leaving = Transition(product.states[0], BOUNDARY, BOUNDARY, optional=True)
        product = replace(
            product, states=(*product.states, BOUNDARY), transitions=(*product.transitions, leaving)
        )
    boundary = every * np.maximum(np.floor((policies.duration + NUDGE) / every) + 1, 1.0)
    return (
        replace(model, product=product, market=replace(model.market, rates=rates)),
        replace(policies, parameters={**policies.parameters, BOUNDARY: boundary}),
    )
