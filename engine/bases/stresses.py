"""Shocks to a basis: a shifted curve, dearer expenses and a mass lapse."""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import INSTANT
from ultimo.engine.products.dates import Moment
from ultimo.engine.products.payments import Payment
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import TransitionKind
from ultimo.engine.rates.masses import Mass

_AT_ONCE = Moment("valuation", INSTANT)


@dataclass(frozen=True)
class ShiftedInterest(Interest):
    """Effective spot rates plus ``shifts``: linear between ``terms``, and level outside them."""

    base: Interest
    terms: tuple[float, ...]
    shifts: tuple[float, ...]

    def discount(self, time: Floats) -> Floats:
        """The discount factors for ``time`` years from the valuation date."""
        years = np.where(time == 0, 1.0, time)
        growth = self.base.discount(time) ** (-1 / years)
        return np.asarray((growth + np.interp(time, self.terms, self.shifts)) ** -time)

    @property
    def knots(self) -> tuple[float, ...]:
        """The times at which the force of interest jumps: the base's, and terms within a year."""
        return (*self.base.knots, *(term for term in self.terms if term % 1))

    @property
    def is_continuous(self) -> bool:
        """Whether the base's discount factor never jumps."""
        return self.base.is_continuous


@dataclass(frozen=True)
class _DearerBasis(Basis):
    """A basis whose expenses, and the product's own, are multiplied by ``factor``.

    The product itself must not change, as the technical basis has its expenses too.
    """

    factor: float = 1.0

    def payments(self, product: Product) -> tuple[Payment, ...]:
        """The basis's payments, with every expense times ``factor``."""
        return tuple(
            replace(payment, amount=payment.amount * self.factor)
            if payment.category == "expense"
            else payment
            for payment in super().payments(product)
        )


def with_expenses(basis: Basis, factor: float, more_inflation: float) -> Basis:
    """Multiply all expenses by ``factor``, and add ``more_inflation`` to their yearly growth."""
    expenses = replace(basis.expenses, inflation=basis.expenses.inflation + more_inflation)
    return _DearerBasis(**{**vars(basis), "expenses": expenses}, factor=factor)


def lapse_rates(product: Product) -> set[str]:
    """The rates at which a policyholder can walk away: with a surrender value, if there is one."""
    withdrawals = [own for own in product.transitions if own.is_withdrawal]
    surrenders = {own.rate for own in withdrawals if own.kind == TransitionKind.SURRENDER}
    surrenders |= {"surrender"} if product.options.surrender else set()
    return surrenders or {own.rate for own in withdrawals}


def with_mass_lapse(basis: Basis, product: Product, share: float) -> Basis:
    """A share of the policies that can lapse do so on the valuation date, before its premiums."""
    rates, shock = dict(basis.rates), Mass(share, _AT_ONCE)
    for name in lapse_rates(product):
        rates[name] = rates[name] + shock if name in rates else shock
    return replace(basis, rates=rates)
