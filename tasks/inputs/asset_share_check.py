"""Refusing an asset share that would be divided among too few surviving policies."""

from dataclasses import replace

import polars as pl

from ultimo.engine.valuation.asset_share_limit import require_survivors
from ultimo.schemas.faults import InputError
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.policies import with_clocks
from ultimo.tasks.builders.variants import variants_in
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.runtime.task_io import Setup


def check_asset_shares(setup: Setup, portfolio: StoredPortfolio) -> None:
    """Raise ``InputError`` if too few policies survive to share a product's asset share.

    Only products that pay the asset share on surrender are checked, before anything is valued.
    """
    cases = setup.settings.product_cases()
    names = {name for name, own in cases if own.surrender_of == "asset_share"}
    if not names:
        return
    chosen = pl.col("product").is_in(names)
    try:
        list(portfolio.map(lambda piece: _check(setup, piece.filter(chosen))))
    except InputError:  # the message must name the least age of all policies
        _check(setup, portfolio.scan().filter(chosen).collect())
        raise


def _check(setup: Setup, frame: pl.DataFrame) -> None:
    for variant in variants_in(setup, with_clocks(frame, setup.settings, setup.date)):
        if not variant.product.options.uses_asset_share:
            continue
        model, policies = variant.model, variant.policies
        with blamed_on(setup, f"products.{variant.cohort.product}.surrender_of"):
            require_survivors(model, policies)
            if setup.settings.analysis and model.experience:  # which surrenders at its own rate
                require_survivors(replace(model, market=model.experience), policies)
