"""The tasks of the stage guarantees: accounts projected through the economic scenarios."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.accounts.fund_paths import GROUP, FundPaths, Investment
from ultimo.engine.accounts.guarantee_kernel import PARTS
from ultimo.engine.accounts.guarantees import GuaranteeValues, standard_error, value_guarantees
from ultimo.engine.scenarios import ScenarioTable
from ultimo.engine.scenarios.prices import Scenarios
from ultimo.schemas.results.accounts import GUARANTEE_TOTALS, GUARANTEE_VALUES
from ultimo.schemas.results.reserves import BOOK
from ultimo.tasks.accounts.reach import account_variants
from ultimo.tasks.bonus.scenarios import scenarios_of
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.variants import Variant
from ultimo.tasks.runtime.task_io import (
    Batch,
    Output,
    Setup,
    write_check,
    write_result,
    write_warnings,
)

_TOTALS = "totals.npz"
_LONGEST_STEP = 0.26
"""The years between a file's times above which too much of the volatility is missed."""

_TESTED_YEARS = 10
"""The horizon of the martingale test. Far beyond it, a sample's mean is no longer near normal."""


def batches_with_accounts(setup: Setup, batches: Sequence[Batch]) -> list[Batch]:
    """Return the batches that have policies with an account."""
    return [batch for batch in batches if account_variants(setup, [batch])]


def check_guarantees(setup: Setup, batches: Sequence[Batch]) -> None:
    """Refuse scenarios that cannot be built, or lack an index that some account invests in."""
    for batch in batches:
        variants = account_variants(setup, [batch])
        for members, scenarios in _by_scenarios(variants):
            with blamed_on(setup, f"products.{batch.cohort.product}"):
                for account in filter(None, (own.product.account for own in members)):
                    Investment.of(account, scenarios)


def _by_scenarios(variants: Sequence[Variant]) -> Iterator[tuple[list[Variant], Scenarios]]:
    """Group variants by their market curve, to which the scenarios are fitted."""
    groups: dict[object, list[Variant]] = {}
    for variant in variants:
        settings = variant.setup.settings
        basis = settings.bases[settings.market_basis(variant.cohort.product)]
        groups.setdefault((repr(basis.interest), repr(settings.interest)), []).append(variant)
    for members in groups.values():
        yield members, scenarios_of(members[0].setup, members[0].cohort)


def value_batch_guarantees(folder: Path, setup: Setup, batch: Batch) -> None:
    """Write the guarantees of a batch's policies, and save their totals in each scenario."""
    variants, found = account_variants(setup, [batch]), dict[Variant, GuaranteeValues]()
    for members, scenarios in _by_scenarios(variants):
        with blamed_on(setup, f"products.{batch.cohort.product}"):
            values = value_guarantees([(own.model, own.policies) for own in members], scenarios)
        found.update(zip(members, values, strict=True))
        _test_scenarios(folder, batch, members, scenarios)
    write_result(folder, GUARANTEE_VALUES, pl.concat(_rows(own, found[own]) for own in variants))
    np.savez(
        folder / _TOTALS,
        intrinsic=sum(own.intrinsic.sum(axis=1) for own in found.values()),
        by_scenario=sum(own.by_scenario for own in found.values()),
        antithetic=scenarios.antithetic,
    )


def _rows(variant: Variant, values: GuaranteeValues) -> pl.DataFrame:
    """The rows of ``guarantee_values`` for a variant's policies."""
    value, time_value, error = (
        dict(zip(PARTS, own, strict=True))
        for own in (values.intrinsic + values.time_value, values.time_value, values.error)
    )
    columns = {
        "fund_fees": value["fund_fees"],
        "fund_fees_error": error["fund_fees"],
        "time_value": time_value["net"],
        "time_value_error": error["net"],
    }
    for event, part in (("death", "death_guarantee"), ("maturity", "maturity_guarantee")):
        columns[part], columns[f"{event}_time_value"] = value[part], time_value[part]
        columns[f"{event}_error"] = error[part]
    figures = {name: pl.Series(own, nan_to_null=True) for name, own in columns.items()}
    return variant.rows.select("policy_id", **variant.cohort.columns, **figures)


def _test_scenarios(
    folder: Path, batch: Batch, variants: Sequence[Variant], scenarios: Scenarios
) -> None:
    """Check that the accounts' deflated investments keep their value, and warn of thin files."""
    ends = (own.model.with_terms(own.policies).term - own.policies.duration for own in variants)
    years = max(float(own.max()) for own in ends)
    if isinstance(scenarios, ScenarioTable) and scenarios.times[-1] < years - 1:
        text = (
            f"has accounts for {years:.0f} years, but the scenarios end after "
            f"{scenarios.times[-1]:g}; from then on each earns its last forward rates"
        )
        write_warnings(folder, [(batch.name, text)])
    if isinstance(scenarios, ScenarioTable):
        steps = np.diff(scenarios.times)[scenarios.times[:-1] < years]
        if steps.max(initial=0.0) > _LONGEST_STEP:
            text = (
                f"has scenarios whose times are up to {steps.max():g} years apart; between them "
                "the accounts earn the forward rates, so a guarantee that falls due then has too "
                "little time value; give monthly scenarios"
            )
            write_warnings(folder, [(batch.name, text)])
    account, count = variants[0].product.account, min(len(scenarios), 16 * GROUP)
    if account is None or count < GROUP // 2:
        return
    mix = Investment.of(account, scenarios)
    paths = FundPaths.of(scenarios, range(count), mix, 1, min(years, _TESTED_YEARS))
    deflated = (paths.performance.prod(axis=1) * paths.deflator[:, -1]).ravel()[:count]
    error = max(float(standard_error(deflated, scenarios.antithetic)), 1e-4)
    check = "the accounts' deflated investments keep their value (standard errors)"
    write_check(folder, check, batch.name, (deflated.mean() - 1) / error, 5.0)


def gather_guarantees(folder: Path, cohorts: Mapping[str, Sequence[Output]]) -> None:
    """Add up the batches by cohort and for the book, scenario by scenario."""
    if not cohorts:
        write_warnings(folder, [("guarantees", "the book has no policy with an account")])
        return
    every = [batch for batches in cohorts.values() for batch in batches]
    for name, batches in {**cohorts, BOOK: every}.items():
        parts = [_totals_in(batch) for batch in batches]
        intrinsic, by_scenario = (
            np.sum([own[key] for own in parts], axis=0) for key in ("intrinsic", "by_scenario")
        )
        error = standard_error(by_scenario, bool(parts[0]["antithetic"]))
        rows = {
            "part": PARTS,
            "value": by_scenario.mean(axis=1),
            "intrinsic_value": intrinsic,
            "time_value": by_scenario.mean(axis=1) - intrinsic,
            "standard_error": pl.Series(error, nan_to_null=True),
        }
        write_result(folder, GUARANTEE_TOTALS, pl.DataFrame(rows).with_columns(cohort=pl.lit(name)))


def _totals_in(batch: Output) -> dict[str, np.ndarray]:
    with np.load(batch.folder / _TOTALS) as arrays:
        return dict(arrays)
