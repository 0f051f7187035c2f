"""Filling in the premiums that the portfolio leaves empty."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.frames import write_frame
from ultimo.engine import Annuity, Bonus, Product
from ultimo.engine.valuation.policy_values import with_premiums
from ultimo.schemas.inputs import PREMIUM_KEYS
from ultimo.schemas.portfolio import INSTALMENT
from ultimo.tasks.builders.accounts import without_past_premiums
from ultimo.tasks.builders.attained_ages import by_issue_age
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import basis_of, policies_of, premium_basis, product_of
from ultimo.tasks.builders.table_classes import rows_of_class
from ultimo.tasks.builders.variants import variants_of
from ultimo.tasks.runtime.task_io import Batch, Cohort, Output, Setup

_FILE = "premiums.arrow"


def instalments_a_year(product: Product) -> int:
    """How many instalments make up a policy's ``premium``: 1 if it is single or continuous."""
    premium = next((payment for payment in product.premiums if payment.per == "premium"), None)
    frequency = premium.frequency if isinstance(premium, Annuity) else 1
    return 1 if frequency == "continuous" else frequency


def with_instalments(frame: pl.DataFrame, a_year: int | pl.Expr) -> pl.DataFrame:
    """Fill in the yearly premium of the policies that give one instalment of it instead."""
    if frame.schema.get(INSTALMENT.name) != pl.Float64:
        return frame
    yearly = pl.col(INSTALMENT.name) * a_year
    return frame.with_columns(pl.col("premium").fill_null(yearly))


def with_table_premiums(setup: Setup, product: str, frame: pl.DataFrame) -> pl.DataFrame:
    """Fill in premiums from instalments, and then from the product's premium table if any."""
    per_year = instalments_a_year(product_of(setup, product))
    frame = with_instalments(frame, per_year)
    own = setup.settings.products[product]
    if own.premium_table is None or not frame["premium"].has_nulls():
        return frame
    classes = setup.policy_class.values if setup.policy_class else {}
    table = rows_of_class(setup.table(own.premium_table), classes, own.premium_table.file)
    table = by_issue_age(table)
    keys = [key for key in PREMIUM_KEYS if table[key].null_count() < len(table)]
    wanted = frame.select(
        "term_years", "sex", issue_age=(pl.col("age") + 1e-9).floor().cast(pl.Int64)
    )
    if keys:
        wanted = wanted.join(table, on=keys, how="left", nulls_equal=True, maintain_order="left")
    instalment = frame["benefit"].to_numpy() * (wanted if keys else table)["rate"].to_numpy()
    if own.premium_table.decimals is not None:
        instalment = np.round(instalment, own.premium_table.decimals)
    return frame.with_columns(
        pl.col("premium").fill_null(pl.Series(instalment * per_year).fill_nan(None))
    )


def with_all_premiums(setup: Setup, cohort: Cohort, frame: pl.DataFrame) -> pl.DataFrame:
    """Fill in every premium: from a table, or else by equivalence."""
    settings, own = setup.settings, setup.settings.products[cohort.product]
    frame = with_table_premiums(setup, cohort.product, frame)
    if not frame["premium"].has_nulls():
        return frame
    with blamed_on(setup, f"products.{cohort.product}"):
        if (product := product_of(setup, cohort.product)).account:
            return without_past_premiums(product, frame)
        policies = with_premiums(
            product,
            premium_basis(setup, cohort),
            policies_of(setup, cohort, frame),
            settings.steps_per_year,
            own.premium_loading,
            technical=basis_of(setup, cohort, own.technical_basis),
            bonus=Bonus(**dict(own.premium_bonus or {})),
            sums_instalments=True,
        )
    return frame.with_columns(premium=policies.amounts["premium"])


def price(folder: Path, setup: Setup, batch: Batch) -> None:
    """Write the premiums of a batch, with those that were empty filled in, for ``priced``."""
    parts = (with_all_premiums(v.setup, v.cohort, v.rows) for v in variants_of(setup, batch))
    write_frame(folder / _FILE, pl.concat(part.select("premium") for part in parts))


def priced(batch: Batch, output: Output) -> Batch:
    """Return the batch with the premiums that ``price`` has written to ``output``."""
    return replace(batch, lacks_premiums=False, premiums=output.stored(_FILE))
