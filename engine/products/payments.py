"""Payments as data: annuities in a state, lump sums at a date, and sums on a transition."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import ISSUE, PREMIUM_END, TERM, Dates, Moment
from ultimo.engine.products.policies import AmountDriver, DriverKind, PerPolicy, Policies
from ultimo.vocabulary import CATEGORIES, Category

Frequency = int | Literal["continuous"]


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


@dataclass(frozen=True, kw_only=True)
class Payment:
    """What all payments share. Amounts are positive; premiums are received and the rest paid.

    The size is ``amount`` times the policy's amount ``per`` (None: per policy). In the k-th
    completed year from ``start`` it is multiplied by max(1 + increase k, 0)(1 + growth)^k; in
    policy year n by ``schedule[n]``, whose last entry goes on; and at time t from the valuation
    date by (1 + inflation)^t. It is made in ``states``, from ``start`` until ``stop`` or the term.

    With ``of="premiums_paid"`` the size is instead ``amount`` times the premiums due since issue,
    accumulated at the effective yearly rate ``interest``. For ``of="reserve"`` see
    ``OnTransition``.

    A value at a date is after the benefits and before the premiums due then. ``with_benefits``
    puts an expense on the side of the benefits. ``bonus`` marks the benefits that dividends buy.
    ``units`` is set on their copy that a policy holds ``bonus_units`` times. ``unless`` is set on
    a claim expense: it is not charged where one of those payments is, as one event is one claim.
    Nor is it once its benefit, whose ``increase`` is ``claim_increase``, has fallen to 0.
    """

    states: tuple[str, ...] = ("alive",)
    category: Category = "benefit"
    amount: float = 1.0
    per: str | None = "benefit"
    start: Moment = ISSUE
    stop: Moment = TERM
    increase: float | PerPolicy = 0.0
    growth: float | PerPolicy = 0.0
    schedule: tuple[float, ...] = ()
    inflation: float = 0.0
    with_benefits: bool = False
    bonus: bool = False
    units: bool = False
    of: Literal["amount", "premiums_paid", "reserve"] = "amount"
    interest: float = 0.0
    unless: tuple["Payment", ...] = ()
    claim_increase: float | PerPolicy = 0.0

    def __post_init__(self) -> None:
        require("a payment's amount", self.amount)
        require_number("increase", self.increase)
        require_number("growth", self.growth, -0.99, 1)
        require("inflation", self.inflation, -0.99, 1)
        for factor in self.schedule:
            require("a schedule's factor", factor)
        require_one_of("a payment's category", self.category, *CATEGORIES)
        require_one_of("of", self.of, "amount", "premiums_paid", "reserve")
        require("a payment's interest", self.interest, -0.3, 1)
        if self.interest and self.of != "premiums_paid":
            raise ModelError("interest is for a payment of the premiums paid")
        if self.of != "amount" and (self.category != "benefit" or self.bonus):
            raise ModelError(f"a payment of '{self.of}' is a benefit, and earns no bonus")
        if self.of == "reserve" and not isinstance(self, OnTransition):
            raise ModelError("the reserve can be paid only on a transition")

    @property
    def sign(self) -> float:
        """The sign of the payment in a value: -1 for a premium, and 1 for outgo."""
        return sign_of(self.category)

    @property
    def on_benefit_side(self) -> bool:
        return self.category == "benefit" or self.with_benefits

    @property
    def driver(self) -> AmountDriver:
        if self.units:
            return AmountDriver(self.per, DriverKind.BONUS)
        if self.of == "premiums_paid":
            return AmountDriver("premium", DriverKind.REDUCED)
        if self.category == "premium" or (self.per == "premium" and not self.on_benefit_side):
            return AmountDriver(self.per, DriverKind.STOPS)
        fixed_cost = self.per is None and self.category != "benefit"
        return AmountDriver(self.per, DriverKind.KEPT if fixed_cost else DriverKind.REDUCED)

    @property
    def moments(self) -> tuple[Moment, ...]:
        """The moments that bound the payment; premiums also end after ``premium_years``."""
        return (
            self.start,
            self.stop,
            *([PREMIUM_END] if self.driver.kind == DriverKind.STOPS else []),
        )

    def window(self, policies: Policies) -> tuple[Floats, Floats]:
        """The durations at which the payment starts and stops."""
        start, *stops = (moment.duration(policies) for moment in self.moments)
        return np.maximum(start, 0.0), np.minimum.reduce([policies.term, *stops])

    @property
    def changes_in_steps(self) -> bool:
        """Whether the size jumps at some dates, so that ``escalation`` has a factor for it."""
        return bool(self.increase or self.growth or self.schedule or self.claim_increase)

    @property
    def size_parameters(self) -> frozenset[str]:
        """The names of the policies' parameters that change the size, but no date."""
        terms = (self.increase, self.growth, self.claim_increase)
        own = frozenset(term.name for term in terms if isinstance(term, PerPolicy))
        return own.union(*(other.size_parameters for other in self.unless))

    @property
    def is_smooth(self) -> bool:
        """Whether money changes hands between dates, so that values need integration."""
        return False

    @property
    def dates(self) -> tuple[Dates, ...]:
        """The dates at which the payment is made or its size jumps."""
        dates = [Dates(moment) for moment in self.moments if moment != TERM]
        if self.increase or self.growth:
            dates.append(Dates(self.start, 1, self.stop, from_issue=True))
        if self.schedule:
            dates.append(Dates(ISSUE, 1, Moment("issue", len(self.schedule))))
        return tuple(dates)


