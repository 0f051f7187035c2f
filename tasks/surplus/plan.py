"""Planning the surplus stage: its model of interest, horizon, paths and opening assets."""

import json
import operator
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, reduce
from pathlib import Path

import numpy as np

from ultimo.engine import AutoRegressive
from ultimo.engine.surplus.balance_sheet import BalanceSheet
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments
from ultimo.engine.surplus.interest_models import FittedInterest
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.paths import path_blocks
from ultimo.engine.surplus.projection import project, remaining_term
from ultimo.schemas.faults import fault, nearest, refuse
from ultimo.schemas.results.reserves import BOOK as BOOK  # flows may not import schemas
from ultimo.schemas.settings.surplus import SurplusSettings
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.variants import variants_of
from ultimo.tasks.runtime.task_io import Batch, Output, Setup
from ultimo.tasks.surplus.interest import interest_from, interest_of

_FEWEST_PATHS, _MOST_PATHS = 10_000, 640_000
_PATHS_BESIDE_RECURSION = 100_000
_PATH_YEARS, _POLICY_PATHS = 10_000_000, 20_000_000
_MOST_PATH_YEARS = 50_000_000  # about 4 GB


def settings_of(setup: Setup) -> SurplusSettings:
    """Return the section ``[surplus]``, or the defaults if the file has none."""
    return setup.settings.surplus or SurplusSettings()


@dataclass(frozen=True)
class Plan:
    """What all tasks of the surplus stage share.

    ``term`` is the last year of any contract and ``horizon`` the last year reported. ``given`` has
    the forces of interest that results are conditioned on. ``blocks`` has the number of simulated
    paths in each block, and is empty if only means and variances are wanted.
    """

    interest: AutoRegressive | FittedInterest
    term: int
    horizon: int
    given: tuple[float, ...]
    blocks: tuple[int, ...] = ()

    @property
    def interest_moments(self) -> InterestMoments:
        """The statistical moments of the interest process over the projection, cached."""
        return _interest_moments(self.interest, self.horizon, self.term, self.given)


_interest_moments = lru_cache(maxsize=2)(InterestMoments)


def checked_plan(setup: Setup, batches: Sequence[Batch]) -> Plan:
    """Return the plan without its blocks of paths, raising ``InputError`` for faulty settings."""
    own, remaining = settings_of(setup), 0.0
    names = {batch.cohort.name for batch in batches}
    for variant in (variant for batch in batches for variant in variants_of(setup, batch)):
        remaining = max(remaining, remaining_term(variant.model, variant.policies))
    faults = []
    if isinstance(own.opening_assets, dict):
        key = "surplus.opening_assets"
        for name in sorted(set(own.opening_assets) - names):
            faults.append(fault(setup.file, f"is not a cohort; {nearest(name, names)}", key, name))
        for name in sorted(names - set(own.opening_assets)):
            faults.append(fault(setup.file, f"has no amount for the cohort '{name}'", key))
    refuse(faults)
    with blamed_on(setup, "surplus.interest"):
        interest = interest_of(setup, batches)
        interest_moments = InterestMoments.until(interest, remaining, own.horizon, own.given_force)
    horizon = interest_moments.horizon
    if own.paths and own.paths * horizon > _MOST_PATH_YEARS:
        most = _MOST_PATH_YEARS // horizon
        rule = f"over {horizon} years at most {most:,} fit in memory: lower it or the horizon"
        refuse([fault(setup.file, rule, "surplus.paths", own.paths)])
    return Plan(interest, interest_moments.term, horizon, interest_moments.given)


def make_plan(folder: Path, setup: Setup, batches: Sequence[Batch]) -> None:
    """Write the plan, with its blocks of paths, for ``plan_in`` to read.

    Unless the settings give their number, a small book gets many paths and any book at least
    10,000.
    """
    own, plan = settings_of(setup), checked_plan(setup, batches)
    paths = own.paths or _default_paths(setup, plan, batches)
    blocks = () if own.method == "moments" else tuple(path_blocks(plan.interest_moments, paths))
    (folder / "plan.json").write_text(json.dumps(asdict(replace(plan, blocks=blocks))), "utf-8")


def _default_paths(setup: Setup, plan: Plan, batches: Sequence[Batch]) -> int:
    own = settings_of(setup)
    rows = sum(len(batch.read()) for batch in batches)
    # The square keeps the most paths for a single cohort, and a book of several quick.
    years = plan.term * len({batch.cohort for batch in batches}) ** 2
    paths = min(_MOST_PATHS, _PATH_YEARS // years, _POLICY_PATHS // (1 if own.limiting else rows))
    is_recursive = own.limiting
    if rows == 1 and not own.limiting:
        (variant,) = variants_of(setup, batches[0])
        projection = project(plan.interest_moments, variant.model, variant.policies)
        is_recursive = bool(
            BalanceSheet(plan.interest_moments, projection.cash, projection.exits).grid_points
        )
    if is_recursive and own.method == "auto":
        paths = min(paths, _PATHS_BESIDE_RECURSION)
    return max(int(paths) // _FEWEST_PATHS, 1) * _FEWEST_PATHS


def plan_in(output: Output) -> Plan:
    """Read the plan that ``make_plan`` wrote."""
    record = json.loads((output.folder / "plan.json").read_bytes())
    interest, given, blocks = record["interest"], record["given"], record["blocks"]
    return Plan(
        interest_from(interest), record["term"], record["horizon"], tuple(given), tuple(blocks)
    )


def opening_assets(
    setup: Setup,
    plan: Plan,
    cohorts: Mapping[str, CashFlowMoments],
    multiple: float | tuple[float, ...],
) -> dict[str, float]:
    """Return the opening assets of each cohort by name, and of the whole book.

    An amount for the book first covers the cohorts' positive reserves, pro rata. What is left, the
    initial surplus and the book's margin are shared by the size of the cohorts' cash flows.
    ``multiple`` is that margin, as in ``BalanceSheet``.
    """
    own = settings_of(setup)
    reserves = np.array([cash.mean.sum() for cash in cohorts.values()])
    sizes = np.array([cash.turnover for cash in cohorts.values()])
    shares = sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))
    if isinstance(own.opening_assets, dict):
        assets = np.array([own.opening_assets[name] for name in cohorts], dtype=np.float64)
        total = float(assets.sum())
    elif own.opening_assets == "reserve":
        whole = reduce(operator.add, cohorts.values())
        assets = reserves
        total = BalanceSheet(plan.interest_moments, whole, multiple=multiple).opening_reserve
    else:
        total, positive = own.opening_assets, np.maximum(reserves, 0.0)
        assets = positive * np.clip(total / (positive.sum() or 1.0), 0, 1)
    total += own.initial_surplus
    assets = assets + (total - assets.sum()) * shares
    return {**dict(zip(cohorts, assets.tolist(), strict=True)), BOOK: total}
