"""Rolling an earlier valuation's model and policies forward to a later date."""

from dataclasses import dataclass, fields, is_dataclass, replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.bases.expenses import INFLATING, expense_inflation
from ultimo.engine.interest.curves import FlatInterest, Interest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.products.indexation import Inflation
from ultimo.engine.products.payments import Payment
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True)
class ForwardInterest(Interest):
    """Interest ``years`` later if the forward rates come true: v(years + t)/v(years)."""

    earlier: Interest
    years: float

    def discount(self, time: Floats) -> Floats:
        """The discount factors for ``time`` years from the later date."""
        now = self.earlier.discount(np.array([self.years]))[0]
        return np.asarray(self.earlier.discount(time + self.years) / now)

    @property
    def knots(self) -> tuple[float, ...]:
        """The years from the later date at which the force of interest jumps."""
        return tuple(knot - self.years for knot in self.earlier.knots)

    @property
    def is_continuous(self) -> bool:
        """Whether the earlier discount factor never jumps."""
        return self.earlier.is_continuous


def rolled(model: Model, years: float, *, index_amounts: bool = True) -> Model:
    """The model that expects, ``years`` later, just what ``model`` expects from then on.

    Interest and inflation run from the valuation date, so both are moved on. Without
    ``index_amounts``, the policies' own amounts are taken to have been indexed already.
    """

    def basis(earlier: Basis) -> Basis:
        costs, interest, prices = earlier.expenses, earlier.interest, earlier.inflation
        index = _price_level(expense_inflation(costs, prices), years)
        costs = replace(costs, **{name: getattr(costs, name) * index for name in INFLATING})
        if not isinstance(interest, FlatInterest):
            interest = ForwardInterest(interest, years)
        prices = prices and prices.later(years)
        if (returns := earlier.account_returns) and not isinstance(returns, FlatInterest):
            earlier = replace(earlier, account_returns=ForwardInterest(returns, years))
        return replace(earlier, interest=interest, expenses=costs, inflation=prices)

    payments = tuple(
        _rolled_payment(payment, years, index_amounts or payment.per is None)
        for payment in model.product.payments
    )
    technical = basis(model.technical)
    market = technical if model.market is model.technical else basis(model.market)
    product = replace(model.product, payments=payments)
    experience = model.experience and basis(model.experience)
    return _with_whole_years(
        replace(model, product=product, technical=technical, market=market, experience=experience)
    )


def _price_level(inflation: float | Inflation, years: float) -> float:
    """The level of prices so many years from the valuation date, at which it is 1."""
    if isinstance(inflation, Inflation):
        return float(inflation.index(np.array([years]))[0])
    return float((1 + inflation) ** years)


def _rolled_payment(payment: Payment, years: float, has_old_amount: bool) -> Payment:
    """A payment seen ``years`` later. An old amount lacks the rises that were due in between."""
    if has_old_amount and payment.inflation:
        payment = replace(payment, amount=payment.amount * _price_level(payment.inflation, years))
    if has_old_amount and payment.indexation:
        recorded = payment.indexation.amounts_at - years
        payment = replace(payment, indexation=replace(payment.indexation, amounts_at=recorded))
    if isinstance(payment.inflation, Inflation):
        payment = replace(payment, inflation=payment.inflation.later(years))
    return payment


def with_interest_of(model: Model, other: Model) -> Model:
    """``model`` with each basis's interest taken from ``other``."""
    technical = replace(model.technical, interest=other.technical.interest)
    market = replace(model.market, interest=other.market.interest)
    if model.market is model.technical and market.interest is technical.interest:
        market = technical
    experience = model.experience
    if experience and other.experience:
        experience = replace(experience, interest=other.experience.interest)
    return _with_whole_years(
        replace(model, technical=technical, market=market, experience=experience)
    )


def _with_whole_years(model: Model) -> Model:
    """Add the earlier date's whole years, where its curve bends, to grids that would miss them."""
    for interest in (model.market.interest, model.technical.interest):
        if isinstance(interest, ForwardInterest):
            steps = interest.years * (model.steps_per_year or (1 if model.summed_dates else 4))
            if abs(steps - round(steps)) > TOLERANCE:
                bends = Dates(Moment("valuation", -interest.years % 1), 1.0)
                return replace(model, extra_dates=(*model.extra_dates, bends))
    return model


def aged(policies: Policies, years: Floats | float) -> Policies:
    """The same policies ``years`` later, or earlier if that is negative."""
    return replace(policies, duration=policies.duration + years, year=policies.year + years)


def alike(first: object, second: object) -> bool:
    """Whether two models, or parts of them, are built from the same numbers."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if is_dataclass(first):
        return all(alike(getattr(first, f.name), getattr(second, f.name)) for f in fields(first))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(alike(first[k], second[k]) for k in first)
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(alike, first, second))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second, equal_nan=True)
    return first == second
