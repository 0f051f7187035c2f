"""Comparing each policy's record at the earlier date with its record today.

A *pair* is a row with the earlier record's columns and, with "new " before their names, today's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ultimo.data.frames import read_frame
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.schemas.portfolio import SECOND_LIFE, TERMS
from ultimo.tasks.builders.numbers import numbers_of
from ultimo.tasks.builders.policies import has_matured, onset_in
from ultimo.tasks.builders.variants import Variant, by_variant, variants_of
from ultimo.tasks.inputs.set_aside import rows_set_aside
from ultimo.tasks.movement.policy_changes import slipped
from ultimo.tasks.movement.records import SLACK
from ultimo.tasks.runtime.task_io import INPUTS, Batch, Output, Setup

_TERMS = (
    "product",
    "fund",
    "sex",
    "age",
    "term_years",
    "benefit",
    "premium_years",
    "mortality_loading",
)
_SECOND_LIFE = ("second_age", "second_sex", "second_mortality_loading")


@dataclass(frozen=True)
class Side:
    """One of the two valuations compared: its setup, stored ``inputs`` and priced batches."""

    setup: Setup
    inputs: Output
    batches: Sequence[Batch]


def _own_columns(setup: Setup, product: str) -> set[str]:
    """Return the amount and time columns that a product uses beyond those that all products do."""
    cases = setup.settings.cases_of(product)
    named = (name for own in cases for name in (*own.amount_columns, *own.time_columns))
    lives = _SECOND_LIFE if any(own.has_second_life for own in cases) else ()
    accounts = {own.account_terms.column for own in cases if own.account_terms}
    return {"premium", *named, *lives} - set(_TERMS) - accounts


def _held_accounts(variants: Sequence[Variant]) -> pl.Expr:
    """Return a column with the account of each row of a batch; null where it has none."""
    if not any(variant.product.account for variant in variants):
        return pl.lit(None, pl.Float64)
    parts = (
        own.rows[own.product.account.column]
        if own.product.account
        else pl.repeat(None, len(own.places), dtype=pl.Float64, eager=True)
        for own in variants
    )
    return pl.lit(pl.concat(parts))


def policy_records(side: Side) -> pl.DataFrame:
    """Return the columns that each policy's value depends on; a product's own start with "own"."""
    return pl.concat(
        (
            (rows := read_frame(batch.policies.path))  # with only the premiums that are given
            .with_columns(
                onset=onset_in(rows, side.setup.date),
                valued_premium=batch.read()["premium"],
                has_matured=has_matured(
                    by_variant(variants_of(side.setup, batch), lambda own: own.product.end_age)
                ),
            )
            .select(
                *_TERMS,
                "policy_id",
                "duration",
                "exact_age",
                "valued_premium",
                "has_matured",
                pl.col("count") * ~pl.col("has_matured"),
                "state",
                "onset",
                pl.col("free_policy_factor").fill_null(1.0),
                pl.col("bonus_units").fill_null(0.0),
                pl.col(sorted(_own_columns(side.setup, batch.cohort.product))).name.prefix("own "),
                pl.selectors.starts_with(TERMS),
                batch=pl.lit(number),
                held_account=_held_accounts(variants_of(side.setup, batch)),
            )
            for number, batch in enumerate(side.batches)
        ),
        how="diagonal",
    )


def contract_terms(side: Side) -> pl.DataFrame:
    """Return each policy's ``remaining`` term and live states, and whether it ``is_indexed``.

    The column ``uses terms.NAME`` says whether its settings depend on the portfolio's column NAME.
    """
    parts = []
    for variant in (own for batch in side.batches for own in variants_of(side.setup, batch)):
        policies, product = variant.policies, variant.product
        used = {*variant.values, *(own.column for own in numbers_of(variant.setup))}
        used -= {"sex", "second_sex", SECOND_LIFE}  # these are compared in any case
        remaining = variant.model.with_terms(policies).term - policies.duration
        parts.append(
            pl.DataFrame({"remaining": remaining}).with_columns(
                *(pl.lit(True).alias(f"uses {TERMS}{column}") for column in sorted(used)),
                live_states=pl.lit(list(product.live_states)),
                is_indexed=any(own.follows_prices and own.per for own in product.payments),
            )
        )
    return pl.concat(parts, how="diagonal")


def ids_set_aside(side: Side) -> pl.Series:
    """Return the ids of the policies that a valuation left out as invalid, as one list."""
    rows = rows_set_aside(side.inputs.folder)["row"].implode()
    portfolio = pl.scan_parquet(side.inputs.folder / INPUTS / "portfolio.parquet", glob=False)
    listed = portfolio.filter(pl.col("row").cast(pl.Int64).is_in(rows)).select("policy_id")
    return listed.collect()["policy_id"].implode()


def _staying() -> pl.Expr:
    """Count the policies of a row that have no recorded exit."""
    return (pl.col("count") - pl.col("exited").fill_null(0.0)).clip(0.0)


def field_differences(pairs: pl.DataFrame, years: float) -> dict[str, pl.Expr]:
    """Test, for each field, whether the new record differs from the old one rolled forward."""

    def differs(name: str) -> pl.Expr:
        new = pl.col(f"new {name}") if f"new {name}" in pairs.columns else pl.lit(None)
        if name in ("age", "own second_age", "term_years", "premium_years"):  # may come from dates
            is_near = ((pl.col(name) - new).abs() < TOLERANCE).fill_null(False)
            return pl.col(name).ne_missing(new) & ~is_near
        return pl.col(name).ne_missing(new)

    compared = [*_TERMS, *(name for name in pairs.columns if name.startswith("own "))]
    factor, count = pl.col("free_policy_factor"), pl.col("count")
    # A column that the settings have begun or ceased to vary by is a change of assumptions.
    terms = [name for name in pairs.columns if {f"uses {name}", f"new {name}"} <= {*pairs.columns}]
    return {
        **{n.removeprefix(TERMS): pl.col(f"uses {n}").fill_null(False) & differs(n) for n in terms},
        **{name.removeprefix("own "): differs(name) for name in compared},
        "duration": slipped(years) > TOLERANCE,
        "free_policy_factor": (factor < 1) & differs("free_policy_factor"),
        "count": (pl.col("new count") > _staying() * (1 + SLACK)) | (count == 0),
    }


def with_outcomes(
    pairs: pl.DataFrame, later: Side, years: float, differences: dict[str, pl.Expr]
) -> pl.DataFrame:
    """Add how many policies of each row are ``kept`` or ``missing``, and how the kept changed.

    ``closing_state``, ``closing_factor`` and ``closing_units`` are the new record's state,
    free-policy factor and bonus units, as far as the earlier contract can take them. Any other
    difference sets ``is_changed``.
    """

    def new(name: str) -> pl.Expr:
        return pl.col(f"new {name}") if f"new {name}" in pairs.columns else pl.lit(None)

    product, factor = pl.col("product"), pl.col("free_policy_factor")
    is_known, is_indexed = pl.col("live_states").list.contains(new("state")), pl.col("is_indexed")
    has_ended = pl.col("remaining") < years - TOLERANCE
    goes_on = (is_known & (product == new("product")) & ~has_ended).fill_null(False)
    staying, is_due = _staying(), pl.col("remaining") < years + TOLERANCE
    kept = pl.min_horizontal(staying, new("count").fill_null(0.0))
    return pairs.with_columns(
        kept=kept,
        missing=pl.when(staying - kept > SLACK * pl.col("count")).then(staying - kept).otherwise(0),
        has_ended=has_ended,
        is_due=is_due,
        settles=has_ended | (is_due & (kept == 0)),
        is_set_aside=pl.col("policy_id").is_in(ids_set_aside(later)),
        is_changed=pl.any_horizontal(*differences.values(), is_indexed, ~goes_on).fill_null(True),
        has_returned=pl.col("exited").is_not_null() & (new("count") > staying * (1 + SLACK)),
        closing_state=pl.when(goes_on).then(new("state")).otherwise("state"),
        closing_onset=pl.when(goes_on).then(new("onset")).otherwise("onset"),
        closing_factor=pl.when(goes_on & (factor == 1))
        .then(new("free_policy_factor"))
        .otherwise(factor),
        closing_account=pl.when(goes_on).then(new("held_account")),
        closing_units=pl.when(goes_on).then(new("bonus_units")).otherwise("bonus_units"),
    )
