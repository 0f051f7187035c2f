"""Proving that every policy of the portfolio file was valued, once."""

import json
import math
from collections.abc import Iterable, Sequence

import polars as pl

from ultimo.data.frames import read_frame
from ultimo.data.pieces import Totals, in_blocks
from ultimo.schemas.results.controls import RECONCILIATION
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.runtime.task_io import INPUTS, Batch, Output

SET_ASIDE = "set_aside_rows.arrow"
"""The ``row`` numbers that a run leaves out on purpose, in the output of ingest or of cohorts."""

_AMOUNTS = ("count", "benefit")
_BLOCK_ROWS = 131_072


def reconcile(
    inputs: Output, cohorts: Output, batches: Sequence[Batch], policy_values: Totals | None
) -> pl.DataFrame:
    """Return the rows, counts and benefits that were read, set aside and valued.

    The valued ones are those of ``policy_values``, or of the batches if that is None. Raises
    ``ArithmeticError`` unless those set aside and those valued add up to those read.
    """
    portfolio = StoredPortfolio(inputs.folder)
    given, aside = _totals(portfolio.map(_amounts, _AMOUNTS)), _totals([])
    lists = [path for output in (inputs, cohorts) if (path := output.folder / SET_ASIDE).exists()]
    if lists and len(rows := pl.concat(read_frame(path)["row"].cast(pl.Int64) for path in lists)):
        aside = _totals([_amounts(portfolio.at(rows, _AMOUNTS))])
    valued = policy_values or _totals(_amounts(batch.read()) for batch in batches)
    first, second, third = (
        {"rows": float(own.rows), **{name: own.sums[name] for name in _AMOUNTS}}
        for own in (given, aside, valued)
    )
    table = [(name, first[name], second[name], third[name]) for name in first]
    for measure, before, left_out, after in table:
        if not math.isclose(before, left_out + after, rel_tol=1e-12):
            raise ArithmeticError(
                f"{measure} does not reconcile: {before} in, {left_out + after} out"
            )
    record = json.loads((inputs.folder / INPUTS / "setup.json").read_bytes())
    # Rows that were never policies to value need not be valid, so they have no amounts to add up.
    reasons: dict[str, int] = record["inputs"]["portfolio"].get("left_out", {})
    unread = sum(reasons.values())
    table[0] = ("rows", first["rows"] + unread, second["rows"] + unread, third["rows"])
    table += [(reason, float(rows), float(rows), 0.0) for reason, rows in reasons.items()]
    return pl.DataFrame(table, RECONCILIATION.dtypes, orient="row")


def _amounts(policies: pl.DataFrame) -> pl.DataFrame:
    count = pl.col("count").fill_null(1.0)
    return policies.select(count, pl.col("benefit") * count)


def _totals(frames: Iterable[pl.DataFrame]) -> Totals:
    totals = Totals(_AMOUNTS)
    for block in in_blocks(frames, _BLOCK_ROWS):
        totals.add(block)
    return totals
