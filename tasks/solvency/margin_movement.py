"""The steps from the risk margin of the movement's earlier version to today's."""

import datetime
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.store.version import Version
from ultimo.engine.capital.aggregation import risk_margin
from ultimo.engine.numerics.arrays import Floats
from ultimo.schemas.results.solvency import (
    CAPITAL_RUN_OFF,
    RISK_MARGIN_MOVEMENT,
    RISK_MARGINS,
    SOLVENCY_PARAMETERS,
)
from ultimo.tasks.movement.earlier import years_between
from ultimo.tasks.runtime.task_io import Output, write_result, write_warnings


def move_margin(folder: Path, date: datetime.date, earlier: Output, today: Output) -> None:
    """Write the movement of the risk margin, or a warning if the earlier version has none.

    The steps are on the full projection, and each keeps those before it. ``run_off`` is what the
    earlier version expected, between its whole years in a straight line. ``capital`` takes today's
    future requirements, ``interest`` today's curve, and ``rules`` today's cost of capital and
    decay. ``method`` is the change in the gap between the published margin and the full one.
    """
    version = Version(earlier.folder)
    if RISK_MARGINS.name not in version.tables:
        message = f"{version} lacks the stage solvency_ii, so the risk margin has no movement"
        write_warnings(folder, [("movement", message)])
        return
    (opening, old_scr, old_discounts, old_terms), (closing, scr, discounts, terms) = (
        _margin_of(version),
        _margin_of(today),
    )
    years = years_between(version.date, date)
    whole, part = int(years), years % 1

    def expected(k: int) -> float:
        return risk_margin(old_scr[k:], _forward(old_discounts, k, len(old_scr[k:])), old_terms)

    values = [
        expected(0),
        (1 - part) * expected(whole) + part * expected(whole + 1),
        risk_margin(scr, _forward(old_discounts, years, len(scr)), old_terms),
        risk_margin(scr, discounts, old_terms),
        risk_margin(scr, discounts, terms),
    ]
    steps = dict(
        zip(("run_off", "capital", "interest", "rules"), np.diff(values).tolist(), strict=True)
    )
    steps["method"] = (closing - values[-1]) - (opening - values[0])
    rows = [("opening", opening), *steps.items(), ("closing", closing)]
    frame = pl.DataFrame(rows, RISK_MARGIN_MOVEMENT.dtypes, orient="row")
    write_result(folder, RISK_MARGIN_MOVEMENT, frame)


def _margin_of(source: Version | Output) -> tuple[float, Floats, Floats, Mapping[str, float]]:
    """Return a valuation's margin, and the SCR by year, discount factors and terms behind it."""
    margin = source.table(RISK_MARGINS.name).filter("used")["risk_margin"].item()
    scr = source.table(CAPITAL_RUN_OFF.name).filter(risk="scr").sort("time")
    terms = {
        name.removeprefix("risk_margin."): json.loads(value)
        for name, value in source.table(SOLVENCY_PARAMETERS.name)
        .select("parameter", "value")
        .rows()
        if name.startswith("risk_margin.")
    }
    return margin, scr["amount"].to_numpy(), scr["discount_factor"].to_numpy(), terms


def _forward(discounts: Floats, start: float, years: int) -> Floats:
    """Return the factors from ``start`` to so many whole years after; the last rate goes on."""
    logs = np.r_[0.0, np.log(discounts)]
    times, last = start + np.arange(years + 1.0), len(discounts)
    found = np.interp(times, np.arange(last + 1.0), logs)
    found += np.maximum(times - last, 0.0) * (logs[-1] - logs[-2])
    return np.asarray(np.exp(found[1:] - found[0]))
