"""Noticing a portfolio that differs greatly from the one last valued."""

import datetime
from pathlib import Path

import polars as pl

from ultimo.tasks.runtime.task_io import INPUTS

LARGE_CHANGE = 0.2
"""The change in a total, as a share, that deserves a warning."""


def changes_since_last_quarter(
    store: Path, name: str, date: datetime.date, inputs: Path
) -> list[tuple[str, str]]:
    """Warnings on the portfolio stored in ``inputs``, against the latest earlier date's."""
    pattern = f"????-??-??/v[0-9]*/{INPUTS}/portfolio.parquet"
    earlier = [p for p in (store / name).glob(pattern) if p.parents[2].name < date.isoformat()]
    if not earlier:
        return []
    last = max(earlier)
    try:
        before = _totals(last)
    except (pl.exceptions.PolarsError, OSError):
        return [("portfolio", f"was not compared with the last one: {last} cannot be read")]
    now = _totals(inputs / INPUTS / "portfolio.parquet")
    return [
        (
            "portfolio",
            f"the {measure} went from {old:,.0f} on {last.parents[2].name} to {now[measure]:,.0f}"
            f" ({now[measure] / old - 1:+.0%}); check that the extract is whole, in the same unit",
        )
        for measure, old in before.items()
        if old > 0 and abs(now[measure] / old - 1) > LARGE_CHANGE
    ]


def _totals(path: Path) -> dict[str, float]:
    count = pl.col("count").fill_null(1.0)
    measures = {
        "number of policies": count,
        "sum of benefits": count * pl.col("benefit"),
        "sum of given premiums": count * pl.col("premium"),
    }
    sums = [v.filter(v.is_finite()).sum().alias(name) for name, v in measures.items()]
    return pl.scan_parquet(path, glob=False).select(sums).collect().row(0, named=True)
