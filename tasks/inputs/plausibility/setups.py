"""Finding the setups whose rate tables and interest are examined."""

import polars as pl

from ultimo.schemas.portfolio import TERMS
from ultimo.tasks.builders.variants import variants_in
from ultimo.tasks.runtime.task_io import Setup


def chosen_setups(setup: Setup, policies: pl.LazyFrame) -> list[Setup]:
    """Return the valuation's setup and, if settings vary by policy, that of each variant."""
    if not setup.settings.varying:
        return [setup]
    columns = policies.select("product", "sex", pl.selectors.starts_with(TERMS)).collect()
    return [setup, *(variant.setup for variant in variants_in(setup, columns))]
