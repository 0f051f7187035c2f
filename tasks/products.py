"""From the valuation file's products to the engine's."""

from dataclasses import replace
from typing import Any

from ultimo import engine
from ultimo.engine.grid import ISSUE, TERM
from ultimo.engine.payments import Payment
from ultimo.schemas.settings.products import (
    AnyPayment,
    MomentSettings,
    ProductSettings,
    TermSettings,
)


def build_product(own: ProductSettings) -> engine.Product:
    """The template, if there is one, with the product's own states, transitions and payments."""
    base = _template(own)
    states = tuple(dict.fromkeys((*(base.states if base else ()), *own.states)))
    moves = [
        engine.Transition(t.source, t.target, t.rate, t.optional, _moment(t.until, TERM))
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
    return engine.Product(
        states,
        (*(base.transitions if base else ()), *moves),
        tuple(replace(payment, bonus=payment.bonus and own.with_profit) for payment in payments),
        engine.Options(own.surrender, own.free_policy, own.surrender_share, own.floor),
        min(ends, default=None),
    )


def _template(own: ProductSettings) -> engine.Product | None:
    if own.template is None:
        return None
    terms = engine.Terms(**{name: getattr(own, name) for name in TermSettings.model_fields})
    ages = () if own.retirement_age is None else (own.retirement_age,)
    product: engine.Product = getattr(engine.templates, own.template)(terms, *ages)
    return product


def _arguments(payment: AnyPayment, states: tuple[str, ...]) -> dict[str, Any]:
    return {
        **dict(payment),
        "states": payment.states or states[:1],
        "per": payment.column,
        "start": _moment(payment.start, ISSUE),
        "stop": _moment(payment.stop, TERM),
    }


def _moment(given: MomentSettings | None, default: engine.Moment) -> engine.Moment:
    if given is None:
        return default
    if given.column is not None:
        return TERM if given.column == "term_years" else engine.Moment(given.column)
    if given.age is not None:
        return engine.Moment("age", given.age)
    return engine.Moment("issue", given.years or 0.0)
