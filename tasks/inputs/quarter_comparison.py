"""Noticing a portfolio that differs greatly from the one last valued, or is priced anew."""

import datetime
from pathlib import Path

import polars as pl

from ultimo.data.store.pointers import pointers_to
from ultimo.data.store.version import Version
from ultimo.schemas.faults import InputError
from ultimo.schemas.portfolio import given_premium
from ultimo.tasks.inputs.repricing import repriced_premiums
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.runtime.task_io import INPUTS, Setup

LARGE_CHANGE = 0.2
"""The change in a total, as a share, that deserves a warning."""


def changes_since_last_quarter(store: Path, setup: Setup, inputs: Path) -> list[tuple[str, str]]:
    """Warn of large changes in the portfolio's totals, and of premiums that are repriced.

    ``inputs`` is the output folder of ``ingest``, which is compared with the store's latest earlier
    date. If that version cannot be read there is a warning, and no error.
    """
    last = _last_version(store / setup.settings.name, setup.date)
    if last is None:
        return []
    try:
        return [*_changed_totals(last, inputs), *repriced_premiums(last, setup, inputs)]
    except (pl.exceptions.PolarsError, InputError, OSError, ValueError, KeyError):
        return [("portfolio", f"was not compared with the last one: {last} cannot be read")]


def _last_version(valuation: Path, date: datetime.date) -> Path | None:
    """Find the latest earlier date's approved version, else its last official, else its last."""
    stored = valuation.glob(f"????-??-??/v[0-9]*/{INPUTS}/portfolio.parquet")
    earlier = [path.parents[1] for path in stored if path.parents[2].name < date.isoformat()]
    if not earlier:
        return None
    latest = max(earlier).parent
    return max((folder for folder in earlier if folder.parent == latest), key=_rank)


def _rank(folder: Path) -> tuple[bool, bool, str]:
    try:
        version = Version(folder)
        return "approved" in pointers_to(version), version.official, folder.name
    except (InputError, OSError, ValueError, KeyError):
        return False, False, folder.name  # a damaged version must not hold up today's run


def _changed_totals(last: Path, inputs: Path) -> list[tuple[str, str]]:
    before, now = (_totals(StoredPortfolio(folder)) for folder in (last, inputs))
    return [
        (
            "portfolio",
            f"the {measure} went from {old:,.0f} on {last.parent.name} to {now[measure]:,.0f}"
            f" ({now[measure] / old - 1:+.0%}); check that the extract is whole, in the same unit",
        )
        for measure, old in before.items()
        if old > 0 and abs(now[measure] / old - 1) > LARGE_CHANGE
    ]


def _totals(policies: StoredPortfolio) -> dict[str, float]:
    count = pl.col("count").fill_null(1.0)
    measures = {
        "number of policies": count,
        "sum of benefits": count * pl.col("benefit"),
        "sum of given premiums": count * given_premium(policies.scan()),
    }
    sums = [v.filter(v.is_finite()).sum().alias(name) for name, v in measures.items()]
    columns = {name for own in sums for name in own.meta.root_names()}
    return (
        pl.concat(policies.map(lambda piece: piece.select(sums), columns)).sum().row(0, named=True)
    )
