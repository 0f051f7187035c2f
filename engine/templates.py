"""The ordinary products. Each is only a ``Product``: the solver knows none of them."""

from dataclasses import dataclass, replace
from typing import Literal

from ultimo.engine.errors import require_one_of
from ultimo.engine.products.dates import ISSUE, PREMIUM_END, TERM, Moment
from ultimo.engine.products.payments import (
    Annuity,
    Frequency,
    LumpSum,
    OnTransition,
    Payment,
    require_frequency,
)
from ultimo.engine.products.policies import PerPolicy
from ultimo.engine.products.product import DEAD, Product, Transition

__all__ = [
    "deferred_annuity",
    "disability_annuity",
    "endowment",
    "immediate_annuity",
    "pension",
    "pure_endowment",
    "term",
    "whole_life",
]

_DEATH = Transition("alive", DEAD, "mortality")
_LAPSE = Transition("alive", "lapsed", "lapse", optional=True)
_DISABILITY = (
    Transition("active", "disabled", "disability"),
    Transition("disabled", "active", "recovery", optional=True),
    Transition("active", DEAD, "mortality"),
    Transition("disabled", DEAD, "disabled_mortality"),
    Transition("active", "lapsed", "lapse", optional=True),
)


@dataclass(frozen=True, kw_only=True)
class Terms:
    """How an ordinary product is paid for and pays out.

    ``benefit_frequency`` is that of an annuity, or the period at whose end (or start, by
    ``death_paid``) a death benefit is paid; ``continuous`` pays it at once. Benefits vary by
    ``increase``, ``growth`` and ``schedule``, and premiums by ``premium_growth``, as a
    ``Payment`` does.
    """

    premium_frequency: Frequency | Literal["single"] = 1
    premium_in_advance: bool = True
    premium_growth: float | PerPolicy = 0.0
    benefit_frequency: Frequency = 1
    benefit_in_advance: bool = True
    death_paid: Literal["period_end", "period_start"] = "period_end"
    increase: float | PerPolicy = 0.0
    growth: float | PerPolicy = 0.0
    schedule: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        require_frequency("premium_frequency", self.premium_frequency, "continuous", "single")
        require_frequency("benefit_frequency", self.benefit_frequency, "continuous")
        require_one_of("death_paid", self.death_paid, "period_end", "period_start")

    def _premium(self, state: str = "alive", stop: Moment = TERM) -> Payment:
        if self.premium_frequency == "single":
            return LumpSum(states=(state,), category="premium", per="premium", at=ISSUE)
        return Annuity(
            states=(state,),
            category="premium",
            per="premium",
            stop=stop,
            growth=self.premium_growth,
            frequency=self.premium_frequency,
            in_advance=self.premium_in_advance,
        )

    def _death_benefit(self) -> Payment:
        if self.benefit_frequency == "continuous":
            return self._varying(OnTransition(paid="at_once"))
        return self._varying(OnTransition(paid=self.death_paid, frequency=self.benefit_frequency))

    def _maturity_benefit(self) -> Payment:
        return self._varying(LumpSum())

    def _annuity(self, *states: str, start: Moment = ISSUE, stop: Moment = TERM) -> Payment:
        frequency, in_advance = self.benefit_frequency, self.benefit_in_advance
        return self._varying(
            Annuity(
                states=states, start=start, stop=stop, frequency=frequency, in_advance=in_advance
            )
        )

    def _varying(self, payment: Payment) -> Payment:
        return replace(
            payment, increase=self.increase, growth=self.growth, schedule=self.schedule, bonus=True
        )


_YEARLY = Terms()


def _single_life(*payments: Payment) -> Product:
    return Product(("alive", DEAD, "lapsed"), (_DEATH, _LAPSE), payments)


def term(terms: Terms = _YEARLY) -> Product:
    """The benefit on death within the term."""
    return _single_life(terms._premium(), terms._death_benefit())


def whole_life(terms: Terms = _YEARLY) -> Product:
    """The benefit on death: a term insurance whose policies are for life."""
    return term(terms)


def endowment(terms: Terms = _YEARLY) -> Product:
    """The benefit on death within the term, or on survival to its end."""
    return _single_life(terms._premium(), terms._death_benefit(), terms._maturity_benefit())


def pure_endowment(terms: Terms = _YEARLY) -> Product:
    """The benefit on survival to the end of the term."""
    return _single_life(terms._premium(), terms._maturity_benefit())


def immediate_annuity(terms: Terms = _YEARLY) -> Product:
    """The benefit each year from issue, for a single premium. It does not lapse."""
    premium = replace(terms, premium_frequency="single")._premium()
    return Product(("alive", DEAD), (_DEATH,), (premium, terms._annuity("alive")))


def deferred_annuity(terms: Terms = _YEARLY, retirement_age: float | None = None) -> Product:
    """The benefit each year from ``retirement_age``, or else after the policy's premium years."""
    start = PREMIUM_END if retirement_age is None else Moment("age", retirement_age)
    product = _single_life(terms._premium(stop=start), terms._annuity("alive", start=start))
    return replace(product, transitions=(_DEATH, replace(_LAPSE, until=start)))


def disability_annuity(terms: Terms = _YEARLY, retirement_age: float | None = None) -> Product:
    """The benefit each year while disabled, for premiums while active, to the term or that age."""
    payments = (terms._premium("active"), terms._annuity("disabled"))
    states = ("active", "disabled", DEAD, "lapsed")
    return Product(states, _DISABILITY, payments, end_age=retirement_age)


def pension(terms: Terms = _YEARLY, retirement_age: float = 65) -> Product:
    """A disability annuity and premiums until ``retirement_age``, and a life annuity from then.

    Ahmad, Buchardt and Furrer, section 5.1. Dividends buy more of the life annuity only.
    """
    retirement = Moment("age", retirement_age)
    payments = (
        terms._premium("active", stop=retirement),
        replace(terms._annuity("disabled", stop=retirement), bonus=False),
        terms._annuity("active", "disabled", start=retirement),
    )
    moves = (*_DISABILITY[:-1], replace(_DISABILITY[-1], until=retirement))
    return Product(("active", "disabled", DEAD, "lapsed"), moves, payments)
