"""Keys of a product or a fund that leave its contracts, premiums and bonus as they would be."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import polars as pl

from ultimo.engine import Annuity, ModelError, OnTransition, Product
from ultimo.engine.products.payments import Payment
from ultimo.schemas.portfolio import given_premium
from ultimo.schemas.settings.products import AnyPayment, ProductSettings, TermSettings
from ultimo.tasks.builders.attained_ages import is_by_attained_age
from ultimo.tasks.builders.products import build_product
from ultimo.tasks.inputs.without_effect.bases import bases_of, lineage
from ultimo.tasks.inputs.without_effect.sections import default_of, given
from ultimo.tasks.runtime.task_io import Setup

_Found = Iterator[tuple[str, str]]

_PAYMENTS = ("annuities", "lump_sums", "transition_sums")
_PAYMENT_KEYS = {
    "in_advance": "the annuity is paid continuously",
    "frequency": "the sum is paid at once",
    "bonus": "the product is not with_profit",
}


def idle_keys(setup: Setup, products: Mapping[str, Product]) -> _Found:
    """Yield each key that does nothing to its product, whatever the policies are, and why."""
    settings = setup.settings
    for name, product in products.items():
        first, *others = (
            (*_idle_terms(own), *_idle_options(own, "analysis" in settings.stages))
            for own in settings.cases_of(name)
        )
        found = [
            (key, reason)
            for key, reason in first
            if not settings.varies(name, key.partition(".")[0])
            and all((key, reason) in other for other in others)
        ]
        varying = settings.varying
        if ("products", name) not in varying and all(table != "bases" for table, _ in varying):
            found += _never_happening(setup, name, product)
        yield from ((f"products.{name}.{key}", reason) for key, reason in found)


def _idle_terms(own: ProductSettings) -> _Found:
    """Build the product without each key in turn, and report those that make no difference."""
    try:
        contract = _contract(build_product(own))
    except ModelError:
        return  # an example of terms that vary, which no policy need have

    def is_same(key: str, value: object) -> bool:
        try:
            return _contract(build_product(own.model_copy(update={key: value}))) == contract
        except ModelError:
            return False

    for key in given(own, *TermSettings.model_fields, "end_age"):
        if is_same(key, default_of(own, key)):
            yield key, f"the template {own.template}, on these terms, is the same without it"
    for kind in _PAYMENTS:
        payments = getattr(own, kind)
        for k, payment in enumerate(payments):
            for key in given(payment, *_PAYMENT_KEYS):
                without = payment.model_copy(update={key: default_of(payment, key)})
                if is_same(kind, (*payments[:k], without, *payments[k + 1 :])):
                    yield f"{kind}.{k}.{key}", _PAYMENT_KEYS[key]


def _contract(product: Product) -> tuple[object, ...]:
    """What a product pays and when, leaving out the timings that its payments do not read."""

    def plain(payment: Payment) -> Payment:
        if isinstance(payment, Annuity) and payment.frequency == "continuous":
            return replace(payment, in_advance=True)
        if isinstance(payment, OnTransition) and payment.paid == "at_once":
            return replace(payment, frequency=1) if payment.reserve_at == "event" else payment
        return payment

    return (product.end_age, product.account, *map(plain, product.payments))


def _idle_options(own: ProductSettings, is_analysed: bool) -> _Found:
    if not own.surrender:
        yield from ((key, "it needs surrender = true") for key in given(own, "surrender_share"))
    if not (own.surrender or own.free_policy or is_analysed):  # which floors the paid-up factor
        yield from ((key, "it needs surrender or free_policy") for key in given(own, "floor"))


def _never_happening(setup: Setup, name: str, product: Product) -> _Found:
    """The product's own states, transitions and payments that no policy can ever meet."""
    settings, own = setup.settings, setup.settings.products[name]
    if own.second_life:  # whose own parts are written for one life
        product = build_product(own.model_copy(update={"second_life": None}))
    bases = (b for used in bases_of(settings, name) for b in lineage(settings, used).values())
    rates = {rate for basis in bases for rate in basis.rates}
    possible = {
        (transition.source, transition.target)
        for transition in product.transitions
        if transition.rate in rates
    }
    known = {*product.live_states, *(transition.target for transition in product.transitions)}
    for state in (state for state in own.states if state not in known and state in product.states):
        yield f"states.{state}", "no transition or payment names this state"
    for k, transition in enumerate(own.transitions):
        if transition.rate not in rates:
            yield (
                f"transitions.{k}",
                f"none of the product's bases has the rate '{transition.rate}'",
            )
    for k, paid in enumerate(own.transition_sums):
        sources = paid.states or product.states[:1]
        if possible.isdisjoint((source, paid.target) for source in sources):
            reason = f"none of the product's bases has a rate of transition to {paid.target}"
            yield f"transition_sums.{k}", reason
    for key, payment in own.find(AnyPayment):
        for clock in ("age", "years"):
            start, stop = (getattr(moment, clock, None) for moment in (payment.start, payment.stop))
            if start is not None and stop is not None and stop < start:
                yield key, "it stops before it starts"


def idle_in_this_book(setup: Setup, policies: pl.LazyFrame) -> _Found:
    """Yield the keys of pricing and of funds that none of the book's policies is subject to."""
    settings = setup.settings
    groups = (
        policies.group_by("product", "fund").agg(given_premium(policies).null_count()).collect()
    )
    unpriced: dict[str, int] = {}
    shares_profit: dict[str | None, bool] = {}
    only_fund = next(iter(settings.funds)) if len(settings.funds) == 1 else None
    for name, fund, empty in groups.iter_rows():
        own = settings.products[name]
        unpriced[name] = unpriced.get(name, 0) + empty
        fund = fund or own.fund or only_fund
        shares_profit[fund] = shares_profit.get(fund, False) or own.with_profit
    for name, own in settings.products.items():
        if not settings.varies(name, "premium_table"):
            found = _idle_pricing(own, unpriced.get(name), "analysis" in settings.stages)
            if own.premium_table and is_by_attained_age(setup.table(own.premium_table)):
                found = (item for item in found if item[0] != "premium_table")  # gives later years
            yield from ((f"products.{name}.{key}", reason) for key, reason in found)
    if any(settings.varies(name, "fund", "with_profit") for name in settings.products):
        return
    named = {own.fund or only_fund for own in settings.products.values()}
    sharing = {own.fund or only_fund for own in settings.products.values() if own.with_profit}
    for name, terms in settings.funds.items():
        if name not in shares_profit and name not in named:
            yield f"funds.{name}", "no product or policy names this fund"
        elif not shares_profit.get(name) and name not in sharing:
            for key in given(terms, *type(terms).model_fields):
                yield f"funds.{name}.{key}", "the fund has no with-profit product or policy"


def _idle_pricing(own: ProductSettings, unpriced: int | None, is_analysed: bool) -> _Found:
    """Yield the pricing keys that no policy is priced with, and why.

    ``unpriced`` counts the product's empty premiums, and is None if it has no policies.
    """
    keys = ["premium_loading", *(() if is_analysed else ("premium_basis", "premium_bonus"))]
    if unpriced == 0:
        reason = "every policy of the product has its premium in the portfolio"
        yield from ((key, reason) for key in given(own, *keys, "premium_table"))
    elif own.premium_table:
        yield from ((key, "premium_table gives the premiums") for key in given(own, *keys))
