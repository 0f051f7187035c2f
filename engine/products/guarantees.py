"""An annuity's guarantee period, written out as ordinary transitions and payments.

The annuity goes on in the state ``dead`` until the guarantee ends. A life that dies while the
annuity is not in payment must not get it, and so goes to a state of its own, without payments.
"""

from collections.abc import Iterator
from dataclasses import replace

from ultimo.engine.errors import ModelError
from ultimo.engine.products.dates import ISSUE, TERM
from ultimo.engine.products.payments import Annuity, OnTransition, Payment
from ultimo.engine.products.transitions import DEAD, Transition

DEAD_WITHOUT_ANNUITY = "dead_without_annuity"

_Parts = tuple[tuple[str, ...], tuple[Transition, ...], tuple[Payment, ...]]


def with_guarantees(
    states: tuple[str, ...], transitions: tuple[Transition, ...], payments: tuple[Payment, ...]
) -> _Parts:
    """A product's states, transitions and payments, with what its guarantee periods add.

    Nothing is added twice, so a product can be rebuilt from its own parts.
    """
    guaranteed = [p for p in payments if isinstance(p, Annuity) and p.guarantee_years]
    if not guaranteed:
        return states, transitions, payments
    annuity = guaranteed[0]
    if any((p.states, p.start) != (annuity.states, annuity.start) for p in guaranteed):
        raise ModelError("annuities with guarantee_years must have the same states and start")
    if not any(own.target == DEAD and own.source in annuity.states for own in transitions):
        raise ModelError(
            f"guarantee_years needs a transition to '{DEAD}' from the annuity's states"
        )
    transitions = tuple(part for own in transitions for part in _split(own, annuity))
    added: list[Payment] = [
        replace(p, states=(DEAD,), stop=p.start.later(p.guarantee_years), guarantee_years=0.0)
        for p in guaranteed
    ]
    if any(own.target == DEAD_WITHOUT_ANNUITY for own in transitions):
        if any(DEAD in p.states and p not in added for p in payments):
            raise ModelError(f"with guarantee_years, no other payment can be made in '{DEAD}'")
        states = tuple(dict.fromkeys((*states, DEAD_WITHOUT_ANNUITY)))
        sums = [p for p in payments if isinstance(p, OnTransition) and p.target == DEAD]
        known = [replace(p, states=()) for p in payments]
        copies = (own for p in sums for own in _redirected(p, DEAD_WITHOUT_ANNUITY, transitions))
        added += (copy for copy in copies if replace(copy, states=()) not in known)
        payments = tuple(
            own
            for p in payments
            for own in (_redirected(p, DEAD, transitions) if p in sums else [p])
        )
    return states, transitions, (*payments, *(p for p in added if p not in payments))


def _split(transition: Transition, annuity: Annuity) -> Iterator[Transition]:
    """A death, parted into the one that leaves the annuity in payment and the one that does not."""
    if transition.target != DEAD:
        yield transition
    elif transition.source not in annuity.states:
        yield replace(transition, target=DEAD_WITHOUT_ANNUITY)
    elif transition.since == annuity.start:
        yield transition
    elif (transition.since, transition.until) == (ISSUE, TERM):
        yield replace(transition, target=DEAD_WITHOUT_ANNUITY, until=annuity.start)
        yield replace(transition, since=annuity.start)
    else:
        raise ModelError("with guarantee_years, death must be possible all through the term")


def _redirected(
    payment: Payment, target: str, transitions: tuple[Transition, ...]
) -> Iterator[Payment]:
    """A sum on death as one on the transitions to ``target``, if its states have any."""
    assert isinstance(payment, OnTransition)
    sources = {own.source for own in transitions if own.target == target}
    if states := tuple(state for state in payment.states if state in sources):
        yield replace(payment, states=states, target=target)
