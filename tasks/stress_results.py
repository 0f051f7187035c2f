"""Comparing the book's values under a stress with those without it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.schemas.results.reserves import POLICY_VALUES
from ultimo.schemas.results.stresses import STRESS_RESULTS
from ultimo.tasks.models import model_of
from ultimo.tasks.stressing import stressed_model
from ultimo.tasks.work import Cohort, Output, Setup, write_result

_MEASURES = ("market_value", "pv_premiums", "pv_benefits", "pv_expenses", "pv_commission")


@dataclass(frozen=True)
class Revalued:
    """A batch's policy values, without a stress and with it."""

    cohort: Cohort
    base: Output
    stressed: Output


def is_touched(setup: Setup, cohort: Cohort) -> bool:
    """Whether the setup's stress changes anything that the cohort is valued with."""
    model = model_of(replace(setup, stress=None), cohort)
    return stressed_model(setup, cohort, model) is not model


def compare_values(folder: Path, stress: str, batches: Sequence[Revalued]) -> None:
    """Totals by cohort and for the book."""
    totals: dict[tuple[str, str], np.ndarray] = {}
    for batch in batches:
        base, stressed = (side.table(POLICY_VALUES.name) for side in (batch.base, batch.stressed))
        pairs = {name: np.array([base[name], stressed[name]]) for name in _MEASURES}
        values = pairs["market_value"]
        pairs["adverse_market_value"] = np.array([values[0], values.max(axis=0)])
        for measure, pair in pairs.items():
            key = (batch.cohort.name, measure)
            totals[key] = totals.get(key, 0.0) + pair.sum(axis=1)
    _write(folder, stress, totals)


def _write(folder: Path, stress: str, totals: dict[tuple[str, str], np.ndarray]) -> None:
    book: dict[tuple[str, str], np.ndarray] = {}
    for (_, measure), pair in totals.items():
        book["ALL", measure] = book.get(("ALL", measure), 0.0) + pair
    rows = [
        (stress, *key, base, stressed, stressed - base)
        for key, (base, stressed) in (*totals.items(), *book.items())
    ]
    write_result(folder, STRESS_RESULTS, pl.DataFrame(rows, STRESS_RESULTS.dtypes, orient="row"))
