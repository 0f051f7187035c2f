"""The model of what passes between the insurer and the reinsurer under one treaty."""

from dataclasses import dataclass, fields, replace

from ultimo.engine.bases.basis import Basis
from ultimo.engine.bases.expenses import Expenses
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.dates import ISSUE, Dates, Moment, without_repeats
from ultimo.engine.products.payments import Annuity, OnTransition
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import Transition
from ultimo.engine.rates.base import Rate
from ultimo.engine.rates.time_in_state import parts_by_time_in_state
from ultimo.engine.reinsurance.treaties import NOTHING_CEDED, RiskPremium, Treaty
from ultimo.engine.valuation.model import Model


@dataclass(frozen=True)
class CededModel(Model):
    """A gross model whose values and cash flows are those that are ceded under a ``treaty``.

    The product and the bases are the gross ones, so that surrender values and free-policy factors
    are the policyholder's. Figures are the reinsurer's liability, which is the insurer's asset:
    benefits are recoveries, premiums go to the reinsurer, and commission comes from it.
    """

    treaty: Treaty = NOTHING_CEDED

    @cached_property
    def premium_unit(self) -> Annuity | None:
        """A payment of 1 a year on the dates of the risk premiums, if the treaty has those.

        Frequent instalments are summed within steps where the policy's own are, and where the sum
        at risk is level within each step.
        """
        if (terms := self.treaty.risk_premium) is None:
            return None
        unit = terms.unit(self.product.states[0])
        is_level = not any(payment.inflation for payment in insured_sums(self.product))
        is_frequent = terms.frequency > max(self.steps_per_year or 0, 3)
        return replace(unit, summed=bool(self._summed) and is_frequent and is_level)

    @cached_property
    def summed_dates(self) -> tuple[Dates, ...]:
        """The dates of the summed instalments, those of the risk premiums included."""
        unit, dates = self.premium_unit, [*super().summed_dates]
        dates += [unit.instalment_dates] if unit and unit.summed else []
        return without_repeats(sorted(set(dates), key=lambda date: (date.every, repr(date))))

    @cached_property
    def dates(self) -> tuple[Dates, ...]:
        """The gross model's dates, and those of the treaty's premiums and commission."""
        dates, years = [*super().dates], len(self.treaty.commission)
        if self.premium_unit:
            dates += [Dates(ISSUE, 1), *self.premium_unit.dates]
        elif years > 1:
            dates.append(Dates(ISSUE, 1, Moment("issue", years)))
        return without_repeats(dates)

    @property
    def is_linear(self) -> bool:
        """Whether values are linear in the amounts, which a sum at risk with a floor is not."""
        terms = self.treaty.risk_premium
        return super().is_linear and not (terms and terms.less_reserve)

    def share_of_accounts(self, policies: Policies) -> Floats:
        """The share of each account that the reinsurer holds, which is none on risk premiums."""
        return self.treaty.shares(policies) * (self.treaty.risk_premium is None)

    def prepare(self, policies: Policies) -> Policies:
        """Make policies ready as for the gross model, each counted by the share that is ceded."""
        return super().prepare(
            replace(policies, count=policies.count * self.treaty.shares(policies))
        )


def ceded_model(model: Model, treaty: Treaty) -> CededModel:
    """The model of what a treaty takes of a gross ``model``."""
    parts = {field.name: getattr(model, field.name) for field in fields(Model)}
    if treaty.risk_premium:
        _require_sums_at_risk(model, treaty.risk_premium)
        # The treaty's rates must be on the grid, and must cover the policies.
        rates = replace(treaty.risk_premium.basis, expenses=Expenses())
        parts["other_bases"] = (*model.other_bases, rates)
    return CededModel(**parts, treaty=treaty)


def _require_sums_at_risk(model: Model, terms: RiskPremium) -> None:
    """Refuse risk premiums where there is no sum at risk, or no yearly rate for it."""
    if not insured_sums(model.product):
        raise ModelError(
            "risk premiums pay for sums on death or on another insured event, and the product "
            'has none; reinsure it with terms = "original"'
        )
    if terms.less_reserve and model.timed_states:
        raise ModelError(
            "less_reserve needs a reserve that does not depend on the time in a state; leave it out"
        )
    for own, rate in insured_rates(model.product, terms.basis).items():
        if parts_by_time_in_state(rate):
            raise ModelError(
                f"risk premiums are by policy year, but the rate '{own.rate}' depends on the time "
                "in a state; name a premium_basis on which it does not"
            )


def is_insured_event(transition: Transition) -> bool:
    """Whether a sum on a transition is a claim, and not what a policyholder gets for leaving."""
    return not transition.is_withdrawal


def insured_sums(product: Product) -> list[OnTransition]:
    """The benefits that are paid on death or on another insured event."""
    events = {(own.source, own.target) for own in product.transitions if is_insured_event(own)}
    return [
        payment
        for payment in product.payments
        if isinstance(payment, OnTransition) and payment.category == "benefit"
        if any((state, payment.target) in events for state in payment.states)
    ]


def insured_rates(product: Product, basis: Basis) -> dict[Transition, Rate]:
    """A basis's rates of the transitions on which the ``insured_sums`` are paid."""
    paid = {(state, own.target) for own in insured_sums(product) for state in own.states}
    rates = basis.transitions(product).items()
    return {own: rate for own, rate in rates if (own.source, own.target) in paid}
