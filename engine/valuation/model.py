"""A product together with its bases, and the dates that they need on each policy's grid."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import ModelError, require
from ultimo.engine.features.options import option_transitions
from ultimo.engine.features.surrender_values import SIZE, surrender_drivers
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import (
    ISSUE,
    NEW_YEARS,
    TERM,
    VALUATION,
    Dates,
    Moment,
    Window,
    without_repeats,
)
from ultimo.engine.products.lives import SECOND_ROUNDING
from ultimo.engine.products.payments import LOAN_YEARS, Annuity, OnTransition, Payment
from ultimo.engine.products.policies import AmountDriver, DriverKind, Policies
from ultimo.engine.products.product import LIMITING_AGE, Product
from ultimo.engine.products.transitions import Transition
from ultimo.engine.rates.base import SUDDEN, Rate, just_after
from ultimo.engine.rates.closing import closing_dates, is_near_the_end
from ultimo.engine.rates.lives import joint_closing_ages, on_life_of, own_life, single_rate
from ultimo.engine.valuation.spell_rules import STEPS_PER_YEAR, timed_states, with_onsets
from ultimo.engine.valuation.summing import finer_dates, summed_annuities, within


@dataclass(frozen=True)
class Model:
    """A product, its technical and market bases, and the fineness of the solution.

    Besides the dates of payments and rates, grids have ``steps_per_year`` nodes a year from the
    valuation date. Left out, that is 1 where the method is exact without more, and otherwise 4.
    ``periods_per_year`` nodes are there for reporting, and ``extra_dates`` on request. With
    ``bonus`` the payments of one bonus unit are valued too. Asset shares are on the ``experience``
    basis, or else the market basis. Grids also contain the dates of the ``other_bases``.

    With ``benefits_paid``, the value at a time is after the benefits and the transitions at an age
    that are due then, as in the textbooks. Without it they are all still to come, as for a book
    that is valued at the end of the day before.

    With ``sums_instalments``, instalments that come quarterly or more often get no nodes of their
    own, but are summed within the steps. The regular steps are then yearly, and ``refinement``
    gives each policy more nodes where its rates or a floor need them.
    """

    product: Product
    technical: Basis
    market: Basis
    steps_per_year: int | None = None
    periods_per_year: int = 1
    extra_dates: tuple[Dates, ...] = ()
    bonus: bool = False
    experience: Basis | None = None
    other_bases: tuple[Basis, ...] = ()
    benefits_paid: bool = True
    sums_instalments: bool = False

    def __post_init__(self) -> None:
        """Refuse a number of steps or periods a year that is out of range."""
        require("periods_per_year", self.periods_per_year, 1, 1000)
        if self.steps_per_year is not None:
            require("steps_per_year", self.steps_per_year, 1, 1000)

    def payments(self, basis: Basis) -> tuple[Payment, ...]:
        """The product's payments and the basis's expenses, and with ``bonus`` those of a unit."""
        for known, payments in self._payments:
            if known is basis:
                return payments
        payments = tuple(
            replace(p, summed=True) if isinstance(p, Annuity) and p in self._summed else p
            for p in basis.payments(self.product)
        )
        own = payments[: len(self.product.payments)]
        payments += tuple(replace(p, units=True) for p in own if p.bonus and self.bonus)
        self._payments.append((basis, payments))
        return payments

    @cached_property
    def _payments(self) -> list[tuple[Basis, tuple[Payment, ...]]]:
        """The results of ``payments`` so far, which are kept because each block asks again."""
        return []

    @cached_property
    def _summed(self) -> frozenset[Annuity]:
        """The annuities, on all bases, whose instalments are summed within steps."""
        if not self.sums_instalments or self.product.depends_on_history or self.timed_states:
            return frozenset()
        payments = [p for basis in self.bases for p in basis.payments(self.product)]
        rate_dates = (date for _, rate in self.rates for date in rate.dates)
        return summed_annuities(payments, rate_dates, self.steps_per_year)

    @cached_property
    def summed_dates(self) -> tuple[Dates, ...]:
        """The dates of the instalments that are summed within steps, most frequent first."""
        dates = {annuity.instalment_dates for annuity in self._summed}
        return without_repeats(sorted(dates, key=lambda date: (date.every, repr(date))))

    def instalments_in(self, window: Window) -> tuple[Dates, ...]:
        """The dates that put the summed instalments on nodes in a window, and just around it."""
        return within(self.summed_dates, window)

    @property
    def with_instalments_on_nodes(self) -> "Model":
        """The same model on a grid that has a node for every instalment."""
        return replace(self, sums_instalments=False) if self.sums_instalments else self

    @cached_property
    def option_rates(self) -> dict[Transition, Rate]:
        """The transitions of surrender and conversion, with their rates on the market basis."""
        return option_transitions(self.product, self.market)

    @property
    def has_one_value(self) -> bool:
        """Whether the technical reserve is the market value, so that one solution gives both."""
        return self.market is self.technical and not self.option_rates

    @cached_property
    def bases(self) -> tuple[Basis, ...]:
        """The bases that are discretised, and whose dates the grid must therefore contain."""
        shares = self.experience and self.product.options.uses_asset_share
        used = [self.experience] if self.experience and shares else []
        return (self.technical, self.market, *used, *self.other_bases)

    @cached_property
    def rates(self) -> tuple[tuple[Transition, Rate], ...]:
        """Every transition with its rate, on all bases."""
        on_bases = [
            item for basis in self.bases for item in basis.transitions(self.product).items()
        ]
        return (*on_bases, *self.option_rates.items())

    @cached_property
    def timed_states(self) -> tuple[str, ...]:
        """The states in which the time since entry counts. With any, the model is semi-Markov."""
        return timed_states(self.product, self.rates)

    @cached_property
    def technical_drivers(self) -> tuple[AmountDriver, ...]:
        """The amount drivers of the payments on the technical basis, each once."""
        return tuple(dict.fromkeys(payment.driver for payment in self.payments(self.technical)))

    @cached_property
    def deciding_drivers(self) -> tuple[AmountDriver, ...]:
        """The amount drivers whose proportions matter where values are not linear.

        They decide whether a floor applies, for example. Bonus units never do.
        """
        drivers = [*self.technical_drivers, *surrender_drivers(self.product)]
        if self.product.options.uses_asset_share:
            drivers += [p.driver for p in (self.experience or self.market).payments(self.product)]
        return tuple(driver for driver in dict.fromkeys(drivers) if driver.kind != DriverKind.BONUS)

    @property
    def is_linear(self) -> bool:
        """Whether a unit of each amount driver has the same value whatever a policy's amounts."""
        has_linear_options = not self.option_rates or self.product.options.is_linear
        return has_linear_options and not self.product.has_floored_payments

    @cached_property
    def dates(self) -> tuple[Dates, ...]:
        """The dates that each policy's grid must contain.

        They are the regular steps, the reporting dates, and all dates at which a payment is due or
        a payment or a rate changes. Where something is paid within steps, they include the knots of
        the yield curves.
        """
        payments = [payment for basis in self.bases for payment in self.payments(basis)]
        is_smooth = bool(self.option_rates) or any(payment.is_smooth for payment in payments)
        is_exact = not is_smooth and len(self.product.live_states) == 1
        steps = self.steps_per_year or (1 if is_exact or self._summed else 4)
        dates = [Dates(VALUATION, 1 / steps), *self.extra_dates]
        if self.timed_states:
            regular = Dates(ISSUE, 1 / (self.steps_per_year or STEPS_PER_YEAR))
            steps, dates = 1, [regular, Dates(VALUATION, 1), *self.extra_dates]
        if steps % self.periods_per_year:
            dates.append(Dates(VALUATION, 1 / self.periods_per_year))
        dates += [date for payment in payments for date in payment.dates]
        for transition, rate in self.rates:
            dates += [self._new_years if date == NEW_YEARS else date for date in rate.dates]
            dates += [] if transition.until == TERM else [Dates(transition.until)]
            dates += [] if transition.since == ISSUE else [Dates(transition.since)]
            dates += transition.portion.dates if transition.portion else []
            if transition.ends_a_life:
                closing = closing_dates(self.product, single_rate(rate))
                dates += on_life_of(rate, [Dates(Moment("age", LIMITING_AGE)), *closing])
            elif transition in self.option_rates:
                dates += [date for start in rate.certain_moments for date in just_after(start)]
            if not self.benefits_paid:
                dates += [Dates(moment, with_eve=True) for moment in rate.mass_moments]
        if any(isinstance(p, OnTransition) and p.paid == "at_once" for p in payments):
            # The deaths of a table's closing year come at its start, which a short step shows.
            for transition, rate in self.rates:
                if transition.is_death and rate.closing_age < math.inf:
                    dates += on_life_of(rate, [Dates(Moment("age", rate.closing_age - 1 + SUDDEN))])
        options = self.product.options
        years = max(len(options.surrender_share), len(options.surrender_charge))
        if self.option_rates and years > 1:
            dates.append(Dates(ISSUE, 1, Moment("issue", years)))
        if is_smooth:
            dates += [Dates(Moment("valuation", knot)) for knot in self.knots if knot > 0]
        if self._summed:
            dates += finer_dates(self.summed_dates)
        return without_repeats(dates)

    @cached_property
    def steady_age(self) -> float:
        """The age from which summed instalments need no node at a new year, as no rate changes."""
        ages = [rate.steady_age for _, rate in self.rates if rate.uses_calendar]
        return max(ages) if ages and self._summed else math.inf

    @property
    def _new_years(self) -> Dates:
        """The new years at which some rate may change."""
        if math.isinf(self.steady_age):
            return NEW_YEARS
        return replace(NEW_YEARS, last=Moment("age", self.steady_age))

    @property
    def knots(self) -> tuple[float, ...]:
        """The years from the valuation date at which the force of interest jumps on some basis."""
        return tuple(knot for basis in self.bases for knot in basis.interest.knots)

    def start_states(self, states: Ints) -> Ints:
        """Turn the ``states`` of policies in force into positions among the live states."""
        live = self.product.live_states
        positions = [live.index(state) if state in live else -1 for state in self.product.states]
        start: Ints = np.array(positions)[states]
        if (start < 0).any():
            raise ModelError(f"a policy in force must be in one of the states {', '.join(live)}")
        return start

    def closing_ages(self, policies: Policies) -> Floats:
        """The age by which each life is no longer in force on any basis."""
        if self.product.has_second_life:
            return joint_closing_ages(self.product, self.rates, policies)
        deaths = [(own.source, rate) for own, rate in self.rates if own.is_death]
        if not {state for state, _ in deaths} >= set(self.product.live_states):
            return np.full(len(policies), LIMITING_AGE + 1.0)
        latest = np.max([rate.closing_ages(policies) for _, rate in deaths], axis=0)
        return np.asarray(np.fmin(latest, LIMITING_AGE + 1))

    def near_the_end(self, policies: Policies) -> Flags:
        """Which lives die uniformly over their table's closing year, [rate of death, policy]."""
        near = [
            is_near_the_end(self.product, *own_life(rate, policies))
            for transition, rate in self.rates
            if transition.ends_a_life
        ]
        return np.array(near, dtype=bool).reshape(len(near), len(policies))

    def with_terms(self, policies: Policies) -> Policies:
        """The policies with the terms to which they are projected.

        A term stops at the product's end age, and at the first policy anniversary by which the life
        has reached its ``closing_ages``. That gives a policy for life its term.
        """
        left = self.closing_ages(policies) - policies.issue_age
        term = np.fmin(policies.term, np.ceil(left - TOLERANCE))
        if self.product.end_age is not None:
            term = np.minimum(term, self.product.end_age - policies.issue_age)
        if any(payment.loan_rate is not None for payment in self.product.payments):
            agreed = np.where(np.isnan(policies.term), term, policies.term)
            policies = replace(policies, parameters={LOAN_YEARS: agreed, **policies.parameters})
        return replace(policies, term=term)

    def share_of_accounts(self, policies: Policies) -> Floats:
        """The share of each policy's account whose investments back the values: all of it."""
        return np.ones(len(policies))

    def prepare(self, policies: Policies) -> Policies:
        """Make policies ready for grouping, and refuse any that is past the end of its contract.

        They get their terms. The calendar year and the rounding of ages are dropped where nothing
        depends on them, so that more policies are one model point. Where values are not linear,
        each policy gets its largest amount as the amount ``SIZE``.
        """
        policies = self.with_terms(policies)
        ended = np.flatnonzero(~(policies.duration <= policies.term + TOLERANCE))
        if len(ended):
            raise ModelError(
                f"a policy at duration {policies.duration[ended[0]]:g} is past the end of its "
                f"contract at {policies.term[ended[0]]:g}"
            )
        if self.timed_states:
            policies = with_onsets(self.product, self.timed_states, policies)
        if not any(rate.uses_calendar for _, rate in self.rates) and not any(
            "year" in (date.first.clock, date.last.clock) for date in self.dates
        ):
            policies = replace(policies, year=np.full(len(policies), np.nan))
        if policies.age_rounding.any() and not any(rate.uses_birth_year for _, rate in self.rates):
            policies = replace(policies, age_rounding=np.zeros(len(policies)))
        if SECOND_ROUNDING in policies.parameters and not any(
            rate.uses_birth_year for _, rate in self.rates
        ):
            kept = {n: own for n, own in policies.parameters.items() if n != SECOND_ROUNDING}
            policies = replace(policies, parameters=kept)
        if self.is_linear:
            return policies
        size = np.max([np.abs(policies.weight(driver)) for driver in self.deciding_drivers], axis=0)
        amounts = {**policies.amounts, str(SIZE.per): np.where(size > 0, size, 1.0)}
        return replace(policies, amounts=amounts)
