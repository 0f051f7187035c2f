"""A basis's expenses and commission, and the payments that they add to a product."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

from ultimo.engine.errors import ModelError, require
from ultimo.engine.products.dates import ISSUE
from ultimo.engine.products.indexation import Inflation
from ultimo.engine.products.payments import (
    Annuity,
    ExpenseRule,
    Frequency,
    LumpSum,
    OnTransition,
    Payment,
    require_frequency,
)
from ultimo.engine.products.policies import PerPolicy
from ultimo.engine.products.product import Product
from ultimo.engine.products.time_in_state import common_periods
from ultimo.engine.products.transitions import SURRENDERED, TransitionKind
from ultimo.vocabulary import Default

INFLATING = ("per_policy", "per_claim", "per_surrender", "per_annuity")
"""The expenses that are amounts of money at the valuation date, and grow from then."""


@dataclass(frozen=True, kw_only=True)
class Expenses:
    """The expenses and commission that a basis assumes.

    At issue: the amount ``initial``, and shares of the yearly premium, of the benefit, and of the
    total of the premiums, counted for at most ``total_premium_years`` (the German alpha). With
    ``initial_spread_years`` these four are instead charged in equal yearly parts over that many
    years, or over the years of premium if those are fewer.

    With each premium: the share ``per_premium`` (beta), and ``commission`` by policy year, whose
    last share goes on.

    While in force, in advance at ``frequency``: the amount ``per_policy`` a year, and the yearly
    share of the benefit ``per_benefit`` while premiums are paid and ``per_benefit_after_premiums``
    from then on, also in a free policy (gamma).

    For each event or date on which sums are paid, however many: ``per_claim``. For a surrender, in
    its place: ``per_surrender``. While any annuity is in payment: ``per_annuity`` a year.

    These three and ``per_policy`` grow from the valuation date at the yearly rate ``inflation``.
    If they are ``indexed``, each year's inflation of the basis is added to that rate.
    """

    initial: float = 0.0
    initial_per_premium: float = 0.0
    initial_per_benefit: float = 0.0
    per_premium: float = 0.0
    per_policy: float = 0.0
    per_claim: float = 0.0
    per_annuity: float = 0.0
    inflation: float = 0.0
    frequency: Frequency = Default.FREQUENCY
    commission: tuple[float, ...] = ()
    per_surrender: float = 0.0
    indexed: bool = False
    initial_per_total_premium: float = 0.0
    total_premium_years: float | None = None
    initial_spread_years: int = 0
    per_benefit: float = 0.0
    per_benefit_after_premiums: float = 0.0

    def __post_init__(self) -> None:
        """Refuse a negative expense, and a frequency or period that is not a whole number."""
        require_frequency("the expenses' frequency", self.frequency, "continuous")
        for field in fields(self):
            if field.name not in ("inflation", "frequency", "commission"):
                require(f"the expense {field.name}", getattr(self, field.name) or 0.0, 0)
        if self.initial_spread_years not in range(131):
            raise ModelError("initial_spread_years must be a whole number from 0 to 130")


def expense_inflation(expenses: Expenses, prices: Inflation | None) -> float | Inflation:
    """The rate or curve by which expenses grow on a basis whose inflation is ``prices``."""
    if not expenses.indexed:
        return expenses.inflation
    if prices is None:
        raise ModelError("the expenses are indexed, but the basis has no inflation")
    return prices.plus(expenses.inflation)


def expense_payments(
    expenses: Expenses, product: Product, payments: tuple[Payment, ...], prices: Inflation | None
) -> tuple[Payment, ...]:
    """The expenses of a product, whose own ``payments`` are given as the basis indexes them."""
    if expenses == Expenses():
        return ()
    inflation = expense_inflation(expenses, prices)
    shares = (*_initial(expenses, product), *_administration(expenses, product, inflation))
    costs = [_indexed_as_its_amount(cost, payments) for cost in shares]
    for premium in (payment for payment in payments if payment.category == "premium"):
        amount = premium.amount * expenses.per_premium
        costs.append(replace(premium, category="expense", amount=amount))
        if any(expenses.commission):
            by_year = _times(premium.schedule, expenses.commission)
            costs.append(replace(premium, category="commission", schedule=by_year))
    # A refund may have run out, so its claim expense must not displace that of another benefit.
    benefits = sorted(
        (payment for payment in payments if payment.category == "benefit"),
        key=lambda benefit: benefit.is_cash_refund,
    )
    claims = _on_surrender(expenses, product, inflation)
    claims += (_with_claim(expenses, benefit, inflation) for benefit in benefits)
    return tuple(cost for cost in [*costs, *_once_each(claims)] if cost.amount)


def total_premium_rule(expenses: Expenses, product: Product) -> ExpenseRule:
    """The rule that sizes an expense by the total of a product's premiums, before indexation."""
    premiums = (premium for premium in product.premiums if premium.per == "premium")
    return ExpenseRule(
        total_of=tuple(replace(premium, indexation=None, inflation=0.0) for premium in premiums),
        total_years=expenses.total_premium_years or math.inf,
    )


def _indexed_as_its_amount(cost: Payment, payments: tuple[Payment, ...]) -> Payment:
    """A yearly share of a policy's amount, rising with that amount if it is indexed.

    Each valuation is given the amount of its day, so a level share would change at every rise.
    """
    indexed = (own for own in payments if own.indexation and own.start == cost.start)
    leader = next((own for own in indexed if cost.per and own.per == cost.per), None)
    if leader is None or not isinstance(cost, Annuity):
        return cost
    return replace(cost, indexation=leader.indexation)


