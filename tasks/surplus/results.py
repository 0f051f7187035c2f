"""Writing the means, variances and distributions of a cohort's surplus, or of the book's."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.surplus.balance_sheet import BalanceSheet
from ultimo.engine.surplus.distribution import Distribution, Sample, proportion_error
from ultimo.engine.surplus.moments import QUANTITIES, Moments, Spread
from ultimo.engine.surplus.simulation import Simulation
from ultimo.schemas.results import surplus as tables
from ultimo.schemas.results.reserves import BOOK
from ultimo.schemas.settings.surplus import SurplusSettings
from ultimo.schemas.tables import TableSchema
from ultimo.tasks.runtime.task_io import Setup, write_check, write_result, write_warnings
from ultimo.tasks.surplus.plan import Plan, settings_of
from ultimo.tasks.surplus.projecting import (
    ProjectedBatches,
    cash_in,
    exits_in,
    forces_of,
    paths_in,
    percentile_multiples,
)

_BINS = 50
_RECURSION_LIMIT = 0.002
_SIMULATION_LIMIT = 6.0
_FEWEST_IN_TAIL = 5

_Row = tuple[object, ...]


class _Report:
    """Collects result rows by table, without their first column, which is the cohort."""

    def __init__(self, own: SurplusSettings, balance: BalanceSheet) -> None:
        self.own, self.balance = own, balance
        self.rows: dict[str, list[_Row]] = {table.name: [] for table in tables.TABLES}
        self.bins: list[tuple[int, str, Floats]] = []  # the density's year, quantity and columns
        self.checks: dict[str, tuple[float, float]] = {}
        self.warnings: list[str] = []

    def add(self, table: TableSchema, *row: object) -> None:
        """Add a row to a table."""
        self.rows[table.name].append(row)

    def write(self, folder: Path, name: str) -> None:
        """Write all rows and checks under the name of a cohort or of the book."""
        for table in (table for table in tables.TABLES if self.rows[table.name]):
            rows = [(name, *row) for row in self.rows[table.name]]
            write_result(folder, table, pl.DataFrame(rows, table.dtypes, orient="row"))
        if self.bins:
            years, quantities, columns = zip(*self.bins, strict=True)
            law = np.repeat(np.arange(len(years)), _BINS)
            keys = (pl.Series(own).gather(law) for own in ([name] * len(years), years, quantities))
            named = zip(tables.SURPLUS_DENSITY.dtypes, (*keys, *np.hstack(columns)), strict=True)
            write_result(folder, tables.SURPLUS_DENSITY, pl.DataFrame(dict(named)))
        for check, (value, limit) in self.checks.items():
            write_check(folder, check, name, value, limit)


def report_surplus(
    folder: Path,
    setup: Setup,
    plan: Plan,
    names: Sequence[str],
    assets: float,
    outputs: ProjectedBatches,
) -> None:
    """Write the surplus results of some batches taken together, with opening ``assets``.

    The same results go under each of ``names``, as a book of one cohort has that cohort's.
    """
    own = settings_of(setup)
    cash, exits = cash_in(outputs), exits_in(outputs)
    balance = BalanceSheet(plan.interest_moments, cash, exits, assets, own.reserve_sd_multiple)
    margins = (
        percentile_multiples(own, plan, outputs) if own.reserve_percentile else np.zeros((2, 0))
    )
    if own.reserve_percentile:
        balance = replace(balance, multiple=tuple(margins[0].tolist()))
    report = _Report(own, balance)
    for year, margin in enumerate(margins.T.tolist()):
        report.add(tables.SURPLUS_MARGINS, year, *margin)
    opening = balance.moments(0).prospective_loss
    report.add(tables.SURPLUS_OPENING, assets, balance.opening_reserve, opening.sd)
    laws = _distributions(report, plan, outputs) if plan.blocks else []
    for year, moments in enumerate(balance.exact, 1):
        report.add(tables.SURPLUS_CORRELATION, year, None, None, moments.correlation)
        for row in _moment_rows(moments):
            if balance.multiple and row[0] == "accounting_surplus":
                row = (row[0], laws[year - 1].mean, laws[year - 1].sd, None, None)
            report.add(tables.SURPLUS_MOMENTS, year, *row)
    _conditional(report, is_cohort=names[0] != BOOK)
    for name in names:
        report.write(folder, name)
    if BOOK in names:
        report.warnings += _thin_tails(own, sum(plan.blocks))
    if report.warnings:
        write_warnings(folder, [(names[0], message) for message in report.warnings])


def _moment_rows(moments: Moments) -> Iterator[_Row]:
    """Yield each quantity's mean, standard deviation, and insurance and investment variance."""
    for quantity in QUANTITIES:
        own: Spread = getattr(moments, quantity)
        yield quantity, own.mean, own.sd, own.insurance_variance, own.investment_variance


