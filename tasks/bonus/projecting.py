"""Reducing batches to a fund's inputs, and projecting the fund for a block of scenarios.

A *ledger* is the engine's ``CohortInputs``: all that the projection needs to know of some policies.
Ledgers on the same technical rate can be added up.
"""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ultimo.engine.bonus import Fund, Holders
from ultimo.engine.bonus.cohort_inputs import SUMS, CohortInputs, HolderCounts, cohort_inputs_of
from ultimo.engine.bonus.floored_units import FlooredUnits
from ultimo.engine.bonus.merging import merged
from ultimo.engine.bonus.outcomes import ScenarioOutcomes
from ultimo.engine.bonus.projection import FundProjection
from ultimo.engine.bonus.unit_equations import UnitTables
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.tasks.bonus.plan import FundPlan
from ultimo.tasks.bonus.scenarios import scenario_settings, scenarios_of
from ultimo.tasks.bonus.surrender_bands import bands_of
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of
from ultimo.tasks.builders.variants import Variant, variants_in
from ultimo.tasks.runtime.task_io import Batch, Output, Setup

_ROWS = 5_000
_OWN = ("technical_rate", *SUMS)
_MOST_BYTES = 2e9
# A fund of many parts is projected for fewer scenarios at a time, as each part has its own records.
_MANY_PARTS, _NARROW = 16, 256
_CERTAIN = "certain."

Ledgers = tuple[tuple[Output, ...], ...]
"""The outputs of ``gather_ledger`` for each of a fund's cohorts."""


@dataclass(frozen=True)
class Gathered:
    """A fund's plan, its ledgers and its opening assets."""

    plan: FundPlan
    ledgers: Ledgers
    assets: float

    def guaranteed_values(self) -> list[float]:
        """Return the market value of each cohort's guaranteed payments at the valuation date."""
        return [float(summed(outputs, "values")[:, 0].sum()) for outputs in self.ledgers]

    def fund(self, setup: Setup) -> Fund:
        """Build the engine's fund. Any holdings are scaled to make up the assets."""
        fund = self.plan.fund(setup)
        if fund.holdings and fund.assets > 0 and not callable(fund.investment):
            factor = np.array(max(self.assets, 0.0) / fund.assets)
            fund = replace(fund, holdings=fund.holdings.scaled(factor))
        return replace(fund, assets=self.assets)


def _files_in(outputs: Sequence[Output]) -> list[Path]:
    """The inputs that tasks have left: a file for each variant, named NUMBER-RATE.npz."""
    return [path for output in outputs for path in sorted(output.folder.glob("*.npz"))]


def rate_name(technical_rate: Floats) -> str:
    """Return a short name for a technical force of interest by node."""
    return hashlib.sha256(technical_rate.tobytes()).hexdigest()[:16]


def by_technical_rate(outputs: Sequence[Output]) -> dict[str, list[Path]]:
    """Group a cohort's ledger files by ``rate_name`` and band; each is projected as a whole."""
    groups: dict[str, list[Path]] = {}
    for path in _files_in(outputs):
        groups.setdefault(path.stem.partition("-")[2], []).append(path)
    return groups


def summed(outputs: Sequence[Output], name: str) -> Floats:
    """Add up one of the ``SUMS`` over some ledgers."""
    parts = []
    for path in _files_in(outputs):
        with np.load(path) as arrays:
            parts.append(arrays[name])
    return np.asarray(np.sum(parts, axis=0))


def parts_of(batch: Batch) -> range:
    """Return the first row of each part of a batch that ``gather_ledger`` takes as one task.

    Recent policies cost more to project, so whole batches would load the workers unevenly.
    """
    return range(0, len(batch.read()), _ROWS)


def variants_of_part(setup: Setup, batch: Batch, first: int) -> Iterable[Variant]:
    """Return the variants in the part of a batch that starts at row ``first``."""
    return variants_in(setup, batch.read().slice(first, _ROWS), batch.cohort.fund)


