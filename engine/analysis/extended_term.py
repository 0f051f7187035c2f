"""Extended term insurance: premiums stop, and the full sum stays insured for as long as it can.

Dhaene, *Policy values*, section 7.5. The value that the old policy hands over is the single premium
of a term insurance. If it pays for more than the longest cover allowed, the rest buys a pure
endowment at the end of that cover.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.optimize.elementwise import find_root

from ultimo.engine.analysis.alterations import altered_amounts
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.products.payments import LumpSum
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies

_ENDOWMENT = "(pure endowment)"
_SHORTEST = 1e-5  # years of cover, about five minutes


@dataclass(frozen=True)
class ExtendedTerm:
    """The duration at which each policy's cover ends, and the sum that survival to then pays.

    Both are NaN where the value is negative.
    """

    term: Floats
    pure_endowment: Floats


def extended_terms(model: Model, policies: Policies, values: Floats) -> ExtendedTerm:
    """Spend the ``values`` on the technical basis of a term insurance whose premiums have stopped.

    The terms of the ``policies`` are the longest cover that they may get.
    """
    plain = replace(model, market=model.technical, product=model.product.without_options)

    def cost_beyond_value(term: Floats, rows: Ints) -> Floats:
        trial = replace(policies.take(rows.astype(np.int64)), term=term)
        return value_policies(plain, trial).technical_reserve - values[rows.astype(np.int64)]

    everyone = np.arange(len(policies))
    shortest = np.minimum(policies.duration + _SHORTEST, policies.term)
    is_ample = cost_beyond_value(policies.term, everyone) <= 0
    term, endowment = np.where(is_ample, policies.term, policies.duration), np.zeros(len(policies))
    if len(rows := np.flatnonzero(~is_ample & (cost_beyond_value(shortest, everyone) < 0))):
        bracket = shortest[rows], policies.term[rows]
        cost = cast(Callable[..., Floats], cost_beyond_value)
        term[rows] = find_root(cost, bracket, args=(rows,), tolerances={"xatol": 1e-8}).x
    if len(rows := np.flatnonzero(is_ample)):
        endowment[rows] = _pure_endowments(plain, policies.take(rows), values[rows])
    return ExtendedTerm(*(np.where(values < 0, np.nan, own) for own in (term, endowment)))


def _pure_endowments(model: Model, policies: Policies, values: Floats) -> Floats:
    """The sums at the term that bring the policies' reserves up to the ``values``.

    A sum is 0 where nobody lives to the term, or where the rest does not pay for its expenses.
    """
    maturity = LumpSum(states=model.product.live_states, per=_ENDOWMENT)
    product = replace(model.product, payments=(*model.product.payments, maturity))
    amounts = {**policies.amounts, _ENDOWMENT: policies.amounts["benefit"]}
    found = altered_amounts(
        replace(model, product=product), replace(policies, amounts=amounts), _ENDOWMENT, values
    )
    return np.nan_to_num(found)
