"""Building economic scenarios from the settings, and reading and writing scenario files."""

from dataclasses import replace

import numpy as np
import polars as pl

from ultimo.engine.errors import ModelError
from ultimo.engine.interest.curves import Interest
from ultimo.engine.interest.vasicek import Vasicek
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.scenarios import Equity, HullWhite, Property, ScenarioTable
from ultimo.schemas.settings.scenarios import ScenarioFile, ScenarioSettings, zero_column
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of
from ultimo.tasks.runtime.task_io import Cohort, Setup

DEFAULT_COUNT = 1000


def scenario_settings(setup: Setup) -> ScenarioSettings:
    """Return the section ``[scenarios]``, or the defaults if the file has none."""
    return setup.settings.scenarios or ScenarioSettings()


def base_curve(setup: Setup, cohort: Cohort) -> Interest:
    """Return a cohort's unstressed market curve, to which the scenarios are fitted.

    An interest stress shifts the scenarios with the curve, and changes nothing else in them.
    """
    return model_of(replace(setup, stress=None), cohort).market.interest


def scenarios_of(
    setup: Setup, cohort: Cohort, part: range | None = None
) -> HullWhite | ScenarioTable:
    """Return the scenarios of a cohort's fund: those of a file, or else a Hull-White model.

    Of a file, only the scenarios in ``part`` are read, and they are numbered from 0. A model takes
    the reversion and volatility that the settings omit from a Vasicek market curve.
    """
    own, curve = scenario_settings(setup), base_curve(setup, cohort)
    if own.external:
        with blamed_on(setup, "scenarios.external"):
            return _from_file(setup, own.external, curve, own.count, part)
    with blamed_on(setup, "scenarios"):
        reversion, volatility = own.reversion, own.volatility
        if isinstance(curve, Vasicek):
            reversion = curve.reversion if reversion is None else reversion
            volatility = curve.volatility if volatility is None else volatility
        if reversion is None and volatility:
            raise ModelError("a volatility needs a reversion")
        return HullWhite(
            reversion or 1.0,
            volatility or 0.0,
            equity=Equity(own.equity.volatility, own.equity.correlation) if own.equity else None,
            count=own.count or DEFAULT_COUNT,
            seed=own.seed,
            antithetic=own.antithetic,
            property_index=Property(**dict(own.property)) if own.property else None,
        )


def _from_file(
    setup: Setup, source: ScenarioFile, curve: Interest, count: int | None, part: range | None
) -> ScenarioTable:
    """Read stored scenarios. Absent deflators come from the short rate, by the trapezium rule."""
    stored = pl.scan_parquet(setup.tables[source.input_name].path, glob=False)
    names = stored.select(pl.col("scenario").unique().sort()).collect()["scenario"]
    if count and count > len(names):
        raise ModelError(f"count is {count:,}, but the file has {len(names):,} scenarios")
    part = part or range(count or len(names))
    chosen = pl.col("scenario").is_between(names[part[0]], names[part[-1]])
    rows = stored.filter(chosen).sort("scenario", "time").collect()
    times = rows["time"].unique().sort().to_numpy()
    if len(rows) != len(part) * len(times):
        name = rows.group_by("scenario").len().sort("len", "scenario")["scenario"][0]
        absent = np.setdiff1d(times, rows.filter(scenario=name)["time"].to_numpy())[0]
        raise ModelError(f"scenario {name} has no row for time {absent:g}, which others have")

    def table(name: str) -> Floats | None:
        if name not in rows.columns or rows[name].null_count() == len(rows):
            return None
        if rows[name].has_nulls():
            scenario, time = rows.filter(pl.col(name).is_null()).select("scenario", "time").row(0)
            raise ModelError(f"{name} is given, but not in scenario {scenario} at time {time:g}")
        return rows[name].to_numpy().reshape(len(part), len(times))

    deflators = table("deflator")
    if deflators is None:
        rates = table("short_rate")
        assert rates is not None
        earned = np.cumsum((rates[:, 1:] + rates[:, :-1]) * np.diff(times) / 2, axis=1)
        deflators = np.exp(-np.pad(earned, ((0, 0), (1, 0))))
    zeros: Floats = rows.select(map(zero_column, source.tenors)).to_numpy()
    zeros = np.log1p(zeros) if source.compounding == "effective" else zeros
    zeros, tenors = zeros.reshape(len(part), len(times), -1), np.array(source.tenors)
    return ScenarioTable(
        curve, times, tenors, deflators, zeros, table("index"), source.antithetic, table("property")
    )


def scenario_frame(table: ScenarioTable) -> pl.DataFrame:
    """Return the rows of a scenario file, with continuously compounded zero rates."""
    zeros = {
        zero_column(tenor): table.zero_rates[..., k].ravel() for k, tenor in enumerate(table.tenors)
    }
    return pl.DataFrame(
        {
            "scenario": np.repeat(np.arange(1, len(table) + 1), len(table.times)),
            "time": np.tile(table.times, len(table)),
            "deflator": table.deflators.ravel(),
            **zeros,
            **({} if table.index is None else {"index": table.index.ravel()}),
            **({} if table.property_index is None else {"property": table.property_index.ravel()}),
        }
    )
