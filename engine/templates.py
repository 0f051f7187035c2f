"""The ordinary products. Each is only a ``Product``: the solver knows none of them.

To add one, write a function here and list it in ``__all__``, and give it a row in ``TEMPLATES`` of
``schemas/settings/templates.py``.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

from ultimo.engine.errors import ModelError, require_one_of
from ultimo.engine.products.accounts import Account
from ultimo.engine.products.dates import ISSUE, PREMIUM_END, TERM, Moment
from ultimo.engine.products.indexation import Indexation
from ultimo.engine.products.payments import (
    Annuity,
    Frequency,
    LumpSum,
    OnTransition,
    Payment,
    require_frequency,
)
from ultimo.engine.products.policies import PerPolicy
from ultimo.engine.products.product import Product
from ultimo.engine.products.time_in_state import TimeInState
from ultimo.engine.products.transitions import DEAD, SURRENDERED, Transition
from ultimo.vocabulary import Default

__all__ = [
    "deferred_annuity",
    "disability_annuity",
    "endowment",
    "immediate_annuity",
    "income_protection",
    "pension",
    "pure_endowment",
    "term",
    "unit_linked",
    "universal_life",
    "whole_life",
]

_Benefit = TypeVar("_Benefit", bound=Payment)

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
    ``increase``, ``growth``, ``schedule`` and ``indexation``, regular premiums by
    ``premium_growth`` and ``premium_indexation``, and a death benefit by ``loan_rate`` and
    ``loan_compounding``, all as a ``Payment`` does.

    A life annuity goes on after death until ``guarantee_years`` from its start. With
    ``cash_refund``, death pays instead the premiums less the instalments of annuity so far.
    """

    premium_frequency: Frequency | Literal["single"] = Default.FREQUENCY
    premium_in_advance: bool = Default.IN_ADVANCE
    premium_growth: float | PerPolicy = 0.0
    benefit_frequency: Frequency = Default.FREQUENCY
    benefit_in_advance: bool = Default.IN_ADVANCE
    death_paid: Literal["period_end", "period_start"] = Default.PAID_AT
    increase: float | PerPolicy = 0.0
    growth: float | PerPolicy = 0.0
    schedule: tuple[float, ...] = ()
    indexation: Indexation | None = None
    premium_indexation: Indexation | None = None
    loan_rate: float | PerPolicy | None = None
    loan_compounding: Literal["monthly", "effective"] = "monthly"
    guarantee_years: float | PerPolicy = 0.0
    cash_refund: bool = False

    def __post_init__(self) -> None:
        """Refuse unknown frequencies and timings, and a refund together with a guarantee."""
        require_frequency("premium_frequency", self.premium_frequency, "continuous", "single")
        require_frequency("benefit_frequency", self.benefit_frequency, "continuous")
        require_one_of("death_paid", self.death_paid, "period_end", "period_start")
        if self.cash_refund and self.guarantee_years:
            raise ModelError("an annuity has a cash_refund or guarantee_years, not both")

    def _premium(self, state: str = "alive", stop: Moment = TERM) -> Payment:
        """The single premium, or the regular one that is paid in a state until ``stop``."""
        if self.premium_frequency == "single":
            return LumpSum(states=(state,), category="premium", per="premium", at=ISSUE)
        return Annuity(
            states=(state,),
            category="premium",
            per="premium",
            stop=stop,
            growth=self.premium_growth,
            indexation=self.premium_indexation,
            frequency=self.premium_frequency,
            in_advance=self.premium_in_advance,
        )

    def _on_death(self, *states: str) -> OnTransition:
        """A level sum on death, paid when these terms say."""
        if self.benefit_frequency == "continuous":
            return OnTransition(states=states, paid="at_once")
        return OnTransition(states=states, paid=self.death_paid, frequency=self.benefit_frequency)

    def _death_benefit(self) -> Payment:
        """The benefit on death, which follows the loan if there is one."""
        benefit = self._varying(self._on_death("alive"))
        if self.loan_rate is None:
            return benefit
        return replace(benefit, loan_rate=self.loan_rate, loan_compounding=self.loan_compounding)

    def _maturity_benefit(self) -> Payment:
        return self._varying(LumpSum())

    def _annuity(self, *states: str, start: Moment = ISSUE, stop: Moment = TERM) -> Annuity:
        """The benefit as an annuity in some states."""
        frequency, in_advance = self.benefit_frequency, self.benefit_in_advance
        return self._varying(
            Annuity(
                states=states, start=start, stop=stop, frequency=frequency, in_advance=in_advance
            )
        )

    def _life_annuity(self, *states: str, start: Moment = ISSUE) -> tuple[Payment, ...]:
        """The annuity until death, with its guarantee period or its cash refund."""
        annuity = replace(self._annuity(*states, start=start), guarantee_years=self.guarantee_years)
        if not self.cash_refund:
            return (annuity,)
        return (annuity, replace(self._on_death(*states), of="premiums_paid", less_annuities=True))

    def _varying(self, payment: _Benefit) -> _Benefit:
        """A benefit that changes over time as these terms say, and earns bonus."""
        return replace(
            payment,
            increase=self.increase,
            growth=self.growth,
            schedule=self.schedule,
            indexation=self.indexation,
            bonus=True,
        )