def gather_ledger(folder: Path, setup: Setup, plan: FundPlan, batch: Batch, first: int) -> None:
    """Write a ledger for each variant in the part of a batch that starts at row ``first``."""
    cohort, fund, design = batch.cohort, plan.fund(setup), plan.design(setup)
    scenarios = scenarios_of(*plan.market(setup)) if design.share else None
    for number, variant in enumerate(variants_of_part(setup, batch, first)):
        for band, policies in bands_of(setup, variant):
            with blamed_on(setup, f"products.{cohort.product}"):
                inputs = cohort_inputs_of(
                    variant.model, policies, fund, design, scenarios=scenarios
                )
            _save(folder / f"{number:05}-{rate_name(inputs.technical_rate)}{band}.npz", inputs)


def _save(path: Path, ledger: CohortInputs) -> None:
    arrays = {name: getattr(ledger, name) for name in _OWN}
    if ledger.pooled is not None:
        arrays["pooled"] = ledger.pooled
    if ledger.units:
        arrays |= {f"units.{k}": v for k, v in vars(UnitTables.joined(ledger.units)).items()}
    for k, floored in enumerate(ledger.floored):
        arrays |= {f"floored.{k}.{name}": table for name, table in vars(floored).items()}
    for k, counts in enumerate(ledger.holder_counts):
        arrays |= {f"holders.{k}.{name}": own for name, own in vars(counts.holders).items()}
        arrays |= {f"counts.{k}.lives": counts.lives, f"counts.{k}.lags": counts.lags}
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
            holder_counts=tuple(
                HolderCounts(Holders(**tables(f"holders.{k}.")), **tables(f"counts.{k}."))
                for k in range(sum(name.endswith(".lags") for name in arrays))
            ),
            floored=tuple(FlooredUnits(**tables(f"floored.{k}.")) for k in range(parts)),
            projected=(np.load(sums, "r")[..., first:],) if sums.exists() else (),
        )


def projection_of(setup: Setup, gathered: Gathered, first: int = 0) -> FundProjection:
    """Read a fund's ledgers and assemble its tables, with its scenario ``first`` as number 0."""
    plan, fund = gathered.plan, gathered.fund(setup)
    groups = [own for outputs in gathered.ledgers for own in by_technical_rate(outputs).values()]
    size = sum(path.stat().st_size for own in groups for path in own)
    if callable(fund.dividends) and size > _MOST_BYTES:
        raise ModelError(
            f"an installed dividend rule follows each policy, which takes {size / 1e9:.1f} GB for "
            "this fund; take fewer steps or policies, or a built-in rule"
        )
    ledgers = [CohortInputs.total([_read_ledger(path, first) for path in own]) for own in groups]
    curve = model_of(*plan.market(setup)).market.interest
    return FundProjection(fund, ledgers, plan.design(setup), curve)


def project_block(folder: Path, setup: Setup, gathered: Gathered, first: int, last: int) -> None:
    """Project a fund for the scenarios from ``first`` up to, but not including, ``last``.

    The first block also has the certainty-equivalent scenario. Each array of the outcomes is
    written to a file of its own, for ``read_outcomes``.
    """
    plan, numbers = gathered.plan, range(first, last)
    scenarios = scenarios_of(*plan.market(setup), numbers)
    if scenario_settings(setup).external:
        numbers = range(len(numbers))
    sizes = [len(by_technical_rate(outputs)) for outputs in gathered.ledgers]
    width = _NARROW if sum(sizes) > _MANY_PARTS else len(numbers)
    with blamed_on(setup, f"funds.{plan.name}"):
        projection = projection_of(setup, gathered, first - numbers.start)
        slices = (numbers[k : k + width] for k in range(0, len(numbers), width))
        parts = [merged(projection.run(scenarios, own), sizes) for own in slices]
        found = {"": ScenarioOutcomes.joined(parts)}
        found |= {} if first else {_CERTAIN: merged(projection.certain(), sizes)}
    for prefix, outcomes in found.items():
        for name, values in vars(outcomes).items():
            np.save(folder / f"{prefix}{name}.npy", values)


def read_outcomes(output: Output, *, certain: bool = False) -> ScenarioOutcomes:
    """Open the outcomes of ``project_block``, memory-mapped as all blocks together can be large.

    With ``certain`` they are those of the certainty-equivalent scenario.
    """
    names = (f"{_CERTAIN * certain}{field.name}.npy" for field in fields(ScenarioOutcomes))
    return ScenarioOutcomes(*(np.load(output.folder / name, "r") for name in names))
