"""Proving that every policy of the portfolio file was valued, once."""

import json
import math
from collections.abc import Sequence

import polars as pl

from ultimo.data.frames import read_frame
from ultimo.schemas.results.controls import RECONCILIATION
from ultimo.tasks.runtime.task_io import INPUTS, Batch, Output

SET_ASIDE = "set_aside_rows.arrow"
"""The ``row`` numbers that a run leaves out on purpose, in the output of ingest or of cohorts."""


def reconcile(
    inputs: Output, cohorts: Output, batches: Sequence[Batch], policy_values: pl.DataFrame | None
) -> pl.DataFrame:
    """Return the rows, counts and benefits that were read, set aside and valued.

    The valued ones are those of ``policy_values``, or of the batches if that is None. Raises
    ``ArithmeticError`` unless those set aside and those valued add up to those read.
    """
    count = pl.col("count").fill_null(1.0)
    per_policy = (count.alias("count"), (pl.col("benefit") * count).alias("benefit"))
    portfolio = pl.scan_parquet(inputs.folder / INPUTS / "portfolio.parquet", glob=False)
    given = portfolio.select("row", *per_policy).collect()
    lists = [path for output in (inputs, cohorts) if (path := output.folder / SET_ASIDE).exists()]
    aside = given.clear()
    if lists:
        rows = pl.concat(read_frame(path)["row"].cast(pl.Int64) for path in lists)
        aside = given.filter(pl.col("row").cast(pl.Int64).is_in(rows.implode()))
    if policy_values is None:
        policy_values = pl.concat(batch.read().select(per_policy) for batch in batches)
    first, second, third = (_totals(frame) for frame in (given, aside, policy_values))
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


def _totals(frame: pl.DataFrame) -> dict[str, float]:
    sums = {n: frame[n].filter(frame[n].is_finite()).to_numpy().sum() for n in ("count", "benefit")}
    return {"rows": float(len(frame)), **{name: float(total) for name, total in sums.items()}}
