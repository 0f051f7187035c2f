"""Comparing gross, ceded and net values under a stress with those without it."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.numerics.arrays import Floats
from ultimo.schemas.results.reinsurance import NET_STRESS_RESULTS, NET_VALUES, PARTS
from ultimo.schemas.results.reserves import BOOK
from ultimo.tasks.runtime.task_io import Cohort, Output, write_result


def compare_net_values(
    folder: Path, stress: str, batches: Iterable[tuple[Cohort, Output, Output]]
) -> None:
    """Write ``net_stress_results`` from each batch's cohort and its base and stressed values."""
    by_cohort: dict[tuple[str, str], Floats] = {}
    for cohort, *outputs in batches:
        sides = [output.table(NET_VALUES.name) for output in outputs]
        measures = (f"{part}_market_value" for part in PARTS)
        pairs = {name: np.array([side[name] for side in sides]) for name in measures}
        net = pairs["net_market_value"]
        pairs["adverse_net_market_value"] = np.array([net[0], net.max(axis=0)])
        for measure, pair in pairs.items():
            key = cohort.name, measure
            by_cohort[key] = by_cohort.get(key, 0.0) + pair.sum(axis=1)
    book: dict[tuple[str, str], Floats] = {}
    for (_, measure), pair in by_cohort.items():
        book[BOOK, measure] = book.get((BOOK, measure), 0.0) + pair
    rows = [
        (stress, *key, base, stressed, stressed - base)
        for key, (base, stressed) in (*by_cohort.items(), *book.items())
    ]
    frame = pl.DataFrame(rows, NET_STRESS_RESULTS.dtypes, orient="row")
    write_result(folder, NET_STRESS_RESULTS, frame)
