"""Premium tables by attained age, under which a premium changes on each policy anniversary."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from ultimo.engine import Annuity, ModelError, Product
from ultimo.engine.products.payments import AgeRates
from ultimo.schemas.settings.products import PremiumTable
from ultimo.tasks.builders.table_classes import rows_of_class


def is_by_attained_age(rows: pl.DataFrame) -> bool:
    """Whether a stored premium table has attained ages, and no ages at issue."""
    if "attained_age" not in rows.columns or rows["issue_age"].count():
        return False
    return rows["attained_age"].count() > 0


def by_issue_age(rows: pl.DataFrame) -> pl.DataFrame:
    """A stored premium table as the rates of the first policy year."""
    return rows.with_columns(issue_age="attained_age") if is_by_attained_age(rows) else rows


def with_age_rates(
    product: Product, table: PremiumTable, rows: pl.DataFrame, classes: Mapping[str, str | None]
) -> Product:
    """The product with regular premiums that follow the ``rows`` of a table by attained age.

    ``classes`` has the policies' sex and other classes, as far as the table depends on them.
    """
    rows, sex = rows_of_class(rows, classes, table.file), classes.get("sex")
    if rows["term_years"].count() or table.decimals is not None:
        raise ModelError("a premium table by attained age takes neither term_years nor decimals")
    if rows["sex"].count():
        rows = rows.filter(sex=sex)
    rows = rows.sort("attained_age")
    ages = rows["attained_age"].to_numpy()
    if not len(ages):
        raise ModelError(f"{table.file} has no rates for sex {sex}")
    if rows["attained_age"].has_nulls() or (np.diff(ages) != 1).any():
        raise ModelError(f"{table.file} must have a rate for each attained age from first to last")
    regular = [p for p in product.premiums if isinstance(p, Annuity) and p.per == "premium"]
    if not regular:
        raise ModelError("a premium table by attained age needs a regular premium")
    rates = AgeRates(int(ages[0]), tuple(rows["rate"]))
    payments = (replace(p, age_rates=rates) if p in regular else p for p in product.payments)
    return replace(product, payments=tuple(payments))
