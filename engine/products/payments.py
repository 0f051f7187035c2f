"""Payments as data: annuities in a state, lump sums at a date, and sums on a transition."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np

from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import ISSUE, PREMIUM_END, TERM, Dates, Moment
from ultimo.engine.products.indexation import Indexation, Inflation
from ultimo.engine.products.policies import AmountDriver, DriverKind, PerPolicy, Policies
from ultimo.engine.products.time_in_state import TimeInState
from ultimo.vocabulary import CATEGORIES, Category, Default, PaidAt, PaymentOf, ReserveAt

Frequency = int | Literal["continuous"]

LOAN_YEARS = "years of the loan"
"""The parameter that keeps a policy's agreed term when an end age or a table cuts it short."""


def sign_of(category: Category) -> float:
    """The sign of a category in a value: liabilities are positive, so premiums are not."""
    return -1.0 if category == "premium" else 1.0


def require_frequency(name: str, value: int | str, *words: str) -> None:
    """Refuse what is neither a whole number of times a year nor one of the ``words``."""
    if value not in words and value not in range(1, 366):
        allowed = "".join(f" or '{word}'" for word in words)
        raise ModelError(f"{name} must be a whole number from 1 to 365{allowed}, not {value!r}")


def require_number(
    name: str, value: float | PerPolicy, low: float = -math.inf, high: float = math.inf
) -> None:
    """Refuse a number outside [low, high]. Those of the policies are checked where read."""
    if not isinstance(value, PerPolicy):
        require(name, value, low, high)


@dataclass(frozen=True)
class AgeRates:
    """Premium ``rates`` for consecutive whole ages from ``first_age``."""

    first_age: int
    rates: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class ExpenseRule:
    """How an expense that a basis derives from a product's payments depends on them.

    Attributes:
        unless: A claim expense is not charged where one of these is, as one event is one claim.
        benefit_increase: Nor is it once its benefit, which has this ``increase``, has run out.
        refund: Nor is it once this cash refund has run out.
        with_premiums: The expense ends with the premiums, also on conversion to a free policy.
        total_of: The size is times the sum of all instalments of these premiums,
        total_years: as far as they fall due within so many years of issue.
        spread_years: The size is divided by this, or by the years of payment if those are fewer.
    """

    unless: tuple["Payment", ...] = ()
    benefit_increase: float | PerPolicy = 0.0
    refund: "Payment | None" = None
    with_premiums: bool = False
    total_of: tuple["Payment", ...] = ()
    total_years: float = math.inf
    spread_years: int = 0


