"""The stochastic surplus of the life histories that ``[analysis]`` names."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ultimo.engine.analysis.life_histories import History, life_surplus
from ultimo.engine.products.policies import Policies
from ultimo.schemas.results.analysis import LIFE_SURPLUS
from ultimo.tasks.analysis.bases import plan_of, settings_of
from ultimo.tasks.analysis.values import surplus_rows
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import policies_of
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.runtime.task_io import Batch, Setup, write_result


@dataclass(frozen=True)
class Lives:
    """Life histories, each with the policy that lives it.

    ``labels`` has the policy_id, the history's name and its first row in the file.
    """

    labels: pl.DataFrame
    policies: Policies
    histories: list[History]


def lives_in(variant: Variant) -> Lives | None:
    """Return the life histories given for a variant's policies, or None if there are none."""
    setup = variant.setup
    if (source := settings_of(setup).histories) is None:
        return None
    transitions = setup.table(source).sort("time")
    lives = transitions.group_by("policy_id", "history").agg(
        pl.min("row"), times=pl.col("time").drop_nulls(), states=pl.col("state").drop_nulls()
    )
    frame = lives.join(variant.rows, on="policy_id").sort("row")
    if frame.is_empty():
        return None
    histories: list[History] = [
        [(duration + time, state) for time, state in zip(times, states, strict=True)]
        for duration, times, states in frame.select("duration", "times", "states").iter_rows()
    ]
    labels = frame.select("policy_id", "history", "row")
    return Lives(labels, policies_of(setup, variant.cohort, frame), histories)


def follow_lives(folder: Path, setup: Setup, batch: Batch) -> None:
    """Write the surplus by source along each life history that is given for a batch's policies.

    All the policies of a row's ``count`` are taken to have that history.
    """
    for variant in variants_of(setup, batch):
        if lives := lives_in(variant):
            _write_surplus(folder, variant, lives)


def _write_surplus(folder: Path, variant: Variant, lives: Lives) -> None:
    setup = variant.setup
    plan, parts = plan_of(setup, variant.cohort), []
    for name, method in settings_of(setup).valuations.items():
        if not method.surplus:
            continue
        with blamed_on(setup, "analysis.histories"):
            found = life_surplus(plan.bases, plan.valuations[name], lives.policies, lives.histories)
        for k, surplus in enumerate(found):
            rows = surplus_rows(surplus).with_columns(
                pl.col("present_value", "amount") * lives.policies.count[k], valuation=pl.lit(name)
            )
            parts.append(
                lives.labels[k].drop("row").join(rows, how="cross", maintain_order="right")
            )
    write_result(folder, LIFE_SURPLUS, pl.concat(parts))
