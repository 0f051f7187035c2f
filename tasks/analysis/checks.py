"""Refusing an analysis that cannot be done, before anything is valued."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from ultimo.engine.analysis.bases import SURVIVAL
from ultimo.engine.analysis.life_histories import history_faults
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.table_coverage import gaps
from ultimo.schemas.faults import InputError, all_faults, fault, nearest, refuse, row_faults
from ultimo.schemas.settings.analysis import AlterationSettings
from ultimo.schemas.settings.products import ProductSettings
from ultimo.tasks.analysis.bases import plan_of, settings_of
from ultimo.tasks.analysis.histories import lives_in
from ultimo.tasks.builders.products import example_products
from ultimo.tasks.builders.variants import Variant, variants_by_product, variants_of
from ultimo.tasks.runtime.task_io import Batch, Setup


def require_analysis(setup: Setup, batches: Sequence[Batch]) -> None:
    """Raise ``InputError`` with every way in which ``[analysis]`` does not fit the book."""
    refuse(
        [
            all_faults(_unknown_names(setup, variants_by_product(setup, batches))).unique(
                maintain_order=True
            )
        ]
    )
    faults = list(_unknown_policies(setup, batches))
    for variant in (variant for batch in batches for variant in variants_of(setup, batch)):
        try:
            faults += _against_policies(variant)
        except InputError as error:
            faults.append(error.faults)
    refuse([pl.concat(faults).unique(maintain_order=True)] if faults else [])


def _unknown_names(setup: Setup, variants: dict[str, list[Variant]]) -> Iterator[pl.DataFrame]:
    chosen, products = settings_of(setup), setup.settings.products

    def unknown(key: str, *names: str) -> Iterator[pl.DataFrame]:
        for name in (name for name in names if name not in products):
            yield fault(setup.file, f"[products] has no '{name}'; {nearest(name, products)}", key)

    every = [variant for own in variants.values() for variant in own]
    events = {SURVIVAL, *(s for _, own in example_products(setup.settings) for s in own.states)}
    events.update(state for variant in every for state in variant.product.states)
    for name, method in chosen.valuations.items():
        for event in sorted(set(method.benefit_factors) - events):
            rule = f"is neither a state nor {SURVIVAL}; {nearest(event, events)}"
            yield fault(setup.file, rule, f"analysis.valuations.{name}.benefit_factors.{event}")
        if isinstance(method.basis, dict):
            yield from unknown(f"analysis.valuations.{name}.basis", *method.basis)
    for name, change in chosen.alterations.items():
        key = f"analysis.alterations.{name}"
        yield from unknown(key, change.product, *filter(None, [change.into]))
        for variant in variants.get(change.product, ()):
            if new := variant.setup.settings.products.get(change.into or change.product):
                yield from _impossible(setup, key, change, variant.settings, new)
    if chosen.histories and not any(method.surplus for method in chosen.valuations.values()):
        yield fault(setup.file, "needs a valuation with surplus = true", "analysis.histories")
    if chosen.bonus and not any(own.with_profit for _, own in setup.settings.find(ProductSettings)):
        yield fault(setup.file, "needs a product that is with_profit", "analysis.bonus")


def _impossible(
    setup: Setup, key: str, change: AlterationSettings, old: ProductSettings, new: ProductSettings
) -> Iterator[pl.DataFrame]:
    """Yield the faults of an alteration from one product's terms into another's."""
    if old.account_terms or new.account_terms:
        rule = "cannot alter from or into a product with an account; change its policies' records"
        yield fault(setup.file, rule, key)
    if change.value == "surrender_value" and not old.surrender:
        yield fault(setup.file, "needs a product with surrender = true", f"{key}.value")
    if change.value == "asset_share" and not settings_of(setup).asset_shares:
        yield fault(setup.file, "needs asset_shares = true", f"{key}.value")
    if change.solve == "term" and new.template != "term":
        rule = 'must name a product with template = "term", as solve = "term" extends its cover'
        yield fault(setup.file, rule, f"{key}.into")
    needs_term = new.traits.has_term and new.end_age is None and change.solve != "term"
    if needs_term and not old.traits.has_term and change.term_years is None:
        yield fault(setup.file, f"must be given for a {new.template}", f"{key}.term_years")


def _unknown_policies(setup: Setup, batches: Sequence[Batch]) -> Iterator[pl.DataFrame]:
    if source := settings_of(setup).histories:
        rows = setup.table(source)
        for batch in batches:
            rows = rows.join(batch.read(), on="policy_id", how="anti", maintain_order="left")
        yield row_faults(source.file, rows, "policy_id", "is not a policy that is valued")


def _against_policies(variant: Variant) -> Iterator[pl.DataFrame]:
    """Yield the faults of bases that do not cover a variant's ages, and of impossible histories."""
    setup, frame, policies = variant.setup, variant.rows, variant.policies
    plan, source = plan_of(setup, variant.cohort), settings_of(setup).histories
    bases = replace(plan.bases, sums_instalments=False)  # only the rates matter here
    needs = [("analysis.experience_basis", bases.model(()), policies)]
    for name, valuation in plan.valuations.items():
        key, model = f"analysis.valuations.{name}", bases.model([valuation])
        needs += [(key, model, policies)] * (valuation.basis is not bases.technical)
        if valuation.is_net:
            on_own = valuation.premium != "net_on_premium_basis"
            basis = valuation.basis if on_own else bases.premium
            needs.append(
                (key, Model(bases.product.without_options, basis, basis), policies.at_issue())
            )
    for key, model, lives in needs:
        if gap := next(gaps(model, lives), None):
            first = f"policy {frame['policy_id'][int(gap.rows[0])]} at age {gap.ages[0]:g}"
            rule = (
                f"the rate '{gap.rate}' has no value for {len(gap.rows):,} policies, first {first}"
            )
            yield fault(setup.file, rule, key)
            break
    if source and (given := lives_in(variant)):
        for k, rule in history_faults(bases, given.policies, given.histories):
            yield row_faults(source.file, given.labels[k], "state", rule)
