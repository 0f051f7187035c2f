"""From the valuation file's accounts, and the paths of their returns, to the engine's."""

from typing import Any

import numpy as np
import polars as pl

from ultimo import engine
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import ISSUE
from ultimo.schemas.faults import listed
from ultimo.schemas.settings.accounts import ReturnsFile
from ultimo.schemas.settings.products import ProductSettings


def build_account(own: ProductSettings) -> engine.Account | None:
    """Build a product's account, if it has one, with its template's usual terms."""
    if (settings := own.account_terms) is None:
        return None
    terms: dict[str, Any] = {name: value for name, value in settings if value is not None}
    for name in ("premium_load", "surrender_charge"):
        terms[name] = terms[name] if isinstance(terms[name], tuple) else (terms[name],)
    usual = engine.templates.UNIVERSAL_LIFE_TERMS if own.template == "universal_life" else {}
    return engine.Account(**{**usual, **terms})


def without_past_premiums(product: engine.Product, frame: pl.DataFrame) -> pl.DataFrame:
    """Fill in 0 for an empty premium that is no longer due, and refuse any other empty one.

    A premium that goes into an account is the policyholder's choice, so it cannot be worked out.
    """
    is_single = all(isinstance(own, engine.LumpSum) and own.at == ISSUE for own in product.premiums)
    years = pl.lit(0.0) if is_single else pl.col("premium_years")
    is_past = (pl.col("duration") > years + TOLERANCE).fill_null(False)
    if len(ids := frame.filter(pl.col("premium").is_null() & ~is_past)["policy_id"]):
        raise engine.ModelError(
            f"has an account, so no premium follows by equivalence; give the premium, if only as "
            f"0, of {len(ids):,} of its policies: {listed(ids, 5)}"
        )
    return frame.with_columns(pl.col("premium").fill_null(0.0))


def returns_in(source: ReturnsFile, rows: pl.DataFrame) -> engine.Returns:
    """Return the path in a stored file of returns, whose first period starts at the valuation."""
    rows = rows.sort("period")
    periods, returns = rows["period"].to_numpy(), rows["return"].to_numpy()
    returns = returns / 100 if source.unit == "percent" else returns
    if len(lacking := np.setdiff1d(np.arange(1, periods[-1]), periods)):
        raise engine.ModelError(
            f"{source.file} has no return for period {lacking[0]}; give every period's"
        )
    if (is_wild := (returns > 1) | (returns < -0.99)).any():
        raise engine.ModelError(
            f"{source.file} has a return of {returns[is_wild][0]:.0%} in period "
            f'{periods[is_wild][0]}; for percentages, set unit = "percent"'
        )
    return engine.Returns(tuple(returns.tolist()), frequency=source.frequency)
