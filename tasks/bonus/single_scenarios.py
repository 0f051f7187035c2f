"""Publishing a fund's first few scenarios one by one, and its bonus by state in them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.bonus.merging import merged
from ultimo.engine.bonus.outcomes import DECISIONS, QUANTITIES, TEST_TERM, ScenarioOutcomes
from ultimo.engine.bonus.state_paths import (
    STATE_QUANTITIES,
    StatePaths,
    declared_dividends,
    state_paths,
)
from ultimo.engine.interest.curves import Interest
from ultimo.schemas.results.fund import BONUS_SCENARIO_PATHS, BONUS_STATE_PATHS
from ultimo.tasks.bonus.plan import FundPlan
from ultimo.tasks.bonus.projecting import (
    Gathered,
    by_technical_rate,
    projection_of,
    rate_name,
    variants_of_part,
)
from ultimo.tasks.bonus.scenarios import scenario_settings, scenarios_of
from ultimo.tasks.bonus.surrender_bands import bands_of
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.runtime.task_io import Batch, Output, Setup, write_result

_KEYS = ("cohort", "fund", "product", "scenario", "time", "state")


def _shown(setup: Setup, plan: FundPlan) -> int:
    return min(scenario_settings(setup).shown, plan.scenarios)


def write_scenario_paths(
    folder: Path, setup: Setup, plan: FundPlan, first: ScenarioOutcomes, curve: Interest
) -> None:
    """Write the paths of the scenarios to be shown, which are all in the ``first`` block."""
    if not (count := _shown(setup, plan)):
        return
    own = ScenarioOutcomes(*(values[..., :count] for values in vars(first).values()))
    time = np.arange(len(own.assets), dtype=float)[:, None]
    deflator = own.martingales[:, 0] * curve.discount(time)
    paths = {
        "short_rate": own.short_rate,
        "deflator": deflator,
        "bond_price": own.martingales[:, 1] * curve.discount(time + TEST_TERM) / deflator,
        "assets": own.assets,
    }
    totals = merged(own, [len(plan.cohorts)]).cohorts[:, 0]
    for names, values in ((QUANTITIES, totals), (DECISIONS, own.decisions)):
        paths |= dict(zip(names, values.swapaxes(0, 1), strict=False))
    scenario, year = np.indices((count, len(time))).reshape(2, -1)
    frame = pl.DataFrame({"fund": plan.name, "scenario": scenario + 1, "time": year})
    rows = (
        frame.with_columns(quantity=pl.lit(name), value=values.T.ravel())
        for name, values in paths.items()
    )
    write_result(folder, BONUS_SCENARIO_PATHS, pl.concat(rows))


def trace_dividends(folder: Path, setup: Setup, gathered: Gathered) -> None:
    """Write what each cohort gets at each node of the shown scenarios, by its technical rate."""
    plan = gathered.plan
    count = _shown(setup, plan)
    numbers = range(count + count % 2 * plan.antithetic)
    scenarios = scenarios_of(*plan.market(setup), numbers)
    with blamed_on(setup, f"funds.{plan.name}"):
        declared = declared_dividends(projection_of(setup, gathered).inputs, scenarios, numbers)
    names = (
        f"{k}-{rate}" for k, own in enumerate(gathered.ledgers) for rate in by_technical_rate(own)
    )
    for name, values in zip(names, declared, strict=True):
        np.save(folder / f"{name}.npy", values[..., :count])


def follow_states(
    folder: Path, setup: Setup, plan: FundPlan, traced: Output, batch: Batch, first: int
) -> None:
    """Write ``bonus_state_paths`` for the part of a batch that starts at row ``first``."""
    fund, timeline, cohort = plan.fund(setup), plan.design(setup).timeline, batch.cohort
    frames = []
    for variant in variants_of_part(setup, batch, first):
        model = variant.model
        if not any(payment.bonus for payment in model.product.payments):
            continue
        rate = rate_name(timeline.force(model.technical.interest))
        for band, policies in bands_of(setup, variant):
            declared = np.load(traced.folder / f"{plan.cohorts.index(cohort)}-{rate}{band}.npy")
            with blamed_on(setup, f"products.{cohort.product}"):
                paths = state_paths(model, policies, fund, timeline, declared)
            frames.append(_state_rows(paths).with_columns(**cohort.columns))
    if frames:
        write_result(folder, BONUS_STATE_PATHS, _added_up(frames))


def _state_rows(paths: StatePaths) -> pl.DataFrame:
    state, time, scenario = np.indices(paths.values.shape[1:]).reshape(3, -1)
    columns = {"scenario": scenario + 1, "time": time, "state": np.array(paths.states)[state]}
    return pl.DataFrame(
        columns | dict(zip(STATE_QUANTITIES, map(np.ravel, paths.values), strict=True))
    )


def _added_up(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return (
        pl.concat(frames).group_by(_KEYS, maintain_order=True).agg(pl.col(STATE_QUANTITIES).sum())
    )


def sum_states(folder: Path, parts: Sequence[Output]) -> None:
    """Add up the outputs of ``follow_states``."""
    name = BONUS_STATE_PATHS.name
    sums = _added_up([part.table(name) for part in parts if name in part.tables])
    write_result(folder, BONUS_STATE_PATHS, sums.sort(_KEYS[:-1], maintain_order=True))
