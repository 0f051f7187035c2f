"""Warnings about given premiums that are far from the equivalence premium."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain

import numpy as np
import polars as pl

from ultimo.data.threads import side_by_side
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.valuation.policy_values import equivalence_premiums
from ultimo.schemas.faults import InputError, listed
from ultimo.schemas.portfolio import INSTALMENT, given_premium
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import policies_of, premium_basis
from ultimo.tasks.builders.policies import with_clocks
from ultimo.tasks.builders.premiums import instalments_a_year, with_instalments
from ultimo.tasks.builders.splitting import Codes
from ultimo.tasks.builders.variants import Variant, variants_in
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.runtime.task_io import Setup

_FAR = 3.0
"""The factor between a premium and that by equivalence which deserves a warning."""
_SAMPLE_SIZE, _EXTREMES = 100, 20

_Group = tuple[str | None, str | None]
"""A product and a sex."""


def premium_warnings(setup: Setup, policies: StoredPortfolio) -> Iterator[tuple[str, str]]:
    """Yield a warning for each cohort with given premiums far from the equivalence premium.

    Of each product and sex, the highest and lowest premium rates and an even sample are priced.
    """
    if (sample := _sample(policies)) is None:
        return
    variants = variants_in(setup, with_clocks(sample, setup.settings, setup.date))
    ratios: dict[str, list[pl.DataFrame]] = {}
    priced = side_by_side(lambda variant: list(_premium_ratios(variant)), variants)
    for variant, own in zip(variants, priced, strict=True):
        ratios.setdefault(variant.cohort.name, []).extend(own)
    for cohort, parts in ratios.items():
        yield from _far_premiums(cohort, pl.concat(parts)) if parts else ()


def _sample(policies: StoredPortfolio) -> pl.DataFrame | None:
    """Return the policies to price. One pass counts those that pay, and a second takes them."""
    premium, benefit = given_premium(policies.scan()), pl.col("benefit")
    rate = pl.when(premium > 0, benefit > 0).then(premium / benefit).alias("rate")

    def paying(piece: pl.DataFrame) -> tuple[Floats, dict[_Group, Ints]]:
        rates, codes = piece.select(rate).to_series().to_numpy(), Codes(piece)
        products = codes.groups("product", np.flatnonzero(~np.isnan(rates)))
        return rates, {(p, s): own for p, rows in products for s, own in codes.groups("sex", rows)}

    def survey(piece: pl.DataFrame) -> list[tuple[_Group, int, int, pl.DataFrame]]:
        (rates, groups), rows = paying(piece), piece["row"].to_numpy()
        ends = {group: own[_ends(rates[own])] for group, own in groups.items()}
        return [
            (group, rows[0], len(groups[group]), pl.DataFrame({"rate": rates[k], "row": rows[k]}))
            for group, k in ends.items()
        ]

    counts: Counter[_Group] = Counter()
    before: dict[tuple[_Group, int], int] = {}
    candidates: dict[_Group, list[pl.DataFrame]] = {}
    columns = ["product", "sex", "benefit", "premium", INSTALMENT.name]
    for group, first_row, count, ends in chain.from_iterable(policies.map(survey, columns)):
        before[group, first_row] = counts[group]
        counts[group] += count
        candidates.setdefault(group, []).append(ends)
    if not counts:
        return None
    extremes = pl.concat(
        own.top_k(_EXTREMES, by=["rate", "row"], reverse=low)["row"]
        for own in map(pl.concat, candidates.values())
        for low in (False, True)
    )

    def take(piece: pl.DataFrame) -> pl.DataFrame:
        is_taken = piece["row"].is_in(extremes.implode()).to_numpy(writable=True)
        for group, own in paying(piece)[1].items():
            step = max(counts[group] // _SAMPLE_SIZE, 1)
            is_taken[own[-before[group, piece["row"][0]] % step :: step]] = True
        return piece.filter(is_taken)

    return pl.concat(policies.map(take))


def _ends(rates: Floats) -> Ints:
    """Return the places of the lowest and highest rates; of equal ones, the first and the last."""
    if len(rates) <= 2 * _EXTREMES:
        return np.arange(len(rates))
    low, high = np.sort(rates)[[_EXTREMES - 1, -_EXTREMES]]
    ties = np.flatnonzero(rates == low)[:_EXTREMES], np.flatnonzero(rates == high)[-_EXTREMES:]
    return np.unique(np.concatenate([np.flatnonzero((rates < low) | (rates > high)), *ties]))


def _premium_ratios(variant: Variant) -> Iterator[pl.DataFrame]:
    """Yield each policy's premium over its equivalence premium, if that can be worked out."""
    setup, cohort, product = variant.setup, variant.cohort, variant.product
    sample = with_instalments(variant.rows, instalments_a_year(product))
    try:
        with blamed_on(setup, cohort.product):
            basis, policies = premium_basis(setup, cohort), policies_of(setup, cohort, sample)
            steps = setup.settings.steps_per_year
            fair = equivalence_premiums(product, basis, policies, steps, sums_instalments=True)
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
