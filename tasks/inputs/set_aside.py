"""Invalid policies that a run leaves out, where the valuation file allows it."""

from pathlib import Path

import polars as pl

from ultimo.data.readers.extract.parts import Origins
from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.results.set_aside import SET_ASIDE
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.runtime.task_io import INPUTS, Setup, write_result

_FILE = "set_aside.parquet"


def set_aside(
    folder: Path, setup: Setup, portfolio: StoredPortfolio, faults: pl.DataFrame, origins: Origins
) -> list[tuple[str, str]]:
    """Record the portfolio's faulty rows as set aside, and return a warning about them.

    If they are a greater share than ``portfolio.set_aside_share``, their faults are raised instead.
    """
    if faults.is_empty():
        return []
    allowed, invalid = setup.settings.portfolio.set_aside_share, faults["row"].n_unique()
    share = f"{invalid:,} of {portfolio.rows:,} rows ({invalid / portfolio.rows:.2%})"
    if invalid / portfolio.rows > allowed:
        rule = f"{share} are invalid, more than may be set aside"
        limit = (
            [fault(origins.label, rule, "portfolio.set_aside_share", allowed)] if allowed else []
        )
        raise InputError(*limit, origins.located(faults))
    amounts = (
        portfolio.at(faults["row"], ["product", "count", "benefit"])
        .select(pl.col("row").cast(pl.Int64), "product", pl.col("count").fill_null(1.0), "benefit")
        .with_columns(benefit=pl.col("benefit") * pl.col("count"))
    )
    listed = faults.join(amounts, on="row", how="left", maintain_order="left").with_columns(
        pl.when(pl.col(name).is_finite()).then(name) for name in ("count", "benefit")
    )
    listed = listed.sort("row", maintain_order=True)
    listed.select(list(SET_ASIDE.dtypes)).write_parquet(folder / INPUTS / _FILE)
    located = origins.located(listed).select(*SET_ASIDE.dtypes, "file")
    if (located["file"] == origins.label).all() and len(origins.starts) == 1:
        located = located.drop("file")
    else:  # only the name, so that results do not depend on the folder
        located = located.with_columns(pl.col("file").str.extract(r"([^/\\]*)$"))
    write_result(folder, SET_ASIDE, located)
    benefit = listed.unique("row", maintain_order=True)["benefit"].sum()
    message = f"{share} are invalid and not valued, with benefits of {benefit:,.0f}"
    return [("portfolio", f"{message}; the table {SET_ASIDE.name} lists them")]


def rows_set_aside(folder: Path) -> pl.DataFrame:
    """Read the ``row`` numbers set aside, from the output of ``ingest`` or from a version."""
    path = folder / INPUTS / _FILE
    if not path.exists():
        return pl.DataFrame(schema={"row": pl.Int64})
    return pl.read_parquet(path, glob=False).select("row").unique(maintain_order=True)


def valid_portfolio(folder: Path) -> StoredPortfolio:
    """Open the portfolio that is stored under ``folder``, without the rows set aside."""
    return StoredPortfolio(folder, rows_set_aside(folder)["row"])


def valid_policies(folder: Path) -> pl.LazyFrame:
    """Scan the portfolio that is stored under ``folder``, without the rows set aside."""
    return valid_portfolio(folder).scan()