@dataclass(frozen=True, kw_only=True)
class Payment:
    """What all payments share. Amounts are positive; premiums are received and the rest paid.

    A payment is made in ``states``, from ``start`` until ``stop`` or the term. Its size is
    ``amount`` times the policy's amount ``per`` (None: once per policy), times these factors:

    - max(1 + ``increase`` k, 0) (1 + ``growth``)^k after k whole years from ``start``;
    - ``schedule[n]`` after n whole policy years, where the last entry goes on;
    - (1 + ``inflation``)^t at t years from the valuation date, or the level of an ``Inflation``;
    - the rises of its ``indexation`` since the valuation date;
    - with a ``loan_rate``, the share still owed of a loan that level monthly instalments in arrears
      repay over the policy's term. The rate is nominal, so that a month earns a twelfth of it,
      unless ``loan_compounding`` is ``effective``;
    - with ``age_rates``, the rate at the age attained on the latest anniversary over that at issue.

    With ``of="premiums_paid"`` the policy's amount is replaced by the premiums due since issue,
    accumulated at the effective yearly rate ``interest``. For ``of="reserve"`` see
    ``OnTransition``, and for ``of="account"`` see ``Account``. ``bonus`` marks the benefits that
    dividends buy.

    The engine sets the rest. ``with_benefits`` makes an expense fall due with the benefits, before
    the value at its date is taken, and not with the premiums after it. ``units`` marks the copy of
    a benefit that a policy holds ``bonus_units`` times. ``rule`` is for the expenses of a basis.
    """

    states: tuple[str, ...] = ("alive",)
    category: Category = Default.CATEGORY
    amount: float = Default.AMOUNT
    per: str | None = "benefit"
    start: Moment = ISSUE
    stop: Moment = TERM
    increase: float | PerPolicy = 0.0
    growth: float | PerPolicy = 0.0
    schedule: tuple[float, ...] = ()
    inflation: float | Inflation = 0.0
    with_benefits: bool = False
    bonus: bool = False
    units: bool = False
    of: PaymentOf = Default.PAYMENT_OF
    interest: float = 0.0
    indexation: Indexation | None = None
    loan_rate: float | PerPolicy | None = None
    loan_compounding: Literal["monthly", "effective"] = "monthly"
    age_rates: AgeRates | None = None
    rule: ExpenseRule = ExpenseRule()

    def __post_init__(self) -> None:
        """Refuse numbers that are out of range, and terms that rule each other out."""
        require("a payment's amount", self.amount)
        require_number("increase", self.increase)
        require_number("growth", self.growth, -0.99, 1)
        if not isinstance(self.inflation, Inflation):
            require("inflation", self.inflation, -0.99, 1)
        for factor in self.schedule:
            require("a schedule's factor", factor)
        require_number("loan_rate", self.loan_rate or 0.0, -0.99, 1)
        require_one_of("loan_compounding", self.loan_compounding, "monthly", "effective")
        require_one_of("a payment's category", self.category, *CATEGORIES)
        require_one_of("of", self.of, "amount", "premiums_paid", "reserve", "account")
        require("a payment's interest", self.interest, -0.3, 1)
        if self.interest and self.of != "premiums_paid":
            raise ModelError("interest is for a payment of the premiums paid")
        if self.of != "amount" and (self.category != "benefit" or self.bonus):
            raise ModelError(f"a payment of '{self.of}' is a benefit, and earns no bonus")
        if self.of != "amount" and self.indexation:
            raise ModelError(f"a payment of '{self.of}' cannot be indexed")
        if self.of == "reserve" and not isinstance(self, OnTransition):
            raise ModelError("the reserve can be paid only on a transition")

    @property
    def sign(self) -> float:
        """The sign of the payment in a value: -1 for a premium, and 1 for outgo."""
        return sign_of(self.category)

    @property
    def on_benefit_side(self) -> bool:
        """Whether the payment is made before the value at its date is taken, as benefits are."""
        return self.category == "benefit" or self.with_benefits

    @property
    def driver(self) -> AmountDriver:
        """The policy's amount that the payment scales with, and what conversion does to it."""
        if self.units:
            return AmountDriver(self.per, DriverKind.BONUS)
        if self.of == "account":
            return AmountDriver(None, DriverKind.KEPT)
        if self.of == "premiums_paid":
            return AmountDriver("premium", DriverKind.REDUCED)
        is_premium_cost = self.per == "premium" and not self.on_benefit_side
        if self.category == "premium" or is_premium_cost or self.rule.with_premiums:
            return AmountDriver(self.per, DriverKind.STOPS)
        fixed_cost = self.per is None and self.category != "benefit"
        return AmountDriver(self.per, DriverKind.KEPT if fixed_cost else DriverKind.REDUCED)

    @property
    def moments(self) -> tuple[Moment, ...]:
        """The start and stops of the payment; premiums also stop after ``premium_years``."""
        ends_with_premiums = self.driver.kind == DriverKind.STOPS
        return (self.start, self.stop, *([PREMIUM_END] if ends_with_premiums else []))

    def window(self, policies: Policies) -> tuple[Floats, Floats]:
        """The durations at which the payment starts and stops, for each policy."""
        start, *stops = (moment.duration(policies) for moment in self.moments)
        return np.maximum(start, 0.0), reduce(np.minimum, stops, policies.term)

    @property
    def follows_prices(self) -> bool:
        """Whether the size depends on inflation since the valuation date."""
        return bool(self.inflation or self.indexation)

    @property
    def is_cash_refund(self) -> bool:
        """Whether this pays the premiums less the annuities paid; see ``OnTransition``."""
        return False

    @property
    def size_parameters(self) -> frozenset[str]:
        """The names of the policies' parameters that change the size, but no date."""
        terms = (self.increase, self.growth, self.loan_rate, self.rule.benefit_increase)
        own = frozenset(term.name for term in terms if isinstance(term, PerPolicy))
        others = (*self.rule.unless, *self.rule.total_of)
        return own.union(*(other.size_parameters for other in others))

    @property
    def is_sized_by_policy(self) -> bool:
        """Whether the payment's own factors may differ between policies with the same dates."""
        by_age = any(payment.age_rates for payment in (self, *self.rule.total_of))
        return bool(self.size_parameters or by_age or self.is_cash_refund or self.rule.refund)

    @property
    def is_smooth(self) -> bool:
        """Whether money changes hands between dates, so that values need integration."""
        return False

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The dates at which the payment is made, or its size jumps or bends."""
        dates = [Dates(moment) for moment in self.moments if moment != TERM]
        if self.increase or self.growth or self.indexation:
            dates.append(Dates(self.start, 1, self.stop, from_issue=True))
        if self.schedule:
            dates.append(Dates(ISSUE, 1, Moment("issue", len(self.schedule))))
        if self.age_rates:
            dates.append(Dates(ISSUE, 1))
        if self.loan_rate is not None:
            dates.append(Dates(ISSUE, 1 / 12))
        if isinstance(self.inflation, Inflation) and self.is_smooth:
            dates.append(Dates(Moment("valuation", -self.inflation.elapsed % 1), 1))
        return tuple(dates)


@dataclass(frozen=True, kw_only=True)
class Annuity(Payment):
    """A yearly amount paid in ``frequency`` instalments counted from ``start``, or continuously.

    If a life dies while the annuity is in payment, it goes on until ``guarantee_years`` after its
    start. The engine marks an annuity as ``summed`` if its instalments need no nodes of their own,
    because they are summed within the steps of the grid. ``in_state`` has the terms that depend on
    the time since the state was entered, such as a deferred period.
    """

    frequency: Frequency = Default.FREQUENCY
    in_advance: bool = Default.IN_ADVANCE
    guarantee_years: float | PerPolicy = 0.0
    summed: bool = False
    in_state: TimeInState | None = None

    def __post_init__(self) -> None:
        """Also refuse a bad frequency, and a guarantee on what is not a plain annuity benefit."""
        super().__post_init__()
        require_frequency("frequency", self.frequency, "continuous")
        require_number("guarantee_years", self.guarantee_years, 0, 130)
        is_plain_benefit = (self.category, self.of, self.stop) == ("benefit", "amount", TERM)
        if self.guarantee_years and not is_plain_benefit:
            raise ModelError("guarantee_years is for a benefit of a given amount, without a stop")
        if self.guarantee_years and self.in_state:
            raise ModelError("an annuity with terms by time in its state has no guarantee_years")

    @property
    def is_smooth(self) -> bool:
        """Whether the annuity is paid within steps: continuously, or in summed instalments."""
        return self.frequency == "continuous" or self.summed

    @property
    def instalment_dates(self) -> Dates:
        """The dates of the instalments of an annuity that is not continuous."""
        assert self.frequency != "continuous"
        return Dates(self.start, 1 / self.frequency, self.moments[-1], from_issue=True)

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The dates of the instalments, or those at which an annuity within steps changes."""
        own = super().dates if self.is_smooth else (self.instalment_dates,)
        return (*own, *self.in_state.dates) if self.in_state else own