@dataclass(frozen=True, kw_only=True)
class Annuity(Payment):
    """A yearly amount paid in ``frequency`` instalments counted from ``start``, or continuously."""

    frequency: Frequency = 1
    in_advance: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_frequency("frequency", self.frequency, "continuous")

    @property
    def is_smooth(self) -> bool:
        return self.frequency == "continuous"

    @property
    def dates(self) -> tuple[Dates, ...]:
        if self.frequency == "continuous":
            return super().dates
        return (Dates(self.start, 1 / self.frequency, self.moments[-1], from_issue=True),)


@dataclass(frozen=True, kw_only=True)
class LumpSum(Payment):
    """A sum paid at one moment, if that lies between issue and the end of the term."""

    at: Moment = TERM

    @property
    def moments(self) -> tuple[Moment, ...]:
        return (self.start, self.stop)

    @property
    def dates(self) -> tuple[Dates, ...]:
        return (Dates(self.at, math.inf),)


@dataclass(frozen=True, kw_only=True)
class OnTransition(Payment):
    """A sum on moving from one of ``states`` to ``target``.

    It is paid at once, or at the start or the end of the 1/``frequency`` of a policy year in
    which the transition falls.

    With ``of="reserve"`` the sum is ``amount`` times the technical reserve in the state that is
    left, taken by ``reserve_at`` at the event or at the start or end of that period. If ``above``
    names one of the policy's amounts, only what exceeds that amount is paid: beside an ordinary
    death benefit, that makes the greater of the two.
    """

    target: str = "dead"
    paid: Literal["at_once", "period_end", "period_start"] = "period_end"
    frequency: int = 1
    reserve_at: Literal["event", "period_start", "period_end"] = "event"
    above: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_frequency("frequency", self.frequency)
        require_one_of("paid", self.paid, "at_once", "period_end", "period_start")
        require_one_of("reserve_at", self.reserve_at, "event", "period_start", "period_end")
        if self.of != "reserve" and (self.above is not None or self.reserve_at != "event"):
            raise ModelError("above and reserve_at are for a payment of the reserve")

    @property
    def driver(self) -> AmountDriver:
        return (
            super().driver if self.above is None else AmountDriver(self.above, DriverKind.REDUCED)
        )

    @property
    def is_smooth(self) -> bool:
        return self.paid == "at_once" or (self.of != "amount" and self.reserve_at == "event")

    @property
    def dates(self) -> tuple[Dates, ...]:
        has_periods = self.paid != "at_once" or self.reserve_at != "event"
        periods = (Dates(ISSUE, 1 / self.frequency),) if has_periods else ()
        return (*super().dates, *periods)
