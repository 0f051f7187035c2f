"""The terms of an account, period by period, for the model points of a grid.

Arrays are [period, model point]. Period 0 contains the valuation date, or starts at issue if that
is later. Each model point ends with at least one period of no length, at its term.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import ModelError
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.payments import OnTransition
from ultimo.engine.products.policies import AmountDriver, DriverKind, Policies
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import Transition
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.transition_rates import rates_on


@dataclass(frozen=True, eq=False)
class Periods:
    """The periods, ``frequency`` a year from issue, that a ``grid`` reaches into."""

    grid: Grid
    frequency: int

    @cached_property
    def first(self) -> Floats:
        """The number of whole periods from issue to each model point's period 0."""
        return np.floor((np.maximum(self.grid.policies.duration, 0.0) + TOLERANCE) * self.frequency)

    @cached_property
    def counts(self) -> Ints:
        """Each model point's number of periods that have some length."""
        last = np.ceil((self.grid.policies.term - TOLERANCE) * self.frequency)
        return np.maximum(last - self.first, 0).astype(np.int64)

    @cached_property
    def dates(self) -> Floats:
        """The durations at which the periods start, with a further row for the end of the last."""
        numbers = self.first + np.arange(self.counts.max() + 2)[:, None]
        return np.minimum(numbers / self.frequency, self.grid.policies.term)

    @cached_property
    def times(self) -> Floats:
        """The same as ``dates``, in years from the valuation date."""
        return self.dates - self.grid.policies.duration

    @cached_property
    def policy_years(self) -> Ints:
        """The whole years from issue to each period; at the term, to the last day in force."""
        start = np.minimum(self.dates[:-1] + NUDGE, self.grid.policies.term - NUDGE)
        return np.maximum(start, 0.0).astype(np.int64)

    def by_year(self, values: Sequence[float]) -> Floats:
        """Look up each period's entry in a list by policy year, whose last entry goes on."""
        if len(values) == 1:
            return np.full(self.policy_years.shape, float(values[0]))
        return np.array(values, dtype=np.float64).take(self.policy_years, mode="clip")

    def _places(self, durations: Floats) -> Ints:
        """The positions, in a flattened array by period, of ``durations`` for each model point."""
        period = np.floor(durations * self.frequency) - self.first
        width = len(self.first)
        return np.clip(period, 0, len(self.dates) - 2).astype(np.int64) * width + np.arange(width)

    @cached_property
    def _of_steps(self) -> Ints:
        return self._places(self.grid.middle)

    @cached_property
    def _of_nodes(self) -> Ints:
        return self._places(self.grid.start + NUDGE)

    def on_steps(self, values: Floats | Flags) -> Floats:
        """Give each step of the grid the value of its period, [step, model point]."""
        return np.asarray(values.take(self._of_steps))

    def on_nodes(self, values: Floats) -> Floats:
        """Give each node of the grid the value of the period that it starts or lies in."""
        return np.asarray(values.take(self._of_nodes))

    def total(self, values: Floats, *, at_nodes: bool = False) -> Floats:
        """Add up values of the steps, or of the nodes at which they start, by period."""
        places, shape = self._of_nodes if at_nodes else self._of_steps, self.dates[:-1].shape
        totals = np.bincount(places.ravel(), values.ravel(), shape[0] * shape[1])
        return np.asarray(totals, dtype=np.float64).reshape(shape)


class AccountTerms(NamedTuple):
    """What moves an account in each period, for one policy. All but ``opening`` are by period.

    ``opening`` is the account at the start of period 0. ``credit`` is the premium after its
    ``load``. ``fee`` is a share of the account, ``policy_fee`` an amount, and ``cost`` a share of
    the sum at risk; all five are 0 in a period that began before the valuation date. Death pays
    the greater of ``multiple`` times the account and ``floor``, and ``added`` on top. ``growth`` is
    1 plus the period's return.
    """

    opening: Floats
    credit: Floats
    load: Floats
    fee: Floats
    policy_fee: Floats
    cost: Floats
    multiple: Floats
    floor: Floats
    added: Floats
    growth: Floats


def account_terms(
    product: Product, basis: Basis, technical: Basis, periods: Periods, flows: Iterable[CashFlow]
) -> AccountTerms:
    """Work out an account's terms on a ``basis``, whose cash ``flows`` contain the premiums.

    The cost of insurance is a term of the contract, and so comes from the ``technical`` basis.
    """
    account, policies = product.account, periods.grid.policies
    assert account
    premiums = np.zeros(periods.grid.start.shape)
    for flow in flows:
        if flow.category == "premium" and flow.state == 0:
            premiums -= flow.amount * policies.weight(flow.driver)
    premiums = periods.total(premiums, at_nodes=True)
    load = premiums * periods.by_year(account.premium_load)
    charged_years = np.diff(periods.dates, axis=0) * (periods.times[:-1] > -NUDGE)
    deaths = insured_deaths(product)
    on_death = next(iter(deaths.values()))
    nothing = insured = cost = np.zeros_like(load)
    if account.death_benefit != "account":
        insured = nothing + guaranteed(policies, account.sum_insured)
        if account.insured_growth:
            insured *= (1 + policies.number(account.insured_growth)) ** periods.policy_years
    if account.cost_of_insurance:
        charged = (own for own in deaths if own.source == product.states[0])
        cost = _death_probability(product, technical, periods, charged) * (charged_years > 0)
    discount = basis.returns_on_accounts.discount(periods.times)
    opening = policies.weight(AmountDriver(account.column, DriverKind.KEPT)) * account.shock
    if np.isnan(premiums).any():
        raise ModelError("a policy with an account needs its premium, if only as 0")
    return AccountTerms(
        opening / discount[0],
        premiums - load,
        load,
        account.fund_fee * charged_years,
        account.policy_fee * charged_years,
        account.cost_of_insurance * cost,
        on_death.amount * periods.by_year(on_death.schedule or (1.0,)),
        insured if account.death_benefit == "greater" else nothing,
        insured if account.death_benefit == "added" else nothing,
        discount[:-1] / discount[1:],
    )


def guaranteed(policies: Policies, amount: str | None) -> Floats:
    """Each policy's guaranteed ``amount`` of that name, or 0 if none is named."""
    if amount is None:
        return np.zeros(len(policies))
    return policies.weight(AmountDriver(amount, DriverKind.REDUCED))


def insured_deaths(product: Product) -> dict[Transition, OnTransition]:
    """The deaths that pay the account, each with that payment."""
    return {
        death: payment
        for death in product.deaths
        for payment in product.linked_to("account")
        if isinstance(payment, OnTransition)
        and death.source in payment.states
        and death.target == payment.target
    }


def _death_probability(
    product: Product, basis: Basis, periods: Periods, deaths: Iterable[Transition]
) -> Floats:
    """The probability of one of the ``deaths`` in each period, if no other exit competed."""
    grid, rates = periods.grid, basis.transitions(product)
    hazard = np.zeros(grid.start.shape)
    for death in (death for death in deaths if death in rates):
        intensity, mass = rates_on(product, death, rates[death], grid)
        if intensity is not None:
            hazard += (intensity[0] + intensity[1]) * grid.length / 2
        if mass is not None:
            with np.errstate(divide="ignore"):  # a certain death has an infinite hazard
                hazard -= np.log1p(-mass)
    return -np.expm1(-periods.total(hazard))
