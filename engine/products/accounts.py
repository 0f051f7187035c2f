"""A policyholder's account, as in unit-linked and universal life contracts."""

from collections.abc import Sequence
from dataclasses import dataclass

from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.engine.products.dates import ISSUE, TERM
from ultimo.engine.products.options import Options
from ultimo.engine.products.payments import (
    Annuity,
    LumpSum,
    OnTransition,
    Payment,
    require_frequency,
    require_number,
)
from ultimo.engine.products.policies import PerPolicy
from ultimo.engine.products.transitions import Transition
from ultimo.vocabulary import DeathBenefit

RUNS_OUT = "runs_out"
"""The name of the exit, and of its rate, by which a policy ends when its account is used up."""


@dataclass(frozen=True, kw_only=True)
class Account:
    """The terms of an account. Payments with ``of="account"`` pay it out.

    The policy's amount ``column`` is the account at the valuation date. At the start of each
    1/``frequency`` of a policy year, the account is credited with any premium, less the share
    ``premium_load``, and is then charged:

    - the yearly share ``fund_fee`` of itself, and the yearly amount ``policy_fee``;
    - ``cost_of_insurance`` times the period's probability of death on the technical basis, times
      the sum at risk, which is what the death benefit exceeds the account by.

    What is left earns the period's return. If the charges are more than the account, they take
    all of it, and the policy ends without value at the end of that period, unless it has a
    ``no_lapse`` guarantee. Those who leave in a period get the share ``leavers_return`` of its
    return: by default all if they are paid at its end, and none if at its start. A lapse or a
    surrender forfeits the share ``surrender_charge``. Loads and surrender charges are by policy
    year, and the last entry goes on.

    The ``death_benefit`` is the ``greater`` of the account and the sum insured, the two ``added``,
    or the ``account`` alone. The sum insured is the policy's amount ``sum_insured``, which rises
    by ``insured_growth`` on each anniversary. ``maturity_guarantee`` names the amount that is paid
    at least at the term. In economic scenarios the ``equity_share`` and the ``property_share`` of
    the account follow those indices, and the rest earns the short rate. ``shock`` multiplies the
    account at the valuation date, for a stress.
    """

    column: str = "account"
    frequency: int = 12
    premium_load: tuple[float, ...] = (0.0,)
    fund_fee: float = 0.0
    policy_fee: float = 0.0
    cost_of_insurance: float = 0.0
    surrender_charge: tuple[float, ...] = (0.0,)
    leavers_return: float | None = None
    no_lapse: bool = False
    death_benefit: DeathBenefit = "greater"
    sum_insured: str = "benefit"
    insured_growth: float | PerPolicy = 0.0
    maturity_guarantee: str | None = None
    equity_share: float = 1.0
    property_share: float = 0.0
    shock: float = 1.0

    def __post_init__(self) -> None:
        """Refuse terms that are out of range."""
        require_frequency("the account's frequency", self.frequency)
        require_one_of("death_benefit", self.death_benefit, "greater", "added", "account")
        for name in ("premium_load", "surrender_charge"):
            if not getattr(self, name):
                raise ModelError(f"{name} needs the share of at least the first policy year")
            for share in getattr(self, name):
                require(name, share, 0, 1)
        for name in ("fund_fee", "leavers_return", "equity_share", "property_share"):
            require(name, getattr(self, name) or 0.0, 0, 1)
        if self.equity_share + self.property_share > 1 + 1e-12:
            raise ModelError("equity_share and property_share must add up to at most 1; give both")
        for name in ("policy_fee", "cost_of_insurance", "shock"):
            require(name, getattr(self, name), 0)
        require_number("insured_growth", self.insured_growth, -0.99, 1)

    @property
    def amounts(self) -> tuple[str, ...]:
        """The names of the policy's amounts that the account and its guarantees read."""
        insured = None if self.death_benefit == "account" else self.sum_insured
        return tuple(name for name in (self.column, insured, self.maturity_guarantee) if name)

    @property
    def has_guarantee(self) -> bool:
        """Whether a benefit is the greater of the account and a given amount."""
        return self.death_benefit == "greater" or self.maturity_guarantee is not None


