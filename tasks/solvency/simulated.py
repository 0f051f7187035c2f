"""The parts of the best estimate that other stages simulate: future bonus and guarantees."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ultimo.engine.numerics.arrays import Floats
from ultimo.schemas.results.accounts import GUARANTEE_TOTALS
from ultimo.schemas.results.bonus import BONUS_COHORT_PATHS, BONUS_COHORT_VALUES, BONUS_VALUES
from ultimo.schemas.results.fund import FUND_VALUES
from ultimo.tasks.runtime.task_io import Output
from ultimo.tasks.solvency.figures import Figures


@dataclass(frozen=True)
class Simulated:
    """The outputs of the stages ``bonus`` and ``guarantees``, as the run is.

    Those of bonus are also given ``unstressed``, and ``shocked`` by each scenario.
    """

    bonus: Sequence[Output]
    unstressed: Sequence[Output]
    shocked: Mapping[str, Sequence[Output]]
    guarantees: Sequence[Output]


def _table(outputs: Sequence[Output], name: str) -> pl.DataFrame | None:
    frames = [output.table(name) for output in outputs if name in output.tables]
    return pl.concat(frames) if frames else None


def fund_values(outputs: Sequence[Output]) -> dict[str, dict[str, Any]]:
    """Return each fund's row of ``bonus_values`` among the outputs of the stage bonus."""
    table = _table(outputs, BONUS_VALUES.name)
    return {} if table is None else {row["fund"]: row for row in table.iter_rows(named=True)}


def with_bonus(figures: Figures, outputs: Sequence[Output]) -> Figures:
    """Add each cohort's ``bonus_value`` by year, and its mean ``bonus_paid``, to the figures.

    The value runs off with that of the mean payments of bonus, on the market curve.
    """
    values, paths = (_table(outputs, own.name) for own in (BONUS_COHORT_VALUES, BONUS_COHORT_PATHS))
    if values is None or paths is None:
        return figures
    frames: list[pl.DataFrame] = []
    for cohort, value in values.select("cohort", "bonus_value").iter_rows():
        own = figures.where(cohort=cohort, with_profit=True)
        if not len(own.frame):
            continue
        means = paths.filter(cohort=cohort, quantity="bonus_cash_flow").drop_nulls("mean")
        years = np.minimum(means["time"].to_numpy().round().astype(np.int64), figures.years - 1)
        paid = np.bincount(years, means["mean"].to_numpy(), figures.years).astype(np.float64)
        discount = _market_discounts(own)
        ahead = np.cumsum((paid * discount)[::-1])[::-1] / discount
        run_off = ahead / ahead[0] if ahead[0] else 1.0 * (np.arange(figures.years) == 0)
        frames += (_rows(own, "bonus_value", value * run_off), _rows(own, "bonus_paid", paid))
    return figures.with_more(frames)


def with_time_values(figures: Figures, simulated: Simulated) -> Figures:
    """Add the ``time_value`` of accounts' guarantees, and of with-profit funds' further surrenders.

    Each runs off with its cohort's best estimate. A fund's goes to its first with-profit cohort.
    """
    table, frames = _table(simulated.guarantees, GUARANTEE_TOTALS.name), []
    totals = [] if table is None else table.filter(part="net").select("cohort", "time_value").rows()
    if (funds := _table(simulated.bonus, FUND_VALUES.name)) is not None:
        for fund, value in funds.filter(measure="behaviour").select("fund", "value").rows():
            totals.append((figures.where(fund=fund, with_profit=True).frame["cohort"][0], value))
    for cohort, value in totals:
        if len((own := figures.where(cohort=cohort)).frame):
            left = np.abs(own.by_year("best_estimate"))
            run_off = left / left[0] if left[0] else 1.0 * (np.arange(figures.years) == 0)
            frames.append(_rows(own, "time_value", value * run_off))
    return figures.with_more(frames)


def _rows(cohort: Figures, measure: str, amounts: Floats) -> pl.DataFrame:
    """Return a measure's amounts by year, with the labels of a cohort."""
    rows = pl.DataFrame({"measure": measure, "time": np.arange(len(amounts)), "amount": amounts})
    return rows.join(cohort.frame.head(1).drop(rows.columns), how="cross")


def _market_discounts(figures: Figures) -> Floats:
    """Return the discount factors of one cohort's whole years; the last goes on after its term."""
    rows = figures.frame.filter(measure="discount_factor").sort("time")
    return np.asarray(np.interp(np.arange(figures.years), rows["time"], rows["amount"]))