@dataclass(frozen=True, kw_only=True)
class LumpSum(Payment):
    """A sum paid at one moment, if that lies between issue and the end of the term."""

    at: Moment = TERM

    @property
    def moments(self) -> tuple[Moment, ...]:
        """The moments between which ``at`` must lie; ``premium_years`` does not limit a sum."""
        return (self.start, self.stop)

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The one date of payment."""
        return (Dates(self.at, math.inf),)


@dataclass(frozen=True, kw_only=True)
class OnTransition(Payment):
    """A sum on a transition from one of ``states`` to ``target``.

    It is paid at once, or at the start or the end of the 1/``frequency`` of a policy year in
    which the transition falls.

    With ``of="reserve"`` the sum is ``amount`` times the technical reserve in the state that is
    left, taken by ``reserve_at`` at the event or at the start or end of that period. If ``above``
    names one of the policy's amounts, only what exceeds that amount is paid: beside an ordinary
    death benefit, that makes the greater of the two.

    With ``of="premiums_paid"`` and ``less_annuities`` it is a cash refund: the instalments of the
    annuities of ``states`` that have fallen due are deducted, and the sum is never below 0.
    """

    target: str = Default.TARGET
    paid: PaidAt = Default.PAID_AT
    frequency: int = Default.FREQUENCY
    reserve_at: ReserveAt = Default.RESERVE_AT
    above: str | None = None
    less_annuities: bool = False

    def __post_init__(self) -> None:
        """Also refuse unknown timings, and keys that are for another kind of sum."""
        super().__post_init__()
        require_frequency("frequency", self.frequency)
        require_one_of("paid", self.paid, "at_once", "period_end", "period_start")
        require_one_of("reserve_at", self.reserve_at, "event", "period_start", "period_end")
        if self.of != "reserve" and (self.above is not None or self.reserve_at != "event"):
            raise ModelError("above and reserve_at are for a payment of the reserve")
        if self.less_annuities and self.of != "premiums_paid":
            raise ModelError("less_annuities is for a payment of the premiums paid")

    @property
    def driver(self) -> AmountDriver:
        """As for any payment, except that a sum ``above`` an amount scales with that amount."""
        if self.above is None:
            return super().driver
        return AmountDriver(self.above, DriverKind.REDUCED)

    @property
    def is_cash_refund(self) -> bool:
        """Whether this pays the premiums less the annuities paid."""
        return self.less_annuities

    @property
    def is_smooth(self) -> bool:
        """Whether the time of payment or the sum depends on just when the transition happens."""
        is_running = self.of not in ("amount", "account") and self.reserve_at == "event"
        return self.paid == "at_once" or is_running

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The dates at which the sum jumps, and the ends of its periods if it has any."""
        has_periods = self.paid != "at_once" or self.reserve_at != "event"
        periods = (Dates(ISSUE, 1 / self.frequency),) if has_periods else ()
        return (*super().dates, *periods)