def _conditional(report: _Report, is_cohort: bool) -> None:
    """Add the means and variances given a force of interest, a number in force, or both."""
    own, balance, exits = report.own, report.balance, report.balance.exits
    years, used = range(1, balance.interest_moments.horizon + 1), set()
    conditions = itertools.product(years, (None, *own.given_force), (None, *own.given_in_force))
    for year, force, number in conditions:
        if force is None if number is None else not (exits and exits.can_have(year, number)):
            continue
        moments = balance.moments(year, force, number)
        report.add(tables.SURPLUS_CORRELATION, year, force, number, moments.correlation)
        for row in _moment_rows(moments):
            report.add(tables.SURPLUS_CONDITIONAL, year, force, number, *row)
        used.add(number)
    if is_cohort and (unused := [number for number in own.given_in_force if number not in used]):
        reason = (
            f"so many of its {exits.count:,} policies cannot be in force"
            if exits
            else "its policies are not all the same with one state in force"
        )
        report.warnings.append(f"has no results for surplus.given_in_force = {unused}: {reason}")


def _distributions(
    report: _Report, plan: Plan, outputs: ProjectedBatches
) -> Sequence[Distribution]:
    """Add all that needs a distribution, and return those of the accounting surplus."""
    own, balance = report.own, report.balance
    forces = forces_of(own, plan)
    paths, plain = paths_in(outputs), replace(balance, multiple=0.0)
    simulation = balance.simulation(forces, paths)
    laws: Sequence[Distribution]
    checked: Sequence[Distribution]
    if own.method == "auto" and balance.grid_points:
        laws = balance.recursion()
        checked = plain.recursion() if balance.multiple else laws
    else:
        laws = simulation.accounting()
        checked = plain.simulation(forces, paths).accounting() if balance.multiple else laws
    of_pools = 0.0
    for year, law in enumerate(laws, 1):
        (method, size), error = _method(law), 0.0
        if size:
            # Pools add to a deficit so far as much as to that of the year they affect most.
            added = law.standard_error**2 - proportion_error(law.probability, size) ** 2
            of_pools = max(of_pools, added)
            error = math.sqrt(proportion_error(law.probability_by_year, size) ** 2 + of_pools)
        probabilities = law.probability, law.probability_by_year, law.standard_error, error
        report.add(tables.INSOLVENCY, year, *probabilities, method, size)
    _describe(report, "accounting_surplus", laws, checked)
    stochastic = simulation.stochastic()
    _describe(report, "stochastic_surplus", stochastic, stochastic)
    del stochastic
    gain = paths_in(outputs, loaded=True).surplus - paths.surplus if own.find_loading else None
    _needs(report, simulation, gain)
    return laws


def _method(law: Distribution) -> tuple[str, int | None]:
    return ("simulation", len(law.values)) if isinstance(law, Sample) else ("recursion", None)


