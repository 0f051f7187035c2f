"""Following a batch's policies on one block of paths, and adding up what batches leave."""

import hashlib
import operator
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import reduce
from pathlib import Path
from typing import TypeVar

import numpy as np

from ultimo.engine.surplus.cash_flow_moments import Cash
from ultimo.engine.surplus.exit_distribution import Fates
from ultimo.engine.surplus.projection import Draw, project
from ultimo.engine.surplus.simulation import Paths, interest_paths
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of, policies_of
from ultimo.tasks.runtime.task_io import Batch, Output, Setup, write_check
from ultimo.tasks.surplus.plan import Plan, opening_assets, settings_of

_T = TypeVar("_T", Cash, Fates, Paths)

Followed = Sequence[Sequence[Output]]
"""The outputs of ``follow_batch``, by batch and block of paths."""


def follow_batch(folder: Path, setup: Setup, plan: Plan, batch: Batch, block: int) -> None:
    """Leave the batch's exact cash flows and its surplus on the block's paths, if there are any."""
    own, outlook, cohort = settings_of(setup), plan.outlook, batch.cohort
    model, policies = model_of(setup, cohort), policies_of(setup, cohort, batch.read())
    draw = None
    if plan.blocks and not own.limiting:
        name = int.from_bytes(hashlib.sha256(batch.name.encode()).digest()[:8])
        draw = Draw(plan.blocks[block], (own.seed, block, name))
    forces = interest_paths(outlook, own.seed, block, plan.blocks[block]) if plan.blocks else None
    for loading, file in ((0.0, "paths"), (1.0, "loaded"))[: 1 + own.find_loading]:
        with blamed_on(setup, f"products.{cohort.product}"):
            seen = project(outlook, model, policies, draw, loading)
        if forces is not None:
            _save(folder, file, Paths.of(outlook, forces, seen.histories or seen.cash))
        if loading or block:
            continue
        _save(folder, "cash", seen.cash.limiting() if own.limiting else seen.cash)
        if seen.fates and not own.limiting:
            _save(folder, "fates", seen.fates)
        if seen.histories:
            check = "simulated lives have the exact mean (standard errors)"
            write_check(folder, check, batch.name, seen.histories.drift, 5.0)


def _save(folder: Path, name: str, value: Cash | Fates | Paths) -> None:
    np.savez(folder / f"{name}.npz", **{f.name: getattr(value, f.name) for f in fields(value)})


def _load(output: Output, name: str, kind: type[_T]) -> _T:
    with np.load(output.folder / f"{name}.npz") as arrays:
        return kind(**{key: value if value.ndim else value.item() for key, value in arrays.items()})


def cash_in(followed: Followed) -> Cash:
    return reduce(operator.add, (_load(blocks[0], "cash", Cash) for blocks in followed))


def fates_in(followed: Followed) -> Fates | None:
    is_known = len(followed) == 1 and (followed[0][0].folder / "fates.npz").exists()
    return _load(followed[0][0], "fates", Fates) if is_known else None


def paths_in(followed: Followed, loaded: bool = False) -> Paths:
    name = "loaded" if loaded else "paths"
    batches = (Paths.joined([_load(block, name, Paths) for block in blocks]) for blocks in followed)
    return reduce(operator.add, batches)


def assets_of(setup: Setup, plan: Plan, cohorts: Mapping[str, Followed]) -> dict[str, float]:
    """The opening assets of each cohort, and of the book."""
    return opening_assets(setup, plan, {name: cash_in(own) for name, own in cohorts.items()})
