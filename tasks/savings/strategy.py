"""From the section [savings] to the engine's strategy, and the faults that it can have."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import polars as pl

from ultimo.engine import ModelError
from ultimo.engine.savings import Dividends
from ultimo.engine.savings.projection import Strategy
from ultimo.engine.valuation.model import Model
from ultimo.schemas.faults import fault, nearest, refuse
from ultimo.schemas.settings.savings import DividendSettings, SavingsSettings, SavingsTerms
from ultimo.tasks.builders.models import model_of, product_of
from ultimo.tasks.runtime.task_io import Cohort, Setup


def settings_of(setup: Setup) -> SavingsSettings:
    return setup.settings.savings or SavingsSettings()


def has_savings(setup: Setup, cohort: Cohort) -> bool:
    return setup.settings.products[cohort.product].with_profit


def savings_model(setup: Setup, cohort: Cohort) -> Model:
    model = model_of(setup, cohort)
    steps = settings_of(setup).steps_per_year or model.steps_per_year
    return replace(model, steps_per_year=steps)


@dataclass(frozen=True)
class _Chosen:
    """A cohort's terms, and the key that its dividends come from."""

    key: str
    dividends: DividendSettings
    opening_surplus: float

    @classmethod
    def of(cls, settings: SavingsSettings, cohort: Cohort) -> "_Chosen":
        chosen = cls("savings.dividends", DividendSettings(of_excess_interest=1.0), 0.0)
        layers: dict[str, SavingsTerms | None] = {
            "savings": settings,
            f"savings.funds.{cohort.fund}": settings.funds.get(cohort.fund),
            f"savings.products.{cohort.product}": settings.products.get(cohort.product),
        }
        for key, terms in layers.items():
            if terms and terms.dividends:
                chosen = replace(chosen, key=f"{key}.dividends", dividends=terms.dividends)
            if terms and terms.opening_surplus is not None:
                chosen = replace(chosen, opening_surplus=terms.opening_surplus)
        return chosen


def strategy_of(setup: Setup, cohort: Cohort, model: Model) -> Strategy:
    """The cohort's strategy. A rule for several products may name states that this one lacks."""
    settings, live = settings_of(setup), model.product.live_states
    chosen = _Chosen.of(settings, cohort)
    parts = dict(chosen.dividends)
    for name, part in parts.items():
        if isinstance(part, dict):
            parts[name] = {state: value for state, value in part.items() if state in live}
    return Strategy(Dividends(**parts), settings.pooled_risk, chosen.opening_surplus)


def check_savings(setup: Setup, cohorts: Sequence[Cohort]) -> None:
    """Raise the faults of the section, for a book of these cohorts."""
    faults = pl.concat([fault(setup.file, "").clear(), *_faults(setup, cohorts)])
    refuse([faults.unique(maintain_order=True)])


def _faults(setup: Setup, cohorts: Sequence[Cohort]) -> Iterator[pl.DataFrame]:
    settings = settings_of(setup)
    products = [name for name, own in setup.settings.products.items() if own.with_profit]
    if not products:
        yield fault(setup.file, "the stage 'savings' needs one with with_profit = true", "products")
    funds = {*setup.settings.funds, *(cohort.fund for cohort in cohorts)}
    for name in sorted(set(settings.funds) - funds):
        yield fault(setup.file, f"is no fund; {nearest(name, funds)}", f"savings.funds.{name}")
    for name in sorted(set(settings.products) - set(products)):
        rule = f"is no with-profit product; {nearest(name, products)}"
        yield fault(setup.file, rule, f"savings.products.{name}")
    states = {state for name in products for state in product_of(setup, name).live_states}
    for key, rule_settings in settings.find(DividendSettings, "savings"):
        own = [name for name in products if key == f"savings.products.{name}.dividends"]
        known = set(product_of(setup, own[0]).live_states) if own else states
        for state in sorted(Dividends(**dict(rule_settings)).states - known):
            rule = f"is no state in force of a with-profit product here; {nearest(state, known)}"
            yield fault(setup.file, rule, key, state)
    for cohort in (cohort for cohort in cohorts if has_savings(setup, cohort)):
        model = model_of(setup, cohort)
        try:
            strategy_of(setup, cohort, model).check(model)
        except ModelError as error:
            rule = f"{error}, which products.{cohort.product} is not"
            yield fault(setup.file, rule, _Chosen.of(settings, cohort).key)
