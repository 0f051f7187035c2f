"""What a model needs, and cannot have, if rates or payments depend on the time in a state."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.products.dates import ONSET
from ultimo.engine.products.payments import Annuity
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import Transition
from ultimo.engine.rates.base import Rate
from ultimo.engine.rates.time_in_state import parts_by_time_in_state

STEPS_PER_YEAR = 12
"""The regular steps of a semi-Markov model, unless it says otherwise. They count from issue."""


def timed_states(product: Product, rates: Iterable[tuple[Transition, Rate]]) -> tuple[str, ...]:
    """The states in which some payment, or some rate out, depends on the time since entry."""
    annuities = [own for own in product.payments if isinstance(own, Annuity)]
    timed = {
        s for own in annuities for s in own.states if own.in_state and own.in_state.applies_in(s)
    }
    timed.update(own.source for own, rate in rates if parts_by_time_in_state(rate))
    if timed and (product.options.surrender or product.options.free_policy):
        raise ModelError(_refusal(timed, "surrender or free_policy; it may lapse"))
    if timed and product.account:
        raise ModelError(_refusal(timed, "an account"))
    if timed and any(own.of == "reserve" or own.is_cash_refund for own in product.payments):
        raise ModelError(_refusal(timed, "a payment of the reserve, or a cash refund"))
    return tuple(state for state in product.states if state in timed)


def _refusal(timed: set[str], what: str) -> str:
    states = ", ".join(f"'{state}'" for state in sorted(timed))
    return f"a product with rates or payments by time in the state {states} cannot have {what}"


def with_onsets(product: Product, timed: tuple[str, ...], policies: Policies) -> Policies:
    """Give each policy in one of the ``timed`` states its onset, and the others none.

    Without an onset, the first state was entered at issue, and any other on the valuation date.
    """
    today = np.maximum(policies.duration, 0.0)
    usual = np.where(policies.state == 0, 0.0, today)
    given = policies.parameters.get(ONSET, usual)
    onset = np.minimum(np.where(np.isnan(given), usual, given), today)
    is_timed = np.isin(policies.state, [product.index(state) for state in timed])
    onsets = {ONSET: np.where(is_timed, onset, np.nan)}
    return replace(policies, parameters={**policies.parameters, **onsets})
