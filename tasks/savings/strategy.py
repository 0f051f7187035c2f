"""Building the engine's dividend strategy from the section ``[savings]``, and checking it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import polars as pl

from ultimo.engine import ModelError
from ultimo.engine.savings import Dividends
from ultimo.engine.savings.lump_sums import DividendDates
from ultimo.engine.savings.projection import Strategy
from ultimo.engine.valuation.model import Model
from ultimo.schemas.faults import fault, nearest, refuse
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.savings import (
    DividendSettings,
    SavingsSettings,
    SavingsTerms,
    SharingSettings,
)
from ultimo.tasks.builders.models import model_of
from ultimo.tasks.builders.policies import DAYS_A_YEAR, end_of
from ultimo.tasks.builders.products import example_products
from ultimo.tasks.builders.variants import variants_by_product, variants_of
from ultimo.tasks.runtime.task_io import Batch, Cohort, Setup


def settings_of(setup: Setup) -> SavingsSettings:
    """Return the section ``[savings]``, or the defaults if the file has none."""
    return setup.settings.savings or SavingsSettings()


def has_savings(setup: Setup, batch: Batch) -> bool:
    """Whether any of a batch's policies is with-profit, and so has a savings account."""
    return any(variant.settings.with_profit for variant in variants_of(setup, batch))


def savings_model(setup: Setup, cohort: Cohort) -> Model:
    """Return a cohort's model, with the savings stage's own steps per year if it sets them."""
    model = model_of(setup, cohort)
    steps = settings_of(setup).steps_per_year or model.steps_per_year
    return replace(model, steps_per_year=steps)


def sharing_of(settings: SavingsSettings, fund: str) -> SharingSettings | None:
    """Return how a fund's policies share their surplus, if they do."""
    own = settings.funds.get(fund)
    return (own.shared_surplus if own else None) or settings.shared_surplus


def calendar_dates(setup: Setup, frequency: int) -> DividendDates:
    """Return the ends of so many calendar periods a year that come after the valuation date."""
    gone = end_of(setup.date) / DAYS_A_YEAR * frequency
    return DividendDates(frequency, (math.floor(gone + 1e-6) + 1 - gone) / frequency)


@dataclass(frozen=True)
class _Chosen:
    """A cohort's dividends and opening surplus, and the key that the dividends come from."""

    key: str
    dividends: DividendSettings
    opening_surplus: float

    @classmethod
    def of(cls, settings: SavingsSettings, cohort: Cohort) -> "_Chosen":
        """Choose a cohort's terms: its product's, else its fund's, else the section's own."""
        default = DividendSettings(
            of_excess_interest=0.0 if sharing_of(settings, cohort.fund) else 1.0
        )
        chosen = cls("savings.dividends", default, 0.0)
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
    """Build a cohort's dividend strategy.

    A rule for several products may name states that this one lacks, and those are left out.
    """
    settings, live = settings_of(setup), model.product.live_states
    chosen = _Chosen.of(settings, cohort)
    parts = dict(chosen.dividends)
    for name, part in parts.items():
        if isinstance(part, dict):
            parts[name] = {state: value for state, value in part.items() if state in live}
    if chosen.dividends.frequency != "continuous":
        parts["first"] = calendar_dates(setup, chosen.dividends.frequency).first
    return Strategy(Dividends(**parts), settings.pooled_risk, chosen.opening_surplus)


def check_savings(setup: Setup, batches: Sequence[Batch]) -> None:
    """Raise ``InputError`` with every way in which ``[savings]`` does not fit the book."""
    faults = pl.concat([fault(setup.file, "").clear(), *_faults(setup, batches)])
    refuse([faults.unique(maintain_order=True)])


def _faults(setup: Setup, batches: Sequence[Batch]) -> Iterator[pl.DataFrame]:
    settings = settings_of(setup)
    sections = setup.settings.find(ProductSettings)
    products = [key.removeprefix("products.") for key, own in sections if own.with_profit]
    variants = variants_by_product(setup, batches)
    live = {name: {s for v in variants[name] for s in v.product.live_states} for name in products}
    for name, example in example_products(setup.settings):
        live.get(name, set()).update(example.live_states)
    if not products:
        yield fault(setup.file, "the stage 'savings' needs one with with_profit = true", "products")
    funds = {*setup.settings.funds, *(batch.cohort.fund for batch in batches)}
    for name in sorted(set(settings.funds) - funds):
        yield fault(setup.file, f"is no fund; {nearest(name, funds)}", f"savings.funds.{name}")
    for name in sorted(set(settings.products) - set(products)):
        rule = f"is no with-profit product; {nearest(name, products)}"
        yield fault(setup.file, rule, f"savings.products.{name}")
    states = set[str]().union(*live.values())
    for key, rule_settings in settings.find(DividendSettings, "savings"):
        own = [name for name in products if key == f"savings.products.{name}.dividends"]
        known = live[own[0]] if own else states
        for state in sorted(Dividends(**dict(rule_settings)).states - known):
            rule = f"is no state in force of a with-profit product here; {nearest(state, known)}"
            yield fault(setup.file, rule, key, state)
    in_book = (variant for batch in batches for variant in variants_of(setup, batch))
    for cohort, model in ((v.cohort, v.model) for v in in_book if v.settings.with_profit):
        chosen = _Chosen.of(settings, cohort)
        if chosen.dividends.non_negative and sharing_of(settings, cohort.fund):
            rule = "cannot go with shared_surplus, whose own dividend is never negative: drop one"
            yield fault(setup.file, rule, f"{chosen.key}.non_negative")
        try:
            strategy_of(setup, cohort, model).check(model)
        except ModelError as error:
            rule = f"{error}, which products.{cohort.product} is not"
            yield fault(setup.file, rule, chosen.key)
