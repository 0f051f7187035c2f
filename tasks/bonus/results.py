"""Writing a fund's result tables, and its leakage and martingale tests."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ultimo.engine.bonus import estimates
from ultimo.engine.bonus.checks import ARITHMETIC
from ultimo.engine.bonus.estimates import BonusValue, Estimate
from ultimo.engine.bonus.fund_values import KnownValues, yearly_values
from ultimo.engine.bonus.surrender_terms import SurrenderSum
from ultimo.engine.interest.curves import Interest
from ultimo.schemas.results import bonus as tables
from ultimo.schemas.results.fund import (
    BONUS_DECLARATIONS,
    COHORT_PREFIX,
    FUND_CASH_FLOWS,
    FUND_VALUES,
    SAMPLES,
)
from ultimo.tasks.bonus.funds import fund_settings
from ultimo.tasks.bonus.plan import FundPlan
from ultimo.tasks.bonus.projecting import Gathered, read_outcomes, summed
from ultimo.tasks.bonus.scenarios import scenario_settings
from ultimo.tasks.bonus.single_scenarios import write_scenario_paths
from ultimo.tasks.builders.models import model_of
from ultimo.tasks.runtime.task_io import Output, Setup, write_check, write_result, write_warnings

_DIGITS = 1e-12
_INTERPOLATION = 1e-3


def sum_up(folder: Path, setup: Setup, gathered: Gathered, blocks: Sequence[Output]) -> None:
    """Estimate a fund's values from all blocks of scenarios, and write its tables and checks.

    ``blocks`` are the outputs of ``project_block``. There is a warning if the fund's assets are
    below the value of its guaranteed payments.
    """
    plan, outcomes = gathered.plan, [read_outcomes(block) for block in blocks]
    ledgers = [output for cohort in gathered.ledgers for output in cohort]
    flows = yearly_values(summed(ledgers, "values"), plan.design(setup).timeline)
    certain = read_outcomes(blocks[0], certain=True)
    value = estimates.estimate(
        outcomes,
        KnownValues(gathered.assets, gathered.guaranteed_values(), flows, certain),
        antithetic=plan.antithetic,
        control_variates=scenario_settings(setup).control_variates,
        has_equity=plan.has_equity,
        rounding=plan.rounding,
    )
    fund = {"fund": pl.lit(plan.name)}
    write_result(folder, tables.BONUS_VALUES, _row(_fund_values(plan, value)).with_columns(**fund))
    write_result(folder, tables.BONUS_PATHS, _paths(value.paths).with_columns(**fund))
    values, paths = [], []
    for cohort, own in zip(plan.cohorts, value.cohorts, strict=True):
        values.append(_row(_values(own.guaranteed, own.bonus)).with_columns(**cohort.columns))
        paths.append(_paths(own.paths).with_columns(**cohort.columns))
    write_result(folder, tables.BONUS_COHORT_VALUES, pl.concat(values))
    write_result(folder, tables.BONUS_COHORT_PATHS, pl.concat(paths))
    curve = model_of(*plan.market(setup)).market.interest
    _write_balance_sheet(folder, plan, value, curve)
    write_scenario_paths(folder, setup, plan, outcomes[0], curve)
    is_idle = not summed(ledgers, "surrender")[SurrenderSum.OPEN_RESERVE].any()
    if fund_settings(setup, plan.name).dynamic_surrender and is_idle:
        message = "has dynamic_surrender, but no with-profit policy with an intensity of surrender"
        write_warnings(folder, [(plan.name, message)])
    write_warnings(folder, ((plan.name, message) for message in plan.warnings))
    if value.guaranteed - value.assets > ARITHMETIC * _size(value):
        message = (
            f"its assets, {value.assets:,.0f}, are below the value of its guaranteed payments, "
            f"{value.guaranteed:,.0f}; check assets or funding_ratio under [funds]"
        )
        write_warnings(folder, [(plan.name, message)])
    _test(folder, plan, value)


def _write_balance_sheet(folder: Path, plan: FundPlan, value: BonusValue, curve: Interest) -> None:
    """Write the fund's values, what adds up to them by year, and their samples for the stresses."""
    rows = [(plan.name, name, own.value, own.error) for name, own in value.values.items()]
    frame = pl.DataFrame(rows, FUND_VALUES.dtypes, orient="row")
    write_result(folder, FUND_VALUES, frame.fill_nan(None))
    times = np.arange(plan.years + 1.0)
    years = pl.DataFrame({"fund": plan.name, "time": times})
    flows = (years.with_columns(kind=pl.lit(k), deflated=v) for k, v in value.cash_flows.items())
    write_result(folder, FUND_CASH_FLOWS, pl.concat(flows))
    granted = years.with_columns(value=value.granted, discount=curve.discount(times))
    write_result(folder, BONUS_DECLARATIONS, granted)
    samples: dict[str, Any] = {
        key if isinstance(key, str) else COHORT_PREFIX + plan.cohorts[key].name: own
        for key, own in value.samples.items()
    }
    np.savez(folder / SAMPLES, **samples)


