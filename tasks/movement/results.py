"""Adding the batches up to each cohort's movement and profit, and finding the residual."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from ultimo.data.frames import read_frame
from ultimo.data.store.version import Version
from ultimo.schemas.results.movement import (
    MOVEMENT,
    MOVEMENT_SOURCES,
    PROFIT,
    PROFIT_SOURCES,
    VANISHED_POLICIES,
)
from ultimo.tasks.movement.amounts import AMOUNTS, ENTRIES
from ultimo.tasks.movement.matching import Matched
from ultimo.tasks.movement.policy_changes import gather_policy_changes
from ultimo.tasks.movement.records import settings_of
from ultimo.tasks.runtime.task_io import Output, write_check, write_result, write_warnings

LABELS = ("cohort", "fund", "product")
_AMOUNTS = pl.col(*AMOUNTS)


def gather_movement(
    folder: Path, matched: Matched, earlier: Output, parts: Sequence[Output]
) -> None:
    """Write each cohort's movement and profit by source, and check the unexplained residual.

    ``parts`` are the outputs of both sides' batches. The step ``unexplained`` is the closing value
    less the opening value and all other steps.
    """
    entries = pl.concat(read_frame(part.folder / ENTRIES) for part in parts)
    cohorts = entries.select(LABELS).unique().sort(LABELS)
    sign = pl.when(pl.col("source") == "closing").then(1.0).otherwise(-1.0)
    steps = entries.filter(table="movement")
    residual = _summed(steps.with_columns(_AMOUNTS * sign, source=pl.lit("unexplained")))
    movement = in_order(cohorts, MOVEMENT_SOURCES, steps, residual)
    version = Version(earlier.folder)
    # Only a book with accounts has that step.
    is_used = (pl.col("source") != "accounts") | ("accounts" in steps["source"])
    movement = movement.filter(is_used)
    write_result(
        folder,
        MOVEMENT,
        movement.with_columns(since=pl.lit(version.date), since_version=pl.lit(version.number)),
    )
    spent = _actual_expenses(matched, in_order(cohorts, ["allowed"], entries))
    losses = [frame.with_columns(_AMOUNTS * -1) for frame in (spent, residual)]
    profit = in_order(cohorts, PROFIT_SOURCES, entries.filter(table="profit"), *losses)
    write_result(folder, PROFIT, profit.filter(is_used))

    sizes, tolerance = in_order(cohorts, ["size"], entries), settings_of(matched.later).tolerance
    left = movement.filter(source="unexplained")
    shares = left.select(_AMOUNTS.abs()) / sizes.select((_AMOUNTS / 2).clip(1.0))
    for cohort, share in zip(cohorts["cohort"], shares.max_horizontal(), strict=True):
        write_check(folder, "the movement leaves nothing unexplained", cohort, share, tolerance)
    gather_policy_changes(folder, matched.output, parts)
    name = VANISHED_POLICIES.name
    if vanished := sum(len(part.table(name)) for part in parts if name in part.tables):
        message = f"policies are gone without a recorded exit ({vanished:,}); see the table {name}"
        write_warnings(folder, [("movement", message)])


def _summed(entries: pl.DataFrame) -> pl.DataFrame:
    # Summing each group's list keeps the order of addition, and so the last digits, fixed.
    groups = entries.group_by(*LABELS, "source", maintain_order=True).agg(_AMOUNTS)
    return groups.with_columns(_AMOUNTS.list.sum())


def in_order(cohorts: pl.DataFrame, sources: Sequence[str], *parts: pl.DataFrame) -> pl.DataFrame:
    """Add up entries to one row for each cohort and source, with 0 where there is none."""
    totals = _summed(pl.concat(part.select(*LABELS, "source", *AMOUNTS) for part in parts))
    rows = cohorts.join(pl.DataFrame({"source": sources}), how="cross", maintain_order="left_right")
    rows = rows.join(totals, on=[*LABELS, "source"], how="left", maintain_order="left")
    return rows.with_columns(_AMOUNTS.fill_null(0.0) + 0.0)


def _actual_expenses(matched: Matched, allowed: pl.DataFrame) -> pl.DataFrame:
    """Share each fund's actual expenses among its cohorts, in proportion to the expected ones."""
    given = matched.read("actuals").select("fund", "expenses")
    expected, total = pl.col("amount"), pl.col("amount").sum().over("fund")
    share = pl.when(total > 0).then(expected / total).otherwise(1 / pl.len().over("fund"))
    spent = pl.coalesce(pl.col("expenses") * share, expected)
    return allowed.join(given, on="fund", how="left", maintain_order="left").with_columns(
        amount=spent, technical_amount=spent, source=pl.lit("expenses")
    )
