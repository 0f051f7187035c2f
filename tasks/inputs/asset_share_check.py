"""Refusing, before anything is valued, an asset share that too few policies are left to share."""

from dataclasses import replace

import polars as pl

from ultimo.engine.valuation.asset_share_limit import require_survivors
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of, policies_of, product_of
from ultimo.tasks.builders.policies import with_clocks
from ultimo.tasks.inputs.validation import cohorts_of
from ultimo.tasks.runtime.task_io import Setup


def check_asset_shares(setup: Setup, portfolio: pl.LazyFrame) -> None:
    """Check the products that pay the asset share on surrender."""
    names = [n for n in setup.settings.products if product_of(setup, n).options.uses_asset_share]
    if not names:
        return
    frame = portfolio.filter(pl.col("product").is_in(names)).collect()
    for cohort, rows in cohorts_of(setup, with_clocks(frame, setup.settings, setup.date)):
        model, policies = model_of(setup, cohort), policies_of(setup, cohort, rows)
        with blamed_on(setup, f"products.{cohort.product}.surrender_of"):
            require_survivors(model, policies)
            if setup.settings.analysis and model.experience:  # which surrenders at its own rate
                require_survivors(replace(model, market=model.experience), policies)
