"""Filling in the premiums that the portfolio leaves empty."""

from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.files import sha256
from ultimo.engine import Bonus
from ultimo.engine.book import with_premiums
from ultimo.schemas.inputs import PREMIUM_KEYS
from ultimo.tasks.bases import blamed_on
from ultimo.tasks.models import basis_of, policies_of, premium_basis, product_of
from ultimo.tasks.work import Batch, Output, Setup, Stored

_FILE = "policies.arrow"


def with_table_premiums(setup: Setup, product: str, frame: pl.DataFrame) -> pl.DataFrame:
    """Fill in premiums from the product's premium table, if it has one."""
    own = setup.settings.products[product]
    if own.premium_table is None:
        return frame
    table = setup.table(own.premium_table)
    keys = [key for key in PREMIUM_KEYS if table[key].null_count() < len(table)]
    wanted = frame.select(
        "term_years", "sex", issue_age=(pl.col("age") + 1e-9).floor().cast(pl.Int64)
    )
    if keys:
        wanted = wanted.join(table, on=keys, how="left", nulls_equal=True, maintain_order="left")
    instalment = frame["benefit"].to_numpy() * (wanted if keys else table)["rate"].to_numpy()
    if own.premium_table.decimals is not None:
        instalment = np.round(instalment, own.premium_table.decimals)
    per_year = own.premium_frequency if isinstance(own.premium_frequency, int) else 1
    return frame.with_columns(
        pl.col("premium").fill_null(pl.Series(instalment * per_year).fill_nan(None))
    )


def price(folder: Path, setup: Setup, batch: Batch) -> None:
    """Write the batch with all its premiums: from a table, or else by equivalence."""
    cohort, settings = batch.cohort, setup.settings
    own = settings.products[cohort.product]
    frame = with_table_premiums(setup, cohort.product, batch.read())
    if frame["premium"].has_nulls():
        with blamed_on(setup, f"products.{cohort.product}"):
            priced = with_premiums(
                product_of(setup, cohort.product),
                premium_basis(setup, cohort),
                policies_of(setup, cohort, frame),
                settings.steps_per_year,
                own.premium_loading,
                technical=basis_of(setup, cohort, own.technical_basis),
                bonus=Bonus(**dict(own.premium_bonus or {})),
            )
        frame = frame.with_columns(premium=priced.amounts["premium"])
    frame.write_ipc(folder / _FILE)


def priced(batch: Batch, output: Output) -> Batch:
    """The batch that ``price`` has written."""
    path = output.folder / _FILE
    return Batch(batch.cohort, batch.part, Stored(path, sha256(path)))
