"""A version's gross, ceded and net totals, for the report and the terminal."""

import polars as pl

from ultimo.data.store.version import Version
from ultimo.schemas.results.reinsurance import NET_STRESS_RESULTS, NET_VALUES, PARTS
from ultimo.schemas.results.reserves import BOOK
from ultimo.tasks.report.listing import Listing, words

_VALUES = ("technical_reserve", "market_value")


def net_values(version: Version) -> Listing | None:
    """Total the book's sums and values, before and after reinsurance."""
    if NET_VALUES.name not in version.tables:
        return None
    totals = version.scan(NET_VALUES.name).select(pl.col(pl.Float64).sum()).collect()
    rows = [(words(name), *(totals[f"{part}_{name}"][0] for part in PARTS)) for name in _VALUES]
    frame = pl.DataFrame(rows, ["Value", *map(words, PARTS)], orient="row")
    return Listing(
        "Values net of reinsurance", frame, "Other figures are gross, unless they say so."
    )


def net_stresses(version: Version) -> Listing | None:
    """List the change in the book's gross, ceded and net market value under each stress."""
    if NET_STRESS_RESULTS.name not in version.tables:
        return None
    book = version.table(NET_STRESS_RESULTS.name).filter(cohort=BOOK)
    changes = book.pivot("measure", index="stress", values="difference")
    frame = changes.select(Stress="stress", **{words(p): f"{p}_market_value" for p in PARTS})
    return Listing("Change under stress, net of reinsurance", frame, "A net rise is a loss.")
