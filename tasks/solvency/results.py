"""The task that gathers the batches' figures into the stage's tables."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import numpy as np
import polars as pl

from ultimo.data.solvency import RuleSet, rule_set
from ultimo.schemas.results import solvency as tables
from ultimo.schemas.settings.solvency import INPUTS, Method
from ultimo.tasks.builders.variants import variants_of
from ultimo.tasks.runtime.task_io import Batch, Output, Setup, write_result, write_warnings
from ultimo.tasks.solvency.absorption import Absorption
from ultimo.tasks.solvency.assets import assets_by_fund
from ultimo.tasks.solvency.figures import Figures
from ultimo.tasks.solvency.own_funds import known_assets, own_funds_table
from ultimo.tasks.solvency.plan import SECTION, Plan, given
from ultimo.tasks.solvency.products import settings_of
from ultimo.tasks.solvency.provisions import cash_flow_table, provisions_table
from ultimo.tasks.solvency.requirements import Requirements
from ultimo.tasks.solvency.run_off import RunOff, best_estimates
from ultimo.tasks.solvency.shortcomings import shortcomings
from ultimo.tasks.solvency.simulated import Simulated, with_bonus, with_time_values
from ultimo.tasks.solvency.templates import template_cells

_RULE_SETS = ("eu_2015", "eu_2027", "uk")


def gather(
    folder: Path,
    setup: Setup,
    plan: Plan,
    first: Batch,
    parts: Sequence[Output],
    simulated: Simulated,
) -> None:
    """Write the stage's tables from the batches' ``parts``. The ``first`` batch gives the curve."""
    figures = with_bonus(Figures.of(parts), simulated.bonus)
    figures = with_time_values(figures, simulated)
    inputs = {name: given(setup, name) for name in INPUTS}
    run_off = RunOff(
        figures, figures, plan, Absorption.of(simulated.unstressed, simulated.shocked), inputs
    )
    curve = variants_of(setup.under(None), first)[0].model.market.interest
    required = Requirements(run_off, assets_by_fund(setup, plan, curve))
    margins = _margins(run_off, settings_of(setup).risk_margin)
    method, margin = margins.filter("used").select("method", "risk_margin").row(0)
    by_line = {line: share * margin for line, share in run_off.shares_of_lines().items()}
    offset = plan.rules.tables["future_profit"]["losses_offset"]
    provisions, cash_flows = provisions_table(figures, by_line, offset), cash_flow_table(figures)
    requirements = required.table()
    assets = known_assets(setup, required, simulated.bonus)
    own_funds = own_funds_table(setup, required, provisions.row(-1, named=True), assets, method)
    for schema, frame in (
        (tables.TECHNICAL_PROVISIONS, provisions),
        (tables.CAPITAL_REQUIREMENTS, requirements),
        (tables.CAPITAL_RUN_OFF, _run_off_table(run_off, requirements["risk"])),
        (tables.RISK_MARGINS, margins),
        (tables.OWN_FUNDS, own_funds),
        (tables.SOLVENCY_CASH_FLOWS, cash_flows),
        (tables.SOLVENCY_PARAMETERS, _parameters(plan.rules)),
        (
            tables.SOLVENCY_TEMPLATES,
            template_cells(provisions, cash_flows, requirements, own_funds),
        ),
    ):
        write_result(folder, schema, frame)
    found = [(SECTION, message) for message in shortcomings(setup, required, method, assets)]
    if warnings := [*plan.warnings, *found]:
        write_warnings(folder, warnings)


def _margins(run_off: RunOff, wanted: str) -> pl.DataFrame:
    """Return the margin by each method, and in full on the terms of the other rule sets."""
    rules = run_off.plan.rules
    own = {m: run_off.margin(m, rules.tables["risk_margin"]) for m in get_args(Method)}
    used = "full" if own[wanted] is None else wanted
    rows = [(rules.name, method, margin, method == used) for method, margin in own.items()]
    rows += (
        (name, "full", run_off.margin("full", rule_set(name).tables["risk_margin"]), False)
        for name in _RULE_SETS
        if name != rules.name
    )
    return pl.DataFrame(rows, tables.RISK_MARGINS.dtypes, orient="row")


def _run_off_table(run_off: RunOff, order: pl.Series) -> pl.DataFrame:
    """Return the rows of ``capital_run_off``, with the risks in the given order."""
    amounts = {"best_estimate": best_estimates(run_off.figures)}
    risks = (risk for risk in order if risk not in ("interest", "equity", "market"))
    amounts |= {
        risk: np.asarray(run_off.in_full[risk]) for risk in risks if risk in run_off.in_full
    }
    rows = [
        (float(year), risk, float(own[year]), float(discount))
        for year, discount in enumerate(run_off.discounts)
        for risk, own in amounts.items()
    ]
    return pl.DataFrame(rows, tables.CAPITAL_RUN_OFF.dtypes, orient="row")


def _parameters(rules: RuleSet) -> pl.DataFrame:
    rows = [
        (rules.name, name, json.dumps(own.value), own.source, own.confirmed, own.overridden)
        for name, own in rules.parameters.items()
    ]
    return pl.DataFrame(rows, tables.SOLVENCY_PARAMETERS.dtypes, orient="row")
