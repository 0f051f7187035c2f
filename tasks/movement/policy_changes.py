"""The records that changed between two valuations: which fields, and which look like mistakes."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from ultimo.data.frames import read_frame
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.schemas.faults import listed
from ultimo.schemas.results.movement import POLICY_CHANGES
from ultimo.tasks.runtime.task_io import INPUTS, Output, write_result

CHANGED_VALUES = "changed_values.arrow"
"""A batch's part of the step ``policy_changes``, by policy."""

_FIELDS = "changed_fields.arrow"
_IMPLAUSIBLE = 3.0
"""An amount that rises or falls by this factor between two valuations is probably mistyped."""

_LISTED = 5
_AS_GIVEN = {"age": ("birth_date", "issue_age"), "duration": ("issue_date", "duration_months")}
"""The portfolio's columns that give the age and the duration: the first, unless it is empty."""


def slipped(years: float) -> pl.Expr:
    """Measure, in years, how far a new duration is from the old one plus the ``years`` passed."""
    return (pl.col("duration") + years - pl.col("new duration")).abs()


def write_changed_fields(
    folder: Path, changed: pl.DataFrame, differences: dict[str, pl.Expr], inputs: Output
) -> None:
    """Write the names of the fields that differ between each changed policy's two records.

    ``differences`` has a test for each field. ``inputs`` is today's stored input, which tells
    whether an age or a duration was given as a date.
    """
    portfolio = pl.scan_parquet(inputs.folder / INPUTS / "portfolio.parquet", glob=False)
    names = {
        f"{clock} column": pl.when(pl.col(date).is_null())
        .then(pl.lit(other))
        .otherwise(pl.lit(date))
        for clock, (date, other) in _AS_GIVEN.items()
    }
    given = portfolio.select("policy_id", **names).unique("policy_id")
    rows = changed.lazy().join(given, on="policy_id", how="left")
    fields = (
        pl.when(differs).then(pl.col(f"{name} column") if name in _AS_GIVEN else pl.lit(name))
        for name, differs in differences.items()
    )
    text = pl.concat_str(fields, separator=", ", ignore_nulls=True).replace("", "indexation")
    rows.select("policy_id", fields=text).collect().write_ipc(folder / _FIELDS)


def implausible_changes(
    changed: pl.DataFrame, amounts: Sequence[str], years: float
) -> Iterator[tuple[str, str]]:
    """Yield warnings about changes that suggest a faulty extract rather than an alteration."""
    doubts = {
        "the date of issue has moved, or the duration has not kept up with the valuation date": (
            slipped(years) > 0.5 / 12
        ),
        "the age at issue has changed": (pl.col("exact_age") - pl.col("new exact_age")).abs()
        > 0.5 / 12 + TOLERANCE,
        "the sex has changed": pl.col("sex") != pl.col("new sex"),
    }
    if {"own second_age", "new own second_age"} <= set(changed.columns):
        is_older = (pl.col("own second_age") - pl.col("new own second_age")).abs() > 0.5 / 12
        has_new_sex = pl.col("own second_sex") != pl.col("new own second_sex")
        doubts["the second life's age or sex has changed"] = is_older | has_new_sex
    for name in ("count", *amounts):
        old, new = pl.col(name), pl.col(f"new {name}")
        if f"new {name}" in changed.columns:
            has_fallen = (new * _IMPLAUSIBLE <= old) & (new > 0) & (name != "count")
            text = (
                f"{name.removeprefix('own ')} has changed by a factor of {_IMPLAUSIBLE:g} or more"
            )
            doubts[text] = (old > 0) & ((new >= _IMPLAUSIBLE * old) | has_fallen)
    for text, applies in doubts.items():
        if len(ids := changed.filter(applies)["policy_id"]):
            some = f"{len(ids):,}: {listed(ids, _LISTED)}"
            yield "movement", f"{text} ({some}); see the table {POLICY_CHANGES.name}"


def gather_policy_changes(folder: Path, matched: Output, parts: Sequence[Output]) -> None:
    """Write, for each changed policy, its changed fields and its new value less its old value."""
    amounts = pl.col("amount", "technical_amount")
    values = pl.concat(read_frame(part.folder / CHANGED_VALUES) for part in parts)
    values = values.group_by("policy_id", "cohort", "fund", "product").agg(amounts.sum())
    rows = values.join(read_frame(matched.folder / _FIELDS), on="policy_id", how="left")
    rows = rows.filter(pl.col("fields").is_not_null() | pl.any_horizontal(amounts != 0))
    rows = rows.with_columns(pl.col("fields").fill_null("set_aside"))
    write_result(folder, POLICY_CHANGES, rows.sort("policy_id", "cohort"))