_YEARLY = Terms()


def _single_life(*payments: Payment) -> Product:
    """A product of one life that may die or lapse."""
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


UNIVERSAL_LIFE_TERMS: dict[str, Any] = {"cost_of_insurance": 1.0, "equity_share": 0.0}
"""Where the usual account of a universal life policy differs from a unit-linked one."""


def unit_linked(terms: Terms = _YEARLY, account: Account | None = None) -> Product:
    """Premiums go into an ``account``, which is paid on death, lapse, surrender and at the term.

    Those who leave are paid at the end of the account's period, or by ``death_paid`` at its start.
    Of the other terms for benefits only ``growth`` applies, to the sum insured.
    """
    account = account or Account()
    for name in ("increase", "schedule", "indexation", "loan_rate"):
        if getattr(terms, name) != getattr(_YEARLY, name):
            raise ModelError(f"{name} is not for an account, whose sum insured takes only growth")
    if terms.benefit_frequency not in (_YEARLY.benefit_frequency, account.frequency):
        raise ModelError("an account pays its benefits by account.frequency, not benefit_frequency")
    exits = (_DEATH, _LAPSE, Transition("alive", SURRENDERED, "surrender", optional=True))
    payout = OnTransition(of="account", paid=terms.death_paid, frequency=account.frequency)
    sums = (replace(payout, target=own.target) for own in exits)
    return Product(
        ("alive", *(own.target for own in exits)),
        exits,
        (terms._premium(), *sums, LumpSum(of="account")),
        account=replace(account, insured_growth=terms.growth or account.insured_growth),
    )


def universal_life(terms: Terms = _YEARLY, account: Account | None = None) -> Product:
    """The same as ``unit_linked``, but by default the account earns interest and pays for cover."""
    return unit_linked(terms, account or Account(**UNIVERSAL_LIFE_TERMS))


def immediate_annuity(terms: Terms = _YEARLY) -> Product:
    """The benefit each year from issue, for a single premium. It does not lapse."""
    premium = replace(terms, premium_frequency="single")._premium()
    return Product(("alive", DEAD), (_DEATH,), (premium, *terms._life_annuity("alive")))


def deferred_annuity(terms: Terms = _YEARLY, retirement_age: float | None = None) -> Product:
    """The benefit each year from ``retirement_age``, or else after the policy's premium years."""
    start = PREMIUM_END if retirement_age is None else Moment("age", retirement_age)
    payments = (terms._premium(stop=start), *terms._life_annuity("alive", start=start))
    return Product(("alive", DEAD, "lapsed"), (_DEATH, replace(_LAPSE, until=start)), payments)


def disability_annuity(terms: Terms = _YEARLY, retirement_age: float | None = None) -> Product:
    """The benefit each year while disabled, for premiums while active, to the term or that age."""
    payments = (terms._premium("active"), terms._annuity("disabled"))
    states = ("active", "disabled", DEAD, "lapsed")
    return Product(states, _DISABILITY, payments, end_age=retirement_age)


def income_protection(
    terms: Terms = _YEARLY,
    retirement_age: float | None = None,
    *,
    claim: TimeInState | None = None,
    waiver: Literal["after_deferred", "from_onset", "none"] = "after_deferred",
) -> Product:
    """A disability annuity with the deferred period, limit and growth of ``claim`` in each spell.

    The ``waiver`` says from when in a spell of disability a regular premium is no longer paid.
    """
    require_one_of("waiver", waiver, "after_deferred", "from_onset", "none")
    product, deferred = disability_annuity(terms, retirement_age), claim.after if claim else 0.0
    premium, benefit = product.payments[0], terms._annuity("disabled")
    if isinstance(premium, Annuity) and waiver == "none":
        premium = replace(premium, states=("active", "disabled"))
    elif isinstance(premium, Annuity) and waiver == "after_deferred" and deferred:
        until = TimeInState(years=deferred, states=("disabled",))
        premium = replace(premium, states=("active", "disabled"), in_state=until)
    in_state = None if claim == TimeInState() else claim
    return replace(product, payments=(premium, replace(benefit, in_state=in_state)))


def pension(terms: Terms = _YEARLY, retirement_age: float = 65) -> Product:
    """A disability annuity and premiums until ``retirement_age``, and a life annuity from then.

    Ahmad, Buchardt and Furrer, section 5.1. Dividends buy more of the life annuity only.
    """
    retirement = Moment("age", retirement_age)
    payments = (
        terms._premium("active", stop=retirement),
        replace(terms._annuity("disabled", stop=retirement), bonus=False),
        *terms._life_annuity("active", "disabled", start=retirement),
    )
    transitions = (*_DISABILITY[:-1], replace(_DISABILITY[-1], until=retirement))
    return Product(("active", "disabled", DEAD, "lapsed"), transitions, payments)
