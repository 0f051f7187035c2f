"""Shocks to a basis. Each takes a basis and returns another, so they can be applied in turn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.bases.probability_shocks import ProbabilityShock, Shocked
from ultimo.engine.interest.curves import Interest, YieldCurve
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import INSTANT
from ultimo.engine.products.dates import Moment
from ultimo.engine.products.payments import Annuity, Payment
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


WHOLE_TERMS = np.arange(1.0, 151.0)
"""The terms, in years, at which a supervisor publishes a curve and its shocked versions."""


def spot_rates(interest: Interest, terms: Floats = WHOLE_TERMS) -> Floats:
    """The effective spot rates of any interest at these terms, which are above 0."""
    return np.asarray(interest.discount(terms) ** (-1 / terms) - 1)


def relative_shifts(spot: Floats, changes: Floats, at_least: float = 0.0) -> Floats:
    """The shifts that change positive ``spot`` rates by the shares ``changes`` of themselves.

    A rate of 0 or less is not changed, but that each shift is ``at_least`` so large, in the
    direction of its change.
    """
    return np.asarray(np.sign(changes) * np.maximum(np.abs(changes) * spot.clip(0), at_least))


@dataclass(frozen=True)
class SpreadInterest(Interest):
    """The ``base`` interest with a ``spread`` on top, whose discount factors multiply its own."""

    base: Interest
    spread: YieldCurve

    @classmethod
    def shifted(cls, base: Interest, shifts: Floats) -> "SpreadInterest":
        """Add ``shifts`` to the effective spot rates at the ``WHOLE_TERMS``.

        Between those terms the forward intensity is shifted by a constant.
        """
        forces = np.log1p(shifts / (1 + spot_rates(base)))
        return cls(base, YieldCurve(WHOLE_TERMS, forces, "continuous"))

    def discount(self, time: Floats) -> Floats:
        """The discount factors for ``time`` years from the valuation date."""
        return self.base.discount(time) * self.spread.discount(time)

    @property
    def knots(self) -> tuple[float, ...]:
        """The base's times at which the force of interest jumps, besides whole years."""
        return self.base.knots

    @property
    def is_continuous(self) -> bool:
        """Whether the base's discount factor never jumps."""
        return self.base.is_continuous


@dataclass(frozen=True)
class _DearerBasis(Basis):
    """A basis that multiplies all expenses by one factor, and annuity benefits by another.

    The product itself must not change, as the technical basis has its payments too.
    """

    on_expenses: float = 1.0
    on_annuities: float = 1.0

    @classmethod
    def of(cls, basis: Basis) -> "_DearerBasis":
        """The same basis, with the factors that it has already."""
        return cls(**{field.name: getattr(basis, field.name) for field in fields(basis)})

    def payments(self, product: Product) -> tuple[Payment, ...]:
        """The basis's payments, each times its factor."""
        return tuple(map(self._dearer, super().payments(product)))

    def _dearer(self, payment: Payment) -> Payment:
        if payment.category == "expense":
            return replace(payment, amount=payment.amount * self.on_expenses)
        if is_annuity_benefit(payment):
            return replace(payment, amount=payment.amount * self.on_annuities)
        return payment


def is_annuity_benefit(payment: Payment | None) -> bool:
    """Whether a payment is a benefit of a given amount that is paid as an annuity."""
    return isinstance(payment, Annuity) and (payment.category, payment.of) == ("benefit", "amount")


def with_expenses(basis: Basis, factor: float, more_inflation: float) -> Basis:
    """Multiply all expenses by ``factor``, and add ``more_inflation`` to their yearly growth."""
    expenses = replace(basis.expenses, inflation=basis.expenses.inflation + more_inflation)
    dearer = _DearerBasis.of(basis)
    return replace(dearer, expenses=expenses, on_expenses=dearer.on_expenses * factor)


def with_annuities(basis: Basis, factor: float) -> Basis:
    """Multiply the benefits that are paid as annuities by ``factor``."""
    dearer = _DearerBasis.of(basis)
    return replace(dearer, on_annuities=dearer.on_annuities * factor)


def with_probabilities(
    basis: Basis, product: Product, shocks: Mapping[str, Sequence[ProbabilityShock]]
) -> Basis:
    """Apply shocks, in turn, to the yearly probabilities of the rates that have these names."""
    rates = dict(basis.rates)
    loaded = {transition.rate for transition in product.deaths_of_the_insured or product.deaths}
    for name, own in shocks.items():
        for shock in own:
            rates[name] = Shocked(rates[name], shock, name in loaded)
    return replace(basis, rates=rates)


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
