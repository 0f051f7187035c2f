"""A basis: the interest, transition rates, expenses and inflation that a valuation assumes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ultimo.engine.bases.expenses import Expenses, expense_payments
from ultimo.engine.errors import ModelError
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.indexation import Inflation
from ultimo.engine.products.payments import Payment
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import Transition
from ultimo.engine.rates.base import Rate
from ultimo.engine.rates.lives import by_life

_NO_EXPENSES = Expenses()


@dataclass(frozen=True)
class Basis:
    """Interest, ``rates`` by the names that a product's transitions use, and expenses.

    ``inflation`` is that of the prices which indexed payments and indexed expenses follow.
    Accounts earn ``account_returns``, or else the forward rates of the ``interest``.
    """

    interest: Interest
    rates: Mapping[str, Rate]
    expenses: Expenses = _NO_EXPENSES
    inflation: Inflation | None = None
    account_returns: Interest | None = None

    @property
    def returns_on_accounts(self) -> Interest:
        """What accounts earn on this basis."""
        return self.account_returns or self.interest

    def transitions(self, product: Product) -> dict[Transition, Rate]:
        """The product's transitions that happen on this basis, with their rates."""
        for own in product.transitions:
            if own.rate not in self.rates and not own.optional:
                raise ModelError(
                    f"the basis has no rate '{own.rate}' for {own.source} -> {own.target}"
                )
        rates = {own: self.rates[own.rate] for own in product.transitions if own.rate in self.rates}
        return by_life(product, rates) if product.has_second_life else rates

    def payments(self, product: Product) -> tuple[Payment, ...]:
        """The product's payments, indexed by this basis's inflation, and then its expenses."""
        known, payments = self._last_payments[0]
        if known is not product:
            own = tuple(map(self._indexed, product.payments))
            expenses = expense_payments(self.expenses, product, own, self.inflation)
            payments = (*own, *expenses)
            self._last_payments[0] = product, payments
        return payments

    @cached_property
    def _last_payments(self) -> list[tuple[Product | None, tuple[Payment, ...]]]:
        """The last result of ``payments`` with its product, as each block asks again."""
        return [(None, ())]

    def _indexed(self, payment: Payment) -> Payment:
        if payment.indexation is None:
            return payment
        if self.inflation is None:
            raise ModelError(
                "a payment has indexation, but the basis has no inflation; give it, if only as 0"
            )
        return replace(payment, indexation=replace(payment.indexation, prices=self.inflation))
