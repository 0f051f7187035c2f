"""Warnings about policies that are valid, but whose value is not what their record suggests."""

from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from ultimo.schemas.faults import listed
from ultimo.tasks.builders.policies import has_matured
from ultimo.tasks.builders.variants import Variant, by_variant

Doubt = tuple[str, str, pl.Series]
"""The subject of a warning, its text, and the ids of the policies that it is about."""


def doubts_about(name: str, variants: Sequence[Variant], policies: pl.DataFrame) -> Iterator[Doubt]:
    """Yield the warnings about a batch of the product ``name``, each with its policies' ids.

    They concern policies that matured on the valuation date, and mortality loadings that do not act
    as expected. ``policies`` must have the columns that ``with_clocks`` adds.
    """
    end_age = by_variant(variants, lambda own: own.product.end_age)
    dies = by_variant(variants, lambda own: bool(own.product.deaths))
    is_insured = by_variant(variants, lambda own: bool(own.product.deaths_of_the_insured))
    is_loaded = pl.col("mortality_loading") != 1
    by_age = by_variant(variants, lambda own: any(p.age_rates for p in own.product.premiums))
    conditions = {
        "matured on the valuation date, and are valued at 0": has_matured(end_age),
        'have a mortality_loading that changes nothing, as no transition has kind = "death"': (
            is_loaded & ~dies
        ),
        "have a mortality_loading that acts on some transitions at a rate and not on others; "
        "call the insured's rate 'mortality', or give its transitions kind = \"death\"": (
            is_loaded & dies & ~is_insured
        ),
        "have a premium that is taken for the first policy year's, and raised by the rates by "
        "attained age; if it is today's, leave it empty or give the first year's": (
            by_age & pl.col("premium").is_not_null() & (pl.col("duration") > 1)
        ),
    }
    found = policies.select(pl.col("policy_id"), **conditions)
    for text in conditions:
        yield name, text, found["policy_id"].filter(found[text])


def as_warnings(doubts: Iterable[Doubt]) -> list[tuple[str, str]]:
    """Merge doubts into one warning for each subject and text, naming the first few policies."""
    found: dict[tuple[str, str], list[pl.Series]] = {}
    for subject, text, ids in doubts:
        found.setdefault((subject, text), []).append(ids)
    merged = {key: pl.concat(parts) for key, parts in found.items()}
    return [
        (subject, f"policies {text} ({len(ids):,}: {listed(ids, 5)})")
        for (subject, text), ids in merged.items()
        if len(ids)
    ]