def note_no_funds(folder: Path) -> None:
    """Write the warning that the bonus stage found no with-profit policy to value."""
    write_warnings(folder, [("bonus", "no policy is with-profit, so there is no bonus to value")])


def _row(values: Mapping[str, float]) -> pl.DataFrame:
    return pl.DataFrame([values]).fill_nan(None)


def _values(guaranteed: float, bonus: Estimate) -> dict[str, float]:
    return {
        "guaranteed_value": guaranteed,
        "bonus_value": bonus.value,
        "standard_error": bonus.error,
    }


def _size(value: BonusValue) -> float:
    """Return the fund's largest amount, which is the scale for its rounding errors."""
    amounts = (value.assets, value.bonus.value, *(cohort.guaranteed for cohort in value.cohorts))
    return max(map(abs, amounts))


def _fund_values(plan: FundPlan, value: BonusValue) -> dict[str, float]:
    return {
        "assets": value.assets,
        **_values(value.guaranteed, value.bonus),
        "remaining_value": value.remaining.value,
        "remaining_error": value.remaining.error,
        "shortfall_value": value.shortfall.value,
        "shortfall_error": value.shortfall.error,
        "shortfall_probability": value.shortfall_probability,
        "raw_bonus_value": value.raw_bonus.value,
        "raw_remaining_value": value.raw_remaining.value,
        "leakage": value.leakage.value,
        # Where every scenario gives the same, only rounding is left, and that is an error too.
        "leakage_error": math.hypot(value.leakage.error, _DIGITS * _size(value)),
        "scenarios": plan.scenarios,
    }


def _paths(paths: Mapping[str, estimates.Path]) -> pl.DataFrame:
    return pl.concat(
        pl.DataFrame(
            {"mean": path.mean, **dict(zip(tables.PERCENTILES, path.percentiles, strict=True))}
        ).with_columns(time=pl.int_range(pl.len()), quantity=pl.lit(name))
        for name, path in paths.items()
    )


def _test(folder: Path, plan: FundPlan, value: BonusValue) -> None:
    """Write the leakage test and the martingale tests.

    Each asset's check is that of its worst year.
    """
    (leakage,) = value.checks["leakage"]
    write_check(folder, "leakage", plan.name, leakage.distance, leakage.limit)
    for asset, by_year in value.martingales.items():
        checks = value.checks[asset]
        frame = pl.DataFrame(
            {
                "mean": [year.value for year in by_year],
                "standard_error": [year.error for year in by_year],
                "passed": [check.passed for check in checks],
            }
        ).with_columns(fund=pl.lit(plan.name), asset=pl.lit(asset), time=pl.int_range(pl.len()))
        write_result(folder, tables.MARTINGALE_TESTS, frame.fill_nan(None))
        time = int(np.argmax([abs(check.distance) / check.limit for check in checks]))
        name, worst = f"martingale: {asset}", checks[time]
        write_check(folder, name, plan.name, worst.distance, worst.limit, where=f"at time {time}")
    if not all(check.passed for checks in value.checks.values() for check in checks):
        message = (
            "failed a martingale or leakage test, so its values are raw means, without control "
            "variates; check that the scenarios fit the market curve and that their times are years"
        )
        write_warnings(folder, [(plan.name, message)])
    if plan.interpolation_error is not None:
        name = "interpolation of the scenarios' curves"
        write_check(folder, name, plan.name, plan.interpolation_error, _INTERPOLATION)