def _describe(
    report: _Report, quantity: str, laws: Sequence[Distribution], checked: Sequence[Distribution]
) -> None:
    """Add a quantity's distribution by year, and check it against the exact mean and variance.

    ``checked`` has the same distributions without a reserve margin, as the exact figures have none.
    """
    worst, balance = 0.0, report.balance
    for year, (law, plain, moments) in enumerate(zip(laws, checked, balance.exact, strict=True), 1):
        exact: Spread = getattr(moments, quantity)
        errors = plain.mean - exact.mean, plain.sd - exact.sd
        summary = law.mean, law.sd, law.skewness, law.probability, law.standard_error
        report.add(tables.SURPLUS_DISTRIBUTION, year, quantity, *_method(law), *summary, *errors)
        units = (exact.sd, exact.sd)
        if isinstance(plain, Sample):
            units = (exact.sd / math.sqrt(len(plain.values)), plain.sd_error + 1e-4 * exact.sd)
        noise = 1e5 * balance.rounding / balance.interest_moments.discount[year] + 1e-50
        worst = max(
            worst, *(abs(e) / (unit + noise) for e, unit in zip(errors, units, strict=True))
        )
        _tails(report, (year, quantity), law)
    method, size = _method(laws[0])
    unit, limit = ("standard errors", _SIMULATION_LIMIT) if size else ("sds", _RECURSION_LIMIT)
    report.checks[f"{quantity} by {method} has the exact mean and sd ({unit})"] = worst, limit


def _tails(report: _Report, key: tuple[int, str], law: Distribution) -> None:
    """Add a distribution's quantiles, value at risk, expected shortfall and density."""
    sample = law if isinstance(law, Sample) else None
    for level in report.own.quantiles:
        error = sample and sample.quantile_error(level)
        report.add(tables.SURPLUS_QUANTILES, *key, level, law.quantile(level), error)
    for level in report.own.confidence_levels:
        measures = law.value_at_risk(level), law.expected_shortfall(level)
        errors = sample and (sample.quantile_error(1 - level), sample.shortfall_error(level))
        report.add(tables.SURPLUS_RISK, *key, level, *measures, *(errors or (None, None)))
    low, high = law.quantile(0.0005), law.quantile(0.9995)
    if high - low > 10 * report.balance.rounding + 1e-9 * abs(high):
        edges = low + (high - low) / _BINS * np.arange(_BINS + 1)
        edges[-1] = high
        # A sample may have many values at the lower end itself.
        edges[0] -= 1e-3 * (edges[1] - edges[0])
        below = law.cdf(edges)
        density = (below[1:] - below[:-1]) / (edges[1:] - edges[:-1])
        report.bins.append((*key, np.array([edges[:-1], edges[1:], density, below[1:]])))


def _needs(report: _Report, simulation: Simulation, gain: Floats | None) -> None:
    """Add the assets, or the premium loading, needed to meet each target probability.

    ``gain`` is the extra surplus on each path from a premium loading of 100%.
    """
    targets = report.own.target_probabilities
    if not targets:
        return
    assets = simulation.needed(targets)
    premium_loadings = (
        np.full_like(assets, np.inf) if gain is None else simulation.needed(targets, gain)
    )
    for row, k in itertools.product(range(assets.shape[2]), range(len(targets))):
        found = [
            value if math.isfinite(value) else None
            for value in premium_loadings[:, k, row].tolist()
        ]
        report.add(tables.SURPLUS_NEEDED, row + 1, targets[k], *assets[:, k, row].tolist(), *found)


def _thin_tails(own: SurplusSettings, paths: int) -> list[str]:
    """Warn if too few paths fall in the furthest tail that is asked for."""
    levels = (*own.quantiles, *own.confidence_levels, *own.target_probabilities)
    levels += (own.reserve_percentile,) if own.reserve_percentile else ()
    tail = min((min(level, 1 - level) for level in levels), default=1.0)
    if not paths or tail * paths > _FEWEST_IN_TAIL - 1e-6:
        return []
    return [
        f"{paths:,} paths say little of a tail of {tail:g}: "
        f"set surplus.paths to {round(_FEWEST_IN_TAIL / tail):,} or more"
    ]
