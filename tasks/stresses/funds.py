"""Comparing the funds' projections under a stress with those without it, on the same scenarios."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.numerics.arrays import Floats
from ultimo.schemas.results.fund import COHORT_PREFIX, FUND_STRESSES, FUND_VALUES, SAMPLES
from ultimo.schemas.results.reserves import BOOK
from ultimo.tasks.runtime.task_io import Output, write_result


def _error(differences: Floats) -> float | None:
    count = len(differences)
    return float(differences.std(ddof=1)) / math.sqrt(count) if count > 1 else None


def compare_funds(
    folder: Path, stress: str, base: Sequence[Output], stressed: Sequence[Output]
) -> dict[str, float | None]:
    """Write ``fund_stresses`` from the bonus stage's outputs without a stress and with it.

    Returns the standard error of the change in the bonus value of each cohort, and of the book.
    """
    sides = ([own for own in side if FUND_VALUES.name in own.tables] for side in (base, stressed))
    changes: dict[str, Floats] = {}
    for before, after in zip(*sides, strict=True):
        with np.load(before.folder / SAMPLES) as first, np.load(after.folder / SAMPLES) as second:
            own = {name: second[name] - first[name] for name in first}
        frame = before.table(FUND_VALUES.name).rename({"value": "base"})
        errors = [_error(own[measure]) for measure in frame["measure"]]
        frame = frame.with_columns(
            stress=pl.lit(stress),
            stressed=after.table(FUND_VALUES.name)["value"],
            standard_error=pl.Series(errors, dtype=pl.Float64),
        )
        difference = pl.col("stressed") - pl.col("base")
        write_result(folder, FUND_STRESSES, frame.with_columns(difference=difference))
        cohorts = (name for name in own if name.startswith(COHORT_PREFIX))
        changes |= {name.removeprefix(COHORT_PREFIX): own[name] for name in cohorts}
    if changes:
        changes[BOOK] = np.sum([*changes.values()], axis=0)
    return {name: _error(own) for name, own in changes.items()}
