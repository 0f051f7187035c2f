"""Policy alterations by equivalence: the altered policy is worth what the old one hands over.

Dhaene, *Policy values*, section 7.5.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import INSTANT
from ultimo.engine.products.dates import Moment
from ultimo.engine.products.policies import DriverKind, Policies
from ultimo.engine.products.product import Product
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies


def stop_premiums(product: Product, policies: Policies, at: Floats) -> tuple[Product, Policies]:
    """Stop the premiums, and what is paid with them, from the durations ``at``; NaN stops none.

    The policies must have their terms. Each payment that stops gets its last date as a new
    parameter of the policies.
    """
    payments, parameters = list(product.payments), dict(policies.parameters)
    for k, payment in enumerate(payments):
        if payment.driver.kind == DriverKind.STOPS:
            parameters[f"stop {k}"] = np.fmin(payment.stop.duration(policies), at - INSTANT)
            payments[k] = replace(payment, stop=Moment(f"stop {k}"))
    return replace(product, payments=tuple(payments)), replace(policies, parameters=parameters)


def solve_amount(value_of: Callable[[Floats], Floats], wanted: Floats, size: Floats) -> Floats:
    """The amounts at which policies have the ``wanted`` values; NaN where none of 0 or more does.

    This is the secant method from 0 and ``size``: its first step is exact for a linear product.
    """
    earlier, amount = np.zeros_like(wanted), np.where(size > 0, size, 1.0)
    gap_before, gap = value_of(earlier) - wanted, value_of(amount) - wanted
    close = 1e-11 * (np.abs(gap_before) + np.abs(gap))
    is_possible = np.abs(gap - gap_before) > close
    for _ in range(30):
        moving = is_possible & (np.abs(gap) > close) & (gap != gap_before)
        if not moving.any():
            break
        step = np.divide(gap * (amount - earlier), gap - gap_before, out=0 * gap, where=moving)
        earlier, amount = amount, amount - step
        gap_before, gap = gap, value_of(amount) - wanted
    is_solved = is_possible & (np.abs(gap) <= close) & (amount > -1e-9 * np.maximum(size, 1.0))
    return np.where(is_solved, np.maximum(amount, 0.0), np.nan)


def altered_amounts(model: Model, policies: Policies, unknown: str, values: Floats) -> Floats:
    """The amount ``unknown`` at which each policy has the technical reserve in ``values``.

    It is NaN where no amount of 0 or more gives that reserve.
    """
    plain = replace(model, market=model.technical, product=model.product.without_options)

    def value_of(amount: Floats) -> Floats:
        trial = replace(policies, amounts={**policies.amounts, unknown: amount})
        return value_policies(plain, trial).technical_reserve

    return solve_amount(value_of, values, policies.amounts[unknown])
