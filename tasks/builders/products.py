"""From the valuation file's products to the engine's."""

import datetime
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ultimo import engine
from ultimo.engine import ModelError, Product
from ultimo.engine.products.dates import ISSUE, TERM
from ultimo.engine.products.payments import Payment
from ultimo.schemas.settings.accounts import ACCOUNT_TEMPLATES
from ultimo.schemas.settings.analysis import AnalysisSettings
from ultimo.schemas.settings.inflation import IndexationSettings
from ultimo.schemas.settings.number_columns import NumberColumn
from ultimo.schemas.settings.products import (
    AnyPayment,
    MomentSettings,
    ProductSettings,
    TermSettings,
)
from ultimo.schemas.settings.time_in_state import InStateSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.builders.accounts import build_account
from ultimo.tasks.builders.numbers import number_of
from ultimo.tasks.builders.policies import DAYS_A_YEAR, end_of
from ultimo.tasks.builders.second_lives import with_second_life
from ultimo.tasks.builders.time_in_state import claim_arguments, spell_terms


def build_product(own: ProductSettings) -> engine.Product:
    """Build a product from its template, if any, and its own states, transitions and payments."""
    base = _template(own)
    states = tuple(dict.fromkeys((*(base.states if base else ()), *own.states)))
    transitions = [
        engine.Transition(
            t.source, t.target, t.rate, t.optional, _moment(t.until, TERM), t.kind, life=t.life
        )
        for t in own.transitions
    ]
    payments: list[Payment] = list(base.payments) if base else []
    payments += (engine.Annuity(**_arguments(p, states)) for p in own.annuities)
    payments += (engine.OnTransition(**_arguments(p, states)) for p in own.transition_sums)
    payments += (
        engine.LumpSum(**{**_arguments(p, states), "at": _moment(p.at, TERM)})
        for p in own.lump_sums
    )
    if own.with_profit and not any(payment.bonus for payment in payments):
        raise engine.ModelError("a with-profit product needs a payment with bonus = true")
    ends = [age for age in (own.end_age, base.end_age if base else None) if age is not None]
    product = engine.Product(
        states,
        (*(base.transitions if base else ()), *transitions),
        tuple(replace(payment, bonus=payment.bonus and own.with_profit) for payment in payments),
        engine.Options(
            own.surrender,
            own.free_policy,
            own.surrender_share,
            own.floor,
            own.surrender_charge,
            own.surrender_of,
        ),
        min(ends, default=None),
        account=(base and base.account) or build_account(own),
    )
    return with_second_life(product, own.second_life)


def experience_basis(settings: ValuationSettings, product: str) -> str:
    """Name a product's experience basis: its own, else the analysis's, else its market basis."""
    shared = settings.analysis and settings.analysis.experience_basis
    return settings.products[product].experience_basis or shared or settings.market_basis(product)


def further_bases(settings: ValuationSettings, product: str) -> list[str]:
    """Name a product's experience basis, and those of its valuations, alterations and treaties."""
    chosen = settings.analysis or AnalysisSettings()
    named = [method.basis_for(product) for method in chosen.valuations.values()]
    targets = (change.into for change in chosen.alterations.values() if change.product == product)
    named += (settings.products[t].technical_basis for t in targets if t in settings.products)
    treaties = map(settings.treaties.get, settings.products[product].treaties)
    named += (treaty.premium_basis for treaty in treaties if treaty)
    return list(dict.fromkeys([experience_basis(settings, product), *filter(None, named)]))


def with_returns(
    basis: engine.Basis, settings: ValuationSettings, date: datetime.date
) -> engine.Basis:
    """Return the basis with the past returns of ``[analysis]`` until the valuation date."""
    if not (returns := settings.analysis.returns if settings.analysis else {}):
        return basis
    effective = tuple(returns[year] for year in sorted(returns))
    start = min(returns) - end_of(date) / DAYS_A_YEAR
    return replace(basis, interest=engine.Returns(effective, start, basis.interest))


def _template(own: ProductSettings) -> engine.Product | None:
    """The product's template on its terms, or None if it has none."""
    if own.template is None:
        return None
    terms = engine.Terms(**{n: _term(n, getattr(own, n)) for n in TermSettings.model_fields})
    if own.template in ACCOUNT_TEMPLATES:
        return engine.templates.unit_linked(terms, build_account(own))
    ages = () if own.retirement_age is None else (own.retirement_age,)
    product: engine.Product = getattr(engine.templates, own.template)(
        terms, *ages, **claim_arguments(own)
    )
    return product


def _arguments(payment: AnyPayment, states: tuple[str, ...]) -> dict[str, Any]:
    """The engine's arguments for a payment of a product with these ``states``."""
    return {
        **{name: _term(name, value) for name, value in payment},
        "states": payment.states or states[:1],
        "per": payment.column,
        "start": _moment(payment.start, ISSUE),
        "stop": _moment(payment.stop, TERM),
    }


def _term(name: str, setting: Any) -> Any:
    """A setting of a template or of a payment as the engine takes it."""
    if name.endswith("indexation") and isinstance(setting, bool):
        return engine.Indexation() if setting else None
    if isinstance(setting, InStateSettings):
        return spell_terms(setting)
    if isinstance(setting, IndexationSettings):
        return engine.Indexation(setting.floor, setting.cap)
    return number_of(setting) if isinstance(setting, NumberColumn) else setting


def _moment(given: MomentSettings | None, default: engine.Moment) -> engine.Moment:
    if given is None:
        return default
    if given.column is not None:
        return TERM if given.column == "term_years" else engine.Moment(given.column)
    if given.age is not None:
        return engine.Moment("age", given.age)
    return engine.Moment("issue", given.years or 0.0)


def example_products(settings: ValuationSettings) -> Iterator[tuple[str, Product]]:
    """Each product with its name; of one whose terms vary by policy, an example of each case.

    An example that cannot be built is left out, as it may combine terms that no policy has.
    """
    for name, own in settings.product_cases():
        with suppress(ModelError):
            yield name, build_product(own)
