"""A product: a Markov model, the payments on it and the policyholder's options."""

from dataclasses import dataclass
from functools import cached_property

from ultimo.engine.grid import TERM, Moment
from ultimo.engine.guards import ModelError, require
from ultimo.engine.payments import OnTransition, Payment

DEAD = "dead"
LIMITING_AGE = 130
"""Whoever reaches this age moves to the state ``dead``, whatever the rates say."""


@dataclass(frozen=True)
class Transition:
    """A move between states at the basis's ``rate``, possible before the moment ``until``.

    An ``optional`` move does not happen on a basis that lacks its rate.
    """

    source: str
    target: str
    rate: str
    optional: bool = False
    until: Moment = TERM


@dataclass(frozen=True)
class Options:
    """Surrender and conversion to a free policy, from the product's first state.

    Ahmad, Buchardt and Furrer, section 2.3. They happen at the basis's rates ``surrender`` and
    ``free_policy``, and are left out of the technical reserve. Surrender pays
    ``surrender_share`` of that reserve, by policy year with the last share going on. Conversion
    stops the premiums and reduces the benefits so that the reserve is unchanged. With ``floor``,
    a negative reserve gives a surrender value and a free-policy factor of 0. Like a lapse, neither
    is possible once the product's transition to ``lapsed`` has ended.
    """

    surrender: bool = False
    free_policy: bool = False
    surrender_share: tuple[float, ...] = (1.0,)
    floor: bool = True

    def __post_init__(self) -> None:
        if not self.surrender_share:
            raise ModelError("surrender_share needs at least one share")
        for share in self.surrender_share:
            require("surrender_share", share, 0, 2)

    def __bool__(self) -> bool:
        return self.surrender or self.free_policy

    @property
    def is_linear(self) -> bool:
        """Whether values stay linear in the policy's amounts."""
        return not (self.free_policy or (self.surrender and self.floor))


@dataclass(frozen=True)
class Product:
    """States, transitions and payments. A policy is issued in the first state.

    The contract ends at ``end_age`` at the latest.
    """

    states: tuple[str, ...]
    transitions: tuple[Transition, ...]
    payments: tuple[Payment, ...]
    options: Options = Options()
    end_age: float | None = None

    def __post_init__(self) -> None:
        if not self.states or len(set(self.states)) < len(self.states):
            raise ModelError(f"a product needs distinct states, not {self.states}")
        moves = [(move.source, move.target) for move in self.transitions]
        named = [state for move in moves for state in move]
        named += [state for payment in self.payments for state in payment.states]
        for state in named:
            self.index(state)
        for source, target in moves:
            if source == target or moves.count((source, target)) > 1:
                raise ModelError(f"the transition {source} -> {target} is circular or repeated")
        for payment in self.payments:
            if isinstance(payment, OnTransition):
                for source in payment.states:
                    if (source, payment.target) not in moves:
                        raise ModelError(
                            f"a sum is paid on {source} -> {payment.target}, "
                            "which is not a transition of the product"
                        )
        if self.end_age is not None:
            require("end_age", self.end_age, 0, LIMITING_AGE)

    def index(self, state: str) -> int:
        """The position of a state."""
        if state not in self.states:
            raise ModelError(f"'{state}' is not one of the states {', '.join(self.states)}")
        return self.states.index(state)

    @cached_property
    def live_states(self) -> tuple[str, ...]:
        """The states in which a policy is in force: those with a payment or a way out."""
        live = {self.states[0], *(move.source for move in self.transitions)}
        live.update(state for payment in self.payments for state in payment.states)
        return tuple(state for state in self.states if state in live)
