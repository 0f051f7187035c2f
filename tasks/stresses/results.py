"""Comparing the book's values under a stress with those without it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.schemas.results.accounts import ACCOUNT_VALUES, GUARANTEE_VALUES
from ultimo.schemas.results.bonus import BONUS_COHORT_VALUES
from ultimo.schemas.results.controls import WARNINGS
from ultimo.schemas.results.reinsurance import NET_VALUES
from ultimo.schemas.results.reserves import BOOK, POLICY_VALUES
from ultimo.schemas.results.stresses import STRESS_RESULTS
from ultimo.tasks.builders.models import model_of
from ultimo.tasks.builders.stresses import stressed_model
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.reinsurance.stresses import compare_net_values
from ultimo.tasks.runtime.task_io import Batch, Cohort, Output, Setup, write_result, write_warnings
from ultimo.tasks.stresses.by_date import saved_rise
from ultimo.tasks.stresses.funds import compare_funds
from ultimo.vocabulary import CATEGORY_COLUMNS

_MEASURES = ("market_value", *(f"pv_{name}" for name in CATEGORY_COLUMNS.values()))
_SIMULATED = ("bonus_value", "total_value")


@dataclass(frozen=True)
class Revalued:
    """A batch's policy values, without a stress and with it, and ``by_date`` if asked for."""

    cohort: Cohort
    base: Output
    stressed: Output
    by_date: Output | None = None


def is_touched(variant: Variant) -> bool:
    """Whether the stress of a variant's setup changes anything that it is valued with."""
    model = model_of(variant.setup.under(None), variant.cohort)
    return stressed_model(variant.setup, variant.cohort, model) is not model


def touches(setup: Setup, batch: Batch) -> bool:
    """Whether the setup's stress changes anything that some of a batch is valued with."""
    return any(map(is_touched, variants_of(setup, batch)))


def compare_values(
    folder: Path,
    stress: str,
    batches: Sequence[Revalued],
    bonus: Sequence[Sequence[Output]],
    guarantees: Sequence[Sequence[Output]] = (),
) -> None:
    """Write the base and stressed totals and their difference, by cohort and for the book.

    ``bonus`` is either empty, or has the bonus stage's outputs without the stress and with it.
    So has ``guarantees`` of that stage.
    """
    totals: dict[tuple[str, str], np.ndarray] = {}
    for batch in batches:
        base, stressed = (side.table(POLICY_VALUES.name) for side in (batch.base, batch.stressed))
        pairs = {name: np.array([base[name], stressed[name]]) for name in _MEASURES}
        values = pairs["market_value"]
        pairs["adverse_market_value"] = np.array([values[0], values.max(axis=0)])
        if batch.by_date:
            total = values[0].sum()
            pairs["adverse_market_value"] = np.array([[total], [total + saved_rise(batch.by_date)]])
        if ACCOUNT_VALUES.name in batch.base.tables:
            parts = [side.table(ACCOUNT_VALUES.name) for side in (batch.base, batch.stressed)]
            for name in ("unit_value", "non_unit_value"):
                pairs[name] = np.array([part[name] for part in parts])
        for measure, pair in pairs.items():
            key = (batch.cohort.name, measure)
            totals[key] = totals.get(key, 0.0) + pair.sum(axis=1)
    errors = compare_funds(folder, stress, *bonus) if bonus else {}
    if bonus:
        values_of = [_bonus_values(outputs) for outputs in bonus]
        for cohort in dict.fromkeys(batch.cohort.name for batch in batches):
            totals[cohort, "bonus_value"] = pair = np.array([s.get(cohort, 0.0) for s in values_of])
            totals[cohort, "total_value"] = totals[cohort, "market_value"] + pair
        _pass_on_warnings(folder, stress, bonus[1])
    for side, outputs in enumerate(guarantees):
        for output in (own for own in outputs if GUARANTEE_VALUES.name in own.tables):
            rows = output.table(GUARANTEE_VALUES.name)
            pair = totals.setdefault((rows["cohort"][0], "time_value"), np.zeros(2))
            pair[side] += rows["time_value"].to_numpy().sum()
    _write(folder, stress, totals, errors)
    if any(NET_VALUES.name in batch.base.tables for batch in batches):
        compare_net_values(folder, stress, ((b.cohort, b.base, b.stressed) for b in batches))


def _bonus_values(outputs: Sequence[Output]) -> dict[str, float]:
    name = BONUS_COHORT_VALUES.name
    frames = (output.table(name) for output in outputs if name in output.tables)
    return dict(row for frame in frames for row in frame.select("cohort", "bonus_value").rows())


def _pass_on_warnings(folder: Path, stress: str, outputs: Sequence[Output]) -> None:
    """Repeat the warnings of a stressed bonus projection, which is not itself published."""
    frames = (output.table(WARNINGS.name) for output in outputs if WARNINGS.name in output.tables)
    found = (row for frame in frames for row in frame.rows())
    write_warnings(folder, [(f"{subject} under {stress}", message) for subject, message in found])


def _write(
    folder: Path,
    stress: str,
    totals: dict[tuple[str, str], np.ndarray],
    errors: dict[str, float | None],
) -> None:
    book: dict[tuple[str, str], np.ndarray] = {}
    for (_, measure), pair in totals.items():
        book[BOOK, measure] = book.get((BOOK, measure), 0.0) + pair
    rows = [
        (
            stress,
            *key,
            base,
            stressed,
            stressed - base,
            errors.get(key[0]) if key[1] in _SIMULATED else None,
        )
        for key, (base, stressed) in (*totals.items(), *book.items())
    ]
    write_result(folder, STRESS_RESULTS, pl.DataFrame(rows, STRESS_RESULTS.dtypes, orient="row"))
