"""A product: a Markov model, the payments on it and the policyholder's options."""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.accounts import Account, check_account
from ultimo.engine.products.guarantees import with_guarantees
from ultimo.engine.products.options import Options
from ultimo.engine.products.payments import Annuity, OnTransition, Payment
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.transitions import DEAD, SURRENDERED, Transition, TransitionKind

LIMITING_AGE = 130
"""Whoever reaches this age dies, whatever the rates say."""


_NO_OPTIONS = Options()


@dataclass(frozen=True)
class Product:
    """States, transitions and payments. A policy is issued in the first state.

    The contract ends at ``end_age`` at the latest. An annuity's guarantee period adds the states,
    transitions and payments that it needs.
    """

    states: tuple[str, ...]
    transitions: tuple[Transition, ...]
    payments: tuple[Payment, ...]
    options: Options = _NO_OPTIONS
    end_age: float | None = None
    account: Account | None = None

    def __post_init__(self) -> None:
        """Write out any guarantee period, and refuse parts that do not fit together."""
        parts = with_guarantees(self.states, self.transitions, self.payments)
        for name, part in zip(("states", "transitions", "payments"), parts, strict=True):
            object.__setattr__(self, name, part)
        if not self.states or len(set(self.states)) < len(self.states):
            raise ModelError(f"a product needs distinct states, not {self.states}")
        pairs = [(transition.source, transition.target) for transition in self.transitions]
        named = [state for pair in pairs for state in pair]
        named += [state for payment in self.payments for state in payment.states]
        for state in named:
            self.index(state)
        for source, target in pairs:
            if source == target or pairs.count((source, target)) > 1:
                raise ModelError(f"the transition {source} -> {target} is circular or repeated")
        for payment in self.payments:
            if isinstance(payment, OnTransition):
                for source in payment.states:
                    if (source, payment.target) not in pairs and not self._is_on_option(payment):
                        raise ModelError(
                            f"a sum is paid on {source} -> {payment.target}, "
                            "which is not a transition of the product"
                        )
        if self.end_age is not None:
            require("end_age", self.end_age, 0, LIMITING_AGE)
        check_account(self.account, self.live_states, self.transitions, self.payments, self.options)
        if self.options.free_policy and not self.is_linear:
            raise ModelError("a payment of the reserve above an amount rules out free_policy")
        self._check_refunds()

    def _check_refunds(self) -> None:
        """Refuse a return of premiums whose past payments cannot be worked out."""
        refunds = self.options.surrender_of == "premiums_paid" or self.linked_to("premiums_paid")
        if refunds and not (self.premiums and all(map(_is_returnable, self.premiums))):
            raise ModelError(
                "premiums can be returned only if they are annuities or lump sums per 'premium', "
                "without inflation or indexation"
            )
        for refund in (payment for payment in self.payments if payment.is_cash_refund):
            annuities = self.annuities_in(refund.states)
            if any(not set(refund.states) <= set(annuity.states) for annuity in annuities):
                raise ModelError(
                    "a cash refund cannot deduct an annuity that is paid in only some of its states"
                )
            if not annuities or any(annuity.follows_prices for annuity in annuities):
                raise ModelError(
                    "a cash refund needs an annuity in its states, without inflation or indexation"
                )

    def annuities_in(self, states: tuple[str, ...]) -> tuple[Payment, ...]:
        """The annuities of a given amount that are paid as benefits in any of these states."""
        return tuple(
            payment
            for payment in self.payments
            if isinstance(payment, Annuity)
            and (payment.category, payment.of) == ("benefit", "amount")
            and not set(states).isdisjoint(payment.states)
        )

    def _is_on_option(self, payment: Payment) -> bool:
        """Whether a payment, such as an expense, is a fixed sum on the option to surrender."""
        return (
            isinstance(payment, OnTransition)
            and self.options.surrender
            and (payment.states, payment.target) == (self.states[:1], SURRENDERED)
            and payment.of == "amount"
            and SURRENDERED not in self.states
        )

    @property
    def without_options(self) -> "Product":
        """The product without surrender and conversion, as the technical reserve sees it."""
        payments = tuple(payment for payment in self.payments if not self._is_on_option(payment))
        floor = self.floors_reserve or not self.linked_to("reserve")
        return replace(self, payments=payments, options=Options(floor=floor))

    @property
    def deaths(self) -> tuple[Transition, ...]:
        """The transitions that are mortality."""
        return tuple(transition for transition in self.transitions if transition.is_death)

    @property
    def deaths_of_the_insured(self) -> tuple[Transition, ...]:
        """The deaths that the mortality loading of their life acts on.

        Where no transition names a second life, they are those whose rate serves no transition of
        another kind. That leaves out a second life that is written as a shift of the first's age,
        whose rate also leads from the state in which both are alive to one in which the policy
        goes on.
        """
        if self.has_second_life:
            return tuple(transition for transition in self.deaths if transition.ends_a_life)
        others = {transition.rate for transition in self.transitions if not transition.is_death}
        return tuple(transition for transition in self.deaths if transition.rate not in others)

    @cached_property
    def has_second_life(self) -> bool:
        """Whether some transition is made by a second life, or by both lives at once."""
        return any(transition.life != "first" for transition in self.transitions)

    def reachable_from(self, *states: str) -> set[str]:
        """The states that a policy in any of these can ever be in, themselves included."""
        found = set(states)
        while more := {own.target for own in self.transitions if own.source in found} - found:
            found |= more
        return found

    def is_bereaved(self, transition: Transition) -> bool:
        """Whether a transition is made by a life that has outlived the other."""
        others = (death.target for death in self.deaths if death.life != transition.life)
        return transition.source in self.reachable_from(*others)

    def kind_of_entry(self, state: str) -> TransitionKind:
        """The kind of the first transition that leads to a state."""
        kinds = (transition.kind for transition in self.transitions if transition.target == state)
        return TransitionKind(next(kinds, None) or TransitionKind.OTHER)

    def covers_last_period(self, transition: Transition) -> bool:
        """Whether a transition at fixed dates also happens at the end of its last period.

        Deaths and other insured events do. Nobody gives up a policy that has run its course,
        unless an account is paid out, and so given up, at the start of the period.
        """
        sums = [p for p in self.payments if isinstance(p, OnTransition)]
        if any((p.of, p.paid) == ("account", "period_start") for p in sums):
            return True
        is_paid = any(p.target == transition.target and transition.source in p.states for p in sums)
        is_insured = transition.is_death or is_paid or transition.target in self.live_states
        return is_insured and not transition.is_withdrawal

    @property
    def administered_states(self) -> tuple[str, ...]:
        """The states in force that bear the expense per policy: all but the one named ``dead``.

        On two lives, a state without a way out is left out too, as only a guarantee is paid in it.
        """
        if self.has_second_life:
            sources = {transition.source for transition in self.transitions}
            return tuple(state for state in self.live_states if state in sources)
        return tuple(state for state in self.live_states if state != DEAD)

    def guarantee_ends(self, policies: Policies) -> dict[str, Floats]:
        """By state in which only a guarantee is paid, the duration at which each policy's ends."""
        annuities = [own for own in self.payments if isinstance(own, Annuity)]
        if not (self.has_second_life or any(own.guarantee_years for own in annuities)):
            return {}
        stops = {
            state: [own.window(policies)[1] for own in annuities if state in own.states]
            for state in self.live_states
            if state not in self.administered_states
        }
        return {state: np.max(own, axis=0) for state, own in stops.items() if own}

    @property
    def premiums(self) -> tuple[Payment, ...]:
        """The payments that the insurer receives."""
        return tuple(payment for payment in self.payments if payment.category == "premium")

    def linked_to(self, what: str) -> tuple[Payment, ...]:
        """The payments of the ``reserve``, of the ``premiums_paid`` or of the ``account``."""
        return tuple(payment for payment in self.payments if payment.of == what)

    @property
    def depends_on_history(self) -> bool:
        """Whether some sum jumps with each instalment, other than a surrender of the reserve."""
        is_of_the_past = self.options.surrender_of in ("premiums_paid", "asset_share")
        is_linked = any(payment.of != "amount" for payment in self.payments)
        return is_linked or (self.options.surrender and is_of_the_past)

    def is_sized_by_policy(self, payment: Payment) -> bool:
        """Whether one unit of a payment may differ between policies that have the same dates."""
        sources = self.premiums if payment.of == "premiums_paid" else ()
        return any(own.is_sized_by_policy for own in (payment, *sources))

    @property
    def is_linear(self) -> bool:
        """Whether the payments, options apart, are linear in the policy's amounts."""
        is_above = any(isinstance(p, OnTransition) and p.above for p in self.payments)
        return not (is_above or self.account)

    @property
    def floors_reserve(self) -> bool:
        """Whether a payment of a negative reserve is 0.

        With conversion it cannot be: the floor would depend on the time of conversion.
        """
        return self.options.floor and not self.options.free_policy

    @property
    def has_floored_payments(self) -> bool:
        """Whether some payment is the greater of two sums, one of which may be 0."""
        if not self.is_linear or any(payment.is_cash_refund for payment in self.payments):
            return True
        return self.floors_reserve and bool(self.linked_to("reserve"))

    def index(self, state: str) -> int:
        """The position of a state."""
        if state not in self.states:
            raise ModelError(f"'{state}' is not one of the states {', '.join(self.states)}")
        return self.states.index(state)

    @cached_property
    def live_states(self) -> tuple[str, ...]:
        """The states in which a policy is in force: those with a payment or a way out."""
        live = {self.states[0], *(transition.source for transition in self.transitions)}
        live.update(state for payment in self.payments for state in payment.states)
        return tuple(state for state in self.states if state in live)


def _is_returnable(premium: Payment) -> bool:
    """Whether the past instalments of a premium follow from the policy's yearly premium alone."""
    in_state = not isinstance(premium, OnTransition)
    return in_state and premium.per == "premium" and not premium.follows_prices
