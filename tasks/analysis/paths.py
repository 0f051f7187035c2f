"""Writing the values, asset shares and paid-up terms of chosen policies by duration."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.analysis.paths import paths_of
from ultimo.schemas.results.analysis import POLICY_PATHS, VALUATION_PATHS
from ultimo.tasks.analysis.bases import plan_of, settings_of
from ultimo.tasks.analysis.values import totals_of, write_figures
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.runtime.task_io import Batch, Output, Setup, write_warnings


def follow_paths(folder: Path, setup: Setup, batch: Batch) -> None:
    """Write the paths of those of a batch's policies that ``paths_for`` chooses."""
    wanted = settings_of(setup).paths_for
    for variant in variants_of(setup, batch):
        ids = variant.rows["policy_id"]
        is_chosen = (
            np.ones(len(ids), bool) if wanted == "all" else ids.is_in(list(wanted)).to_numpy()
        )
        if is_chosen.any():
            _write_paths(folder, variant, np.flatnonzero(is_chosen))


def _write_paths(folder: Path, variant: Variant, chosen: np.ndarray) -> None:
    """Write the paths of the policies at some positions in a variant, in the variant's order."""
    setup, policies = variant.setup, variant.policies.take(chosen)
    plan, with_past = plan_of(setup, variant.cohort), settings_of(setup).asset_shares
    with blamed_on(setup, "analysis.paths_for"):
        parts = list(paths_of(plan.bases, plan.valuations, policies, with_past=with_past))
    rows = np.concatenate([part.rows for part in parts])
    order = np.argsort(rows, kind="stable")
    rows = rows[order]

    def joined(tables: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        absent = [np.full(len(part.rows), np.nan) for part in parts]
        return {
            name: np.concatenate([t.get(name, a) for t, a in zip(tables, absent, strict=True)])[
                order
            ]
            for name in dict.fromkeys(name for table in tables for name in table)
        }

    terms, count = joined([part.terms for part in parts]), policies.count[rows]
    labels = variant.rows[chosen[rows]].select(
        "policy_id",
        cohort=pl.lit(variant.cohort.name),
        **{name: pl.Series(terms.pop(name).round(9) + 0.0) for name in ("duration", "time")},
    )
    factor = terms["paid_up_factor"]
    terms["paid_up_benefit"] = factor * policies.amounts["benefit"][rows]
    write_figures(
        folder, POLICY_PATHS, labels, {**totals_of(terms, count), "paid_up_factor": factor}
    )
    for name in plan.valuations:
        figures = totals_of(joined([part.values[name] for part in parts]), count)
        write_figures(folder, VALUATION_PATHS, labels.with_columns(valuation=pl.lit(name)), figures)


def warn_of_absent_paths(folder: Path, setup: Setup, batches: Sequence[Output]) -> None:
    """Warn of each chosen policy that is not in the book, which it may have left since."""
    name, wanted = POLICY_PATHS.name, settings_of(setup).paths_for
    if wanted != "all":
        found = {id_ for b in batches if name in b.tables for id_ in b.table(name)["policy_id"]}
        absent = (policy for policy in wanted if policy not in found)
        write_warnings(
            folder, [("analysis.paths_for", f"the book has no policy '{p}'") for p in absent]
        )
