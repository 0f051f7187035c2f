"""Using a valuation file's fund and scenarios outside a run."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ultimo.data.files import replacing
from ultimo.engine.bonus.estimates import BonusValue
from ultimo.engine.bonus.rules import DividendRule, Strategy
from ultimo.engine.bonus.valuation import value_cohorts
from ultimo.engine.scenarios import ScenarioTable
from ultimo.engine.valuation.policy_values import value_policies
from ultimo.schemas.faults import InputError, fault, nearest
from ultimo.tasks.bonus.funds import fund_of
from ultimo.tasks.bonus.plan import plan_fund, with_profit_funds
from ultimo.tasks.bonus.scenarios import base_curve, scenario_frame, scenario_settings, scenarios_of
from ultimo.tasks.builders.variants import variants_of
from ultimo.tasks.runtime.task_io import Batch, Setup

TENORS = (0.25, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100)
"""Those of the zero rates in a scenario file that Ultimo writes."""


def _chosen(setup: Setup, batches: Sequence[Batch], name: str | None) -> tuple[str, list[Batch]]:
    """Return the name and batches of the named with-profit fund, or of the only one."""
    funds = with_profit_funds(setup, batches)
    if name is None and len(funds) == 1:
        return next(iter(funds.items()))
    if name is None or name not in funds:
        rule = f"name a fund that has with-profit policies; {nearest(name or '', funds)}"
        raise InputError(fault("fund", rule, value=name))
    return name, funds[name]


def value_with(
    setup: Setup,
    batches: Sequence[Batch],
    name: str | None,
    dividends: DividendRule | None,
    investment: Strategy | None,
) -> BonusValue:
    """Value a fund's bonus under another dividend rule or investment strategy.

    Where either is None, the valuation file's is used. In the result, each variant of each batch
    counts as a cohort of its own.
    """
    name, own = _chosen(setup, batches, name)
    variants = [variant for batch in own for variant in variants_of(setup, batch)]
    cohorts = [(variant.model, variant.policies) for variant in variants]
    values = [value_policies(*cohort) for cohort in cohorts]
    technical = sum(float(part.technical_reserve.sum()) for part in values)
    market = sum(float(part.market_value.sum()) for part in values)
    curve = base_curve(variants[0].setup, own[0].cohort)
    fund = fund_of(setup, name, curve, max(technical, market))
    fund = replace(
        fund, dividends=dividends or fund.dividends, investment=investment or fund.investment
    )
    settings, scenarios = scenario_settings(setup), scenarios_of(variants[0].setup, own[0].cohort)
    return value_cohorts(
        fund, cohorts, scenarios, settings.steps_per_year, settings.control_variates
    )


def write_scenarios(setup: Setup, batches: Sequence[Batch], name: str | None, path: Path) -> int:
    """Write a fund's scenarios at the dates of its projection, and return how many they are."""
    if path.suffix.lower() not in (".parquet", ".csv") or not path.parent.is_dir():
        raise InputError(fault(path, "must be a .parquet or .csv file in a folder that exists"))
    plan = plan_fund(setup, *_chosen(setup, batches, name))
    times = plan.design(setup).timeline.times
    scenarios, curve = scenarios_of(*plan.market(setup)), base_curve(*plan.market(setup))
    frame = scenario_frame(ScenarioTable.of(scenarios, curve, times, np.array(TENORS)))
    with replacing(path) as draft:
        (frame.write_csv if path.suffix.lower() == ".csv" else frame.write_parquet)(draft)
    return len(scenarios)
