"""Warnings about given premiums that are far from the equivalence premium."""

from collections.abc import Iterator

import polars as pl

from ultimo.engine.valuation.policy_values import equivalence_premiums
from ultimo.schemas.faults import InputError, listed
from ultimo.schemas.portfolio import given_premium
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import policies_of, premium_basis
from ultimo.tasks.builders.policies import with_clocks
from ultimo.tasks.builders.premiums import instalments_a_year, with_instalments
from ultimo.tasks.builders.variants import Variant, variants_in
from ultimo.tasks.runtime.task_io import Setup

_FAR = 3.0
"""The factor between a premium and that by equivalence which deserves a warning."""
_SAMPLE_SIZE, _EXTREMES = 100, 20


def premium_warnings(setup: Setup, policies: pl.LazyFrame) -> Iterator[tuple[str, str]]:
    """Yield a warning for each cohort with given premiums far from the equivalence premium.

    Of each product and sex, the highest and lowest premium rates and an even sample are priced.
    """
    premium = given_premium(policies)
    paying = policies.filter(premium > 0, pl.col("benefit") > 0)
    rates = paying.select("row", "product", "sex", rate=premium / pl.col("benefit"))
    chosen = []
    for own in rates.collect().partition_by("product", "sex"):
        ends = (own.top_k(_EXTREMES, by=["rate", "row"], reverse=low) for low in (False, True))
        chosen += [own.gather_every(max(len(own) // _SAMPLE_SIZE, 1)), *ends]
    if chosen:
        sample = policies.filter(pl.col("row").is_in(pl.concat(chosen)["row"].implode())).collect()
        ratios: dict[str, list[pl.DataFrame]] = {}
        for variant in variants_in(setup, with_clocks(sample, setup.settings, setup.date)):
            ratios.setdefault(variant.cohort.name, []).extend(_premium_ratios(variant))
        for cohort, parts in ratios.items():
            yield from _far_premiums(cohort, pl.concat(parts)) if parts else ()


def _premium_ratios(variant: Variant) -> Iterator[pl.DataFrame]:
    """Yield each policy's premium over its equivalence premium, if that can be worked out."""
    setup, cohort, product = variant.setup, variant.cohort, variant.product
    sample = with_instalments(variant.rows, instalments_a_year(product))
    try:
        with blamed_on(setup, cohort.product):
            basis, policies = premium_basis(setup, cohort), policies_of(setup, cohort, sample)
            fair = equivalence_premiums(product, basis, policies, setup.settings.steps_per_year)
    except InputError:
        return  # the tables need not reach back to issue when premiums are given
    loaded = fair * (1 + variant.settings.premium_loading)
    ratio = sample["premium"] / pl.Series(loaded)
    yield pl.DataFrame({"policy_id": sample["policy_id"], "ratio": ratio}).filter(loaded > 0)


def _far_premiums(cohort: str, ratios: pl.DataFrame) -> Iterator[tuple[str, str]]:
    far = ratios.filter(~pl.col("ratio").is_between(1 / _FAR, _FAR))
    if len(far):
        examples = listed((f"{name} ({ratio:.3g} times)" for name, ratio in far.iter_rows()), 3)
        yield (
            cohort,
            f"the premium is far from that by equivalence for {len(far)} of {len(ratios)} "
            f"policies compared: {examples}; premium is per year and for one policy, "
            "and premium_instalment for one payment",
        )
