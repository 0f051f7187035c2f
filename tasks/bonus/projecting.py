"""Reducing batches to a fund's inputs, and projecting the fund for a block of scenarios.

A *ledger* is the engine's ``CohortInputs``: all that the projection needs to know of some policies.
Ledgers on the same technical rate can be added up.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ultimo.engine.bonus import Fund
from ultimo.engine.bonus.cohort_inputs import CohortInputs, cohort_inputs_of
from ultimo.engine.bonus.floored_units import FlooredUnits
from ultimo.engine.bonus.merging import merged
from ultimo.engine.bonus.projection import FundProjection
from ultimo.engine.bonus.scenario_run import ScenarioOutcomes
from ultimo.engine.bonus.unit_equations import UnitTables
from ultimo.tasks.bonus.holdings import holding_values
from ultimo.tasks.bonus.plan import FundPlan, fund_of
from ultimo.tasks.bonus.scenarios import base_curve, scenario_settings, scenarios_of
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of
from ultimo.tasks.builders.variants import variants_in
from ultimo.tasks.runtime.task_io import Batch, Output, Setup

_ROWS = 5_000
_OWN = ("technical_rate", "reserve", "base", "value")


@dataclass(frozen=True)
class Gathered:
    """A fund's plan, and the outputs of ``gather_ledger`` for each of its cohorts.

    ``unstressed`` has the same outputs without the run's stress. They determine the opening assets,
    which a stress must not change.
    """

    plan: FundPlan
    ledgers: tuple[tuple[Output, ...], ...]
    unstressed: tuple[tuple[Output, ...], ...]

    def guaranteed_values(self) -> list[float]:
        """Return the market value of each cohort's guaranteed payments at the valuation date."""
        return [_opening(outputs, "value") for outputs in self.ledgers]

    def fund(self, setup: Setup) -> Fund:
        """Build the engine's fund.

        A funding ratio applies to the greater of the unstressed technical reserve and market value.
        """
        outputs = [output for cohort in self.unstressed for output in cohort]
        liability = max(_opening(outputs, "reserve"), _opening(outputs, "value"))
        fund = fund_of(setup, self.plan.name, liability)
        values = holding_values(setup, self.plan.name, base_curve(*self.plan.market(setup)))
        return fund if values is None else replace(fund, assets=float(values.sum()))


def _files_in(outputs: Sequence[Output]) -> list[Path]:
    """The inputs that tasks have left: a file for each variant, named NUMBER-RATE.npz."""
    return [path for output in outputs for path in sorted(output.folder.glob("*.npz"))]


def _by_technical_rate(outputs: Sequence[Output]) -> list[list[Path]]:
    """Group a cohort's ledger files by technical rate; each group is projected as a whole."""
    groups: dict[str, list[Path]] = {}
    for path in _files_in(outputs):
        groups.setdefault(path.stem.partition("-")[2], []).append(path)
    return list(groups.values())


def _opening(outputs: Sequence[Output], name: str) -> float:
    """Add up the ledgers' ``reserve`` or ``value`` at the valuation date."""
    total = 0.0
    for path in _files_in(outputs):
        with np.load(path) as arrays:
            total += float(arrays[name][0])
    return total


def parts_of(batch: Batch) -> range:
    """Return the first row of each part of a batch that ``gather_ledger`` takes as one task.

    Recent policies cost more to project, so whole batches would load the workers unevenly.
    """
    return range(0, len(batch.read()), _ROWS)


def gather_ledger(folder: Path, setup: Setup, plan: FundPlan, batch: Batch, first: int) -> None:
    """Write a ledger for each variant in the part of a batch that starts at row ``first``."""
    cohort, frame = batch.cohort, batch.read().slice(first, _ROWS)
    fund, design = fund_of(setup, plan.name), plan.design(setup)
    scenarios = scenarios_of(*plan.market(setup)) if design.share else None
    for number, variant in enumerate(variants_in(setup, frame, cohort.fund)):
        with blamed_on(setup, f"products.{cohort.product}"):
            inputs = cohort_inputs_of(
                variant.model, variant.policies, fund, design, scenarios=scenarios
            )
        rate = hashlib.sha256(inputs.technical_rate.tobytes()).hexdigest()[:16]
        _save(folder / f"{number:05}-{rate}.npz", inputs)


def _save(path: Path, ledger: CohortInputs) -> None:
    arrays = {name: getattr(ledger, name) for name in _OWN}
    if ledger.pooled is not None:
        arrays["pooled"] = ledger.pooled
    if ledger.units:
        arrays |= {f"units.{k}": v for k, v in vars(UnitTables.joined(ledger.units)).items()}
    for k, floored in enumerate(ledger.floored):
        arrays |= {f"floored.{k}.{name}": table for name, table in vars(floored).items()}
    if ledger.projected:
        np.save(path.with_suffix(".npy"), ledger.projected[0])
    np.savez(path, **arrays)


def _read_ledger(path: Path, first: int) -> CohortInputs:
    """Read a ledger, renumbering its scenarios so that the fund's scenario ``first`` is 0."""
    sums = path.with_suffix(".npy")
    with np.load(path) as arrays:

        def tables(prefix: str) -> dict[str, Any]:
            return {k.removeprefix(prefix): arrays[k] for k in arrays if k.startswith(prefix)}

        units, parts = tables("units."), sum(name.endswith(".live") for name in arrays)
        return CohortInputs(
            **{name: arrays[name] for name in _OWN},
            units=(UnitTables(**units),) if units else (),
            pooled=arrays.get("pooled"),
            floored=tuple(FlooredUnits(**tables(f"floored.{k}.")) for k in range(parts)),
            projected=(np.load(sums, "r")[..., first:],) if sums.exists() else (),
        )


def project_block(folder: Path, setup: Setup, gathered: Gathered, first: int, last: int) -> None:
    """Project a fund for the scenarios from ``first`` up to, but not including, ``last``.

    Each array of the outcomes is written to a file of its own, for ``read_outcomes``.
    """
    plan, numbers = gathered.plan, range(first, last)
    scenarios = scenarios_of(*plan.market(setup), numbers)
    if scenario_settings(setup).external:
        numbers = range(len(numbers))
    skipped = first - numbers.start
    cohorts = [_by_technical_rate(outputs) for outputs in gathered.ledgers]
    groups = (group for cohort in cohorts for group in cohort)
    ledgers = [CohortInputs.total([_read_ledger(path, skipped) for path in own]) for own in groups]
    curve = model_of(*plan.market(setup)).market.interest
    with blamed_on(setup, f"funds.{plan.name}"):
        projection = FundProjection(gathered.fund(setup), ledgers, plan.design(setup), curve)
        outcomes = merged(projection.run(scenarios, numbers), list(map(len, cohorts)))
    for name, values in vars(outcomes).items():
        np.save(folder / f"{name}.npy", values)


def read_outcomes(output: Output) -> ScenarioOutcomes:
    """Open the outcomes of ``project_block``, memory-mapped as all blocks together can be large."""
    return ScenarioOutcomes(
        *(np.load(output.folder / f"{f.name}.npy", "r") for f in fields(ScenarioOutcomes))
    )
