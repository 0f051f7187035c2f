"""A basis: interest, transition rates and the expenses that it assumes."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

from ultimo.engine.errors import ModelError, require
from ultimo.engine.interest.curves import Interest
from ultimo.engine.products.dates import ISSUE
from ultimo.engine.products.payments import (
    Annuity,
    Frequency,
    LumpSum,
    OnTransition,
    Payment,
    require_frequency,
)
from ultimo.engine.products.policies import PerPolicy
from ultimo.engine.products.product import SURRENDERED, Product, Transition, TransitionKind
from ultimo.engine.rates.base import Rate


@dataclass(frozen=True, kw_only=True)
class Expenses:
    """Expenses and commission, turned into payments that follow a product's own.

    At issue: ``initial``, and shares of the yearly premium and of the benefit. With each premium:
    the share ``per_premium``, and ``commission`` by policy year, whose last share goes on. While
    in force: ``per_policy`` a year, in advance at ``frequency``. For each event or date on which
    sums are paid, however many: ``per_claim``. For a surrender, in its place: ``per_surrender``.
    While any annuity is in payment: ``per_annuity`` a year. The last four grow by ``inflation`` a
    year from the valuation date.
    """

    initial: float = 0.0
    initial_per_premium: float = 0.0
    initial_per_benefit: float = 0.0
    per_premium: float = 0.0
    per_policy: float = 0.0
    per_claim: float = 0.0
    per_annuity: float = 0.0
    inflation: float = 0.0
    frequency: Frequency = 1
    commission: tuple[float, ...] = ()
    per_surrender: float = 0.0

    def __post_init__(self) -> None:
        require_frequency("the expenses' frequency", self.frequency, "continuous")
        for field in fields(self):
            if field.name not in ("inflation", "frequency", "commission"):
                require(f"the expense {field.name}", getattr(self, field.name), 0)

    def _payments(self, product: Product) -> tuple[Payment, ...]:
        at_issue = LumpSum(states=product.states[:1], category="expense", at=ISSUE)
        costs: list[Payment] = [
            replace(at_issue, amount=self.initial, per=None),
            replace(at_issue, amount=self.initial_per_premium, per="premium"),
            replace(at_issue, amount=self.initial_per_benefit),
            Annuity(
                states=product.administered_states,
                category="expense",
                amount=self.per_policy,
                per=None,
                inflation=self.inflation,
                frequency=self.frequency,
            ),
        ]
        claims = self._on_surrender(product)
        for payment in product.payments:
            if payment.category == "premium":
                amount = payment.amount * self.per_premium
                costs.append(replace(payment, category="expense", amount=amount))
                if any(self.commission):
                    shares = _times(payment.schedule, self.commission)
                    costs.append(replace(payment, category="commission", schedule=shares))
            elif payment.category == "benefit":
                claims.append(self._with_claim(payment))
        return tuple(cost for cost in [*costs, *_once_each(claims)] if cost.amount)

    def _on_surrender(self, product: Product) -> list[Payment]:
        """The expense of the option to surrender, and of the product's own surrenders."""
        kind = TransitionKind.SURRENDER
        moves = [(move.source, move.target) for move in product.transitions if move.kind == kind]
        moves += [(product.states[0], SURRENDERED)] if product.options.surrender else []
        cost = OnTransition(
            category="expense",
            amount=self.per_surrender,
            per=None,
            inflation=self.inflation,
            paid="at_once",
            with_benefits=True,
        )
        return [replace(cost, states=(source,), target=target) for source, target in moves]

    def _with_claim(self, benefit: Payment) -> Payment:
        """The expense that is due whenever a benefit is, and is not 0."""
        if isinstance(benefit, OnTransition):
            benefit = replace(benefit, reserve_at="event", above=None)
        can_run_out = isinstance(benefit.increase, PerPolicy) or benefit.increase < 0
        return replace(
            benefit,
            of="amount",
            interest=0.0,
            category="expense",
            amount=self.per_annuity if isinstance(benefit, Annuity) else self.per_claim,
            per=None,
            increase=0.0,
            growth=0.0,
            claim_increase=benefit.increase if can_run_out else 0.0,
            schedule=tuple(float(factor != 0) for factor in benefit.schedule),
            inflation=self.inflation,
            with_benefits=True,
            bonus=False,
        )


def _once_each(claims: list[Payment]) -> list[Payment]:
    """Claim expenses that each give way to the earlier ones on the same kind of event."""

    def event(claim: Payment) -> object:
        return claim.target if isinstance(claim, OnTransition) else type(claim)

    unique = [claim for claim in dict.fromkeys(claims) if claim.amount]
    once = []
    for k, claim in enumerate(unique):
        earlier = [other for other in unique[:k] if event(other) == event(claim)]
        once.append(replace(claim, unless=(*claim.unless, *earlier)))
    return once


def _times(first: tuple[float, ...], second: tuple[float, ...]) -> tuple[float, ...]:
    """The product of two schedules."""
    a, b = first or (1.0,), second or (1.0,)
    return tuple(a[min(k, len(a) - 1)] * b[min(k, len(b) - 1)] for k in range(max(len(a), len(b))))


@dataclass(frozen=True)
class Basis:
    """Interest, ``rates`` by the names that a product's transitions use, and expenses."""

    interest: Interest
    rates: Mapping[str, Rate]
    expenses: Expenses = Expenses()

    def transitions(self, product: Product) -> dict[Transition, Rate]:
        """The product's transitions that happen on this basis, with their rates."""
        for move in product.transitions:
            if move.rate not in self.rates and not move.optional:
                raise ModelError(
                    f"the basis has no rate '{move.rate}' for {move.source} -> {move.target}"
                )
        return {m: self.rates[m.rate] for m in product.transitions if m.rate in self.rates}

    def payments(self, product: Product) -> tuple[Payment, ...]:
        """The product's payments and this basis's expenses."""
        return (*product.payments, *self.expenses._payments(product))