def check_account(
    account: Account | None,
    live: Sequence[str],
    transitions: Sequence[Transition],
    payments: Sequence[Payment],
    options: Options,
) -> None:
    """Refuse a product whose account would depend on more than the time since the valuation.

    ``live`` are the states in which a policy is in force.
    """
    paying = [payment for payment in payments if payment.of == "account"]
    if account is None:
        if paying:
            raise ModelError("a payment of the account needs a product that has an account")
        return
    if options.surrender or options.free_policy:
        raise ModelError(
            "an account is surrendered by a transition that pays it, less account.surrender_charge,"
            " and made paid-up by a premium of 0; leave out surrender and free_policy"
        )
    if any(payment.bonus or payment.of == "reserve" for payment in payments):
        raise ModelError("a product with an account earns no bonus, and does not pay the reserve")
    for premium in (payment for payment in payments if payment.category == "premium"):
        _check_premium(account, live, premium)
    for payment in paying:
        _check_payout(account, live, payment)
    sums = [payment for payment in paying if isinstance(payment, OnTransition)]
    exits = [(state, own.target) for own in sums for state in own.states]
    at_term = [state for own in paying if isinstance(own, LumpSum) for state in own.states]
    if len(set(exits)) < len(exits) or len(set(at_term)) < len(at_term):
        raise ModelError("the account is paid twice on one event; give one payment for each")
    deaths = {(own.source, own.target) for own in transitions if own.is_death}
    on_death = [own for own in sums if any((state, own.target) in deaths for state in own.states)]
    if len({(own.amount, own.schedule) for own in on_death}) != 1:
        raise ModelError("the account must be paid on death, and alike for every cause of death")
    if len({own.paid for own in sums}) > 1:
        raise ModelError("all who leave must be paid the account at the same end of its period")
    if account.maturity_guarantee and not at_term:
        raise ModelError("a maturity_guarantee needs a lump sum of the account at the term")
    is_survived = any(target in live for _, target in deaths)
    is_insured = any(live[0] in own.states for own in on_death)
    if account.cost_of_insurance and (is_survived or not is_insured):
        raise ModelError(
            f"cost_of_insurance is at the rate of the deaths from '{live[0]}', so those must end "
            "the policy and pay the account; for a last survivor, charge a fund_fee instead"
        )


def _check_premium(account: Account, live: Sequence[str], premium: Payment) -> None:
    """Refuse a premium that is not due on the account's dates, or not in every state."""
    if isinstance(premium, LumpSum):
        moment, fits = premium.at, True
    else:
        frequency = premium.frequency if isinstance(premium, Annuity) else "continuous"
        moment = premium.start
        fits = frequency != "continuous" and not account.frequency % frequency
    if not fits or moment.clock != "issue" or round(moment.years * account.frequency, 9) % 1:
        raise ModelError(
            f"premiums must fall due on the account's dates, {account.frequency} a year from "
            "issue; make account.frequency a multiple of theirs"
        )
    if set(premium.states) != set(live) and not (isinstance(premium, LumpSum) and moment == ISSUE):
        raise ModelError(
            "an account's premiums must be paid in every state in force; write a waiver of "
            "premium as an annuity per 'premium' in the states where it applies"
        )


def _check_payout(account: Account, live: Sequence[str], payment: Payment) -> None:
    """Refuse a payment of the account that does not end the policy, or varies within a period."""
    if isinstance(payment, OnTransition):
        if payment.paid == "at_once" or payment.frequency != account.frequency:
            raise ModelError(
                "the account is paid at the start or the end of its own period, "
                f"with frequency = {account.frequency}, and not at once"
            )
        ends_policy = payment.target not in live
    else:
        ends_policy = isinstance(payment, LumpSum) and payment.at == TERM
    if not ends_policy:
        raise ModelError("the account is paid only when the policy ends: on an exit or at the term")
    varies = payment.increase or payment.growth or payment.inflation or payment.loan_rate
    if varies or (payment.start, payment.stop) != (ISSUE, TERM):
        raise ModelError("a payment of the account varies only by its amount and its schedule")
