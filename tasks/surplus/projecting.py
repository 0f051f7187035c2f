"""Projecting a batch's policies on one block of interest paths, and adding up the batches."""

import hashlib
import operator
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import reduce
from pathlib import Path
from typing import TypeVar

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.surplus.balance_sheet import BalanceSheet
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments
from ultimo.engine.surplus.exit_distribution import ExitDistribution
from ultimo.engine.surplus.paths import InterestPaths, SurplusPaths, interest_paths
from ultimo.engine.surplus.pool_errors import PoolSpread
from ultimo.engine.surplus.projection import project
from ultimo.engine.surplus.simulated_lives import Histories, LifeSampling
from ultimo.schemas.settings.surplus import SurplusSettings
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.variants import variants_of
from ultimo.tasks.runtime.task_io import Batch, Output, Setup, write_check
from ultimo.tasks.surplus.plan import Plan, opening_assets, settings_of

_T = TypeVar("_T", CashFlowMoments, ExitDistribution, SurplusPaths)

ProjectedBatches = Sequence[Sequence[Output]]
"""The outputs of ``follow_batch``, by batch and block of paths."""


def follow_batch(folder: Path, setup: Setup, plan: Plan, batch: Batch, block: int) -> None:
    """Project a batch, and write its surplus on one block of paths if the plan has any.

    Block 0 also writes the exact means and covariances of the cash flows. To find a premium
    loading, the paths are projected a second time with a premium loading of 100%.
    """
    own, interest_moments, cohort = settings_of(setup), plan.interest_moments, batch.cohort
    variants, counted = variants_of(setup, batch), own.has_margin
    name = int.from_bytes(hashlib.sha256(batch.name.encode()).digest()[:8])

    def sampling(number: int) -> LifeSampling | None:
        """Each variant's lives come from a random stream of their own."""
        key = (own.seed, block, name, *([number] if number else []))
        is_drawn = plan.blocks and not own.limiting
        return LifeSampling(plan.blocks[block], key, counted) if is_drawn else None

    forces = (
        interest_paths(interest_moments, own.seed, block, plan.blocks[block])
        if plan.blocks
        else None
    )
    for premium_loading, file in ((0.0, "paths"), (1.0, "loaded"))[: 1 + own.find_loading]:
        cash, paths, drifts = CashFlowMoments.nothing(interest_moments), None, []
        for number, variant in enumerate(variants):
            with blamed_on(setup, f"products.{cohort.product}"):
                projection = project(
                    interest_moments,
                    variant.model,
                    variant.policies,
                    sampling(number),
                    premium_loading,
                )
            if forces is not None:
                lives = projection.histories or Histories.expected(
                    interest_moments, projection.cash, counted
                )
                more = SurplusPaths.of(interest_moments, forces, lives)
                paths = more if paths is None else paths + more
            cash += projection.cash
            drifts += [projection.histories.drift] if projection.histories else []
        if paths is not None:
            _save(folder, file, paths)
        if premium_loading or block:
            continue
        _save(folder, "cash", cash.limiting() if own.limiting else cash)
        if projection.exits and len(variants) == 1 and not own.limiting:
            _save(folder, "exits", projection.exits)
        if drifts:
            # The variants' errors are independent, so their scaled sum is in standard errors too.
            check = "simulated lives have the exact mean (standard errors)"
            write_check(folder, check, batch.name, sum(drifts) / len(drifts) ** 0.5, 5.0)


def _save(
    folder: Path, name: str, value: CashFlowMoments | ExitDistribution | SurplusPaths
) -> None:
    arrays = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, SurplusPaths):
        arrays |= arrays.pop("pools")._asdict()
    np.savez(folder / f"{name}.npz", **arrays)


def _load(output: Output, name: str, kind: type[_T]) -> _T:
    with np.load(output.folder / f"{name}.npz") as arrays:
        found = {key: value if value.ndim else value.item() for key, value in arrays.items()}
    if kind is SurplusPaths:
        found["pools"] = PoolSpread(*map(found.pop, PoolSpread._fields))
    return kind(**found)


def cash_in(outputs: ProjectedBatches) -> CashFlowMoments:
    """Add up the statistical moments of the cash flows of some projected batches."""
    return reduce(operator.add, (_load(blocks[0], "cash", CashFlowMoments) for blocks in outputs))


def exits_in(outputs: ProjectedBatches) -> ExitDistribution | None:
    """Return the distribution of exits, which only a single batch of identical policies has."""
    is_known = len(outputs) == 1 and (outputs[0][0].folder / "exits.npz").exists()
    return _load(outputs[0][0], "exits", ExitDistribution) if is_known else None


def paths_in(outputs: ProjectedBatches, loaded: bool = False) -> SurplusPaths:
    """Add up some batches' simulated surplus, with a premium loading of 100% if ``loaded``."""
    name = "loaded" if loaded else "paths"
    batches = (
        SurplusPaths.joined([_load(block, name, SurplusPaths) for block in blocks])
        for blocks in outputs
    )
    return reduce(operator.add, batches)


def assets_of(
    setup: Setup, plan: Plan, cohorts: Mapping[str, ProjectedBatches]
) -> dict[str, float]:
    """Return the opening assets of each cohort and of the book, from their projected batches."""
    own, cash = settings_of(setup), {name: cash_in(outputs) for name, outputs in cohorts.items()}
    multiple: float | tuple[float, ...] = own.reserve_sd_multiple
    if own.reserve_percentile and own.opening_assets == "reserve":
        book = [batch for outputs in cohorts.values() for batch in outputs]
        multiple = tuple(percentile_multiples(own, plan, book)[0].tolist())
    return opening_assets(setup, plan, cash, multiple)


def forces_of(own: SurplusSettings, plan: Plan) -> InterestPaths:
    """Return all the plan's paths of interest, up to its horizon."""
    blocks = (interest_paths(plan.interest_moments, own.seed, *b) for b in enumerate(plan.blocks))
    return InterestPaths.joined(blocks, plan.horizon)


def percentile_multiples(own: SurplusSettings, plan: Plan, outputs: ProjectedBatches) -> Floats:
    """Return the margins of some batches' percentile reserve, as ``Margin.for_percentile`` does."""
    assert own.reserve_percentile
    balance, forces = BalanceSheet(plan.interest_moments, cash_in(outputs)), forces_of(own, plan)
    return balance.percentile_multiples(own.reserve_percentile, forces, paths_in(outputs))