def _while_paying(product: Product) -> Annuity | None:
    """A yearly expense of 1 for as long as the product's regular premium is paid, if it has one."""
    premium = next((own for own in product.premiums if isinstance(own, Annuity)), None)
    return premium and Annuity(
        states=premium.states,
        category="expense",
        start=premium.start,
        stop=premium.stop,
        rule=ExpenseRule(with_premiums=True),
    )


def _initial(expenses: Expenses, product: Product) -> Iterator[Payment]:
    """The initial expenses: due at issue, or spread over the first years of premium."""
    at_issue = LumpSum(states=product.states[:1], category="expense", at=ISSUE)
    total = total_premium_rule(expenses, product)
    years, paying = expenses.initial_spread_years, _while_paying(product)
    for amount, per, rule in (
        (expenses.initial, None, ExpenseRule()),
        (expenses.initial_per_premium, "premium", ExpenseRule()),
        (expenses.initial_per_benefit, "benefit", ExpenseRule()),
        (expenses.initial_per_total_premium * bool(total.total_of), "premium", total),
    ):
        if not amount:
            continue
        if years and paying and paying.start == ISSUE:
            spread = replace(rule, with_premiums=True, spread_years=years)
            first_years = (1.0,) * years + (0.0,)
            yield replace(paying, amount=amount, per=per, schedule=first_years, rule=spread)
        else:
            yield replace(at_issue, amount=amount, per=per, rule=rule)


def _administration(
    expenses: Expenses, product: Product, inflation: float | Inflation
) -> Iterator[Payment]:
    """The yearly expenses of a policy in force.

    The share of the benefit after the premiums is charged throughout, and the rest of the share
    while paying on top of it. Conversion stops that rest, and reduces the first with the benefit.
    """
    in_force = Annuity(
        states=product.administered_states, category="expense", frequency=expenses.frequency
    )
    yield replace(in_force, amount=expenses.per_policy, per=None, inflation=inflation)
    yield replace(in_force, amount=expenses.per_benefit_after_premiums)
    if paying := _while_paying(product):
        rest = expenses.per_benefit - expenses.per_benefit_after_premiums
        yield replace(paying, amount=rest, frequency=expenses.frequency)


def _on_surrender(
    expenses: Expenses, product: Product, inflation: float | Inflation
) -> list[Payment]:
    """The expense of the option to surrender, and of the product's own surrenders."""
    kind = TransitionKind.SURRENDER
    pairs = [(own.source, own.target) for own in product.transitions if own.kind == kind]
    pairs += [(product.states[0], SURRENDERED)] if product.options.surrender else []
    cost = OnTransition(
        category="expense",
        amount=expenses.per_surrender,
        per=None,
        inflation=inflation,
        paid="at_once",
        with_benefits=True,
    )
    return [replace(cost, states=(source,), target=target) for source, target in pairs]


def _with_claim(expenses: Expenses, benefit: Payment, inflation: float | Inflation) -> Payment:
    """The expense that is due whenever a benefit is, and is not 0."""
    can_run_out = isinstance(benefit.increase, PerPolicy) or benefit.increase < 0
    rule = ExpenseRule(
        benefit_increase=benefit.increase if can_run_out else 0.0,
        refund=benefit if benefit.is_cash_refund else None,
    )
    if isinstance(benefit, OnTransition):
        benefit = replace(benefit, reserve_at="event", above=None, less_annuities=False)
    elif isinstance(benefit, Annuity):
        in_state = benefit.in_state and benefit.in_state.level
        benefit = replace(benefit, guarantee_years=0.0, in_state=in_state)
    return replace(
        benefit,
        of="amount",
        interest=0.0,
        category="expense",
        amount=expenses.per_annuity if isinstance(benefit, Annuity) else expenses.per_claim,
        per=None,
        increase=0.0,
        growth=0.0,
        schedule=tuple(float(factor != 0) for factor in benefit.schedule),
        inflation=inflation,
        indexation=None,
        loan_rate=None,
        with_benefits=True,
        bonus=False,
        rule=rule,
    )


def _once_each(claims: list[Payment]) -> list[Payment]:
    """Claim expenses that each give way to the earlier ones on the same kind of event."""

    def event(claim: Payment) -> object:
        in_state = claim.in_state if isinstance(claim, Annuity) else None
        return claim.target if isinstance(claim, OnTransition) else (type(claim), in_state)

    unique = [claim for claim in dict.fromkeys(_by_period_in_state(claims)) if claim.amount]
    once = []
    for k, claim in enumerate(unique):
        earlier = tuple(other for other in unique[:k] if event(other) == event(claim))
        once.append(replace(claim, rule=replace(claim.rule, unless=earlier)))
    return once


def _by_period_in_state(claims: list[Payment]) -> Iterator[Payment]:
    """The claim expenses, with those of annuities cut wherever any starts or stops in a spell."""
    annuities = [claim for claim in claims if isinstance(claim, Annuity)]
    is_plain = len(annuities) < 2 or not any(own.in_state for own in annuities)
    for claim in claims:
        if is_plain or not isinstance(claim, Annuity):
            yield claim
            continue
        for state in claim.states:
            others = (own.in_state for own in annuities if state in own.states)
            for period in common_periods(claim.in_state, others, state):
                yield replace(claim, states=(state,), in_state=period)


def _times(first: tuple[float, ...], second: tuple[float, ...]) -> tuple[float, ...]:
    """The product of two schedules by policy year, whose last entries go on."""
    a, b = first or (1.0,), second or (1.0,)
    return tuple(a[min(k, len(a) - 1)] * b[min(k, len(b) - 1)] for k in range(max(len(a), len(b))))
