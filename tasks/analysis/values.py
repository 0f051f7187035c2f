"""Analysing a batch's policies by each valuation method, and adding up a cohort's surplus."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.frames import read_frame, write_frame
from ultimo.engine.analysis.portfolio import Columns, analyse_policies
from ultimo.engine.analysis.surplus import Surplus, surplus_of
from ultimo.engine.analysis.surplus_sources import in_order
from ultimo.engine.numerics.arrays import Floats
from ultimo.schemas.results.analysis import (
    MODELLED_SURPLUS,
    POLICY_TERMS,
    VALUATION_TOTALS,
    VALUATION_VALUES,
)
from ultimo.schemas.tables import TableSchema
from ultimo.tasks.analysis.alterations import write_alterations
from ultimo.tasks.analysis.bases import plan_of, settings_of
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.runtime.task_io import (
    Batch,
    Cohort,
    Output,
    Setup,
    write_check,
    write_result,
    write_warnings,
)

UNEXPLAINED = 1e-5
"""The largest share of a cohort's values and sources that integration may leave unexplained."""

_SOURCES = "sources.arrow"


def analyse_batch(folder: Path, setup: Setup, batch: Batch) -> None:
    """Write the figures of each policy, and leave the batch's sources for ``gather_surplus``."""
    parts = [rows for own in variants_of(setup, batch) for rows in _analyse_variant(folder, own)]
    if parts:
        write_frame(folder / _SOURCES, pl.concat(parts))


def _analyse_variant(folder: Path, variant: Variant) -> list[pl.DataFrame]:
    """Write the figures of a variant's policies, and return its surplus by valuation."""
    setup, cohort, frame, policies = variant.setup, variant.cohort, variant.rows, variant.policies
    chosen, plan = settings_of(setup), plan_of(setup, cohort)
    with_past = chosen.asset_shares and not variant.product.account
    analysed = [name for name, method in chosen.valuations.items() if method.surplus]
    with blamed_on(setup, f"products.{cohort.product}"):
        found = analyse_policies(
            plan.bases,
            plan.valuations,
            policies,
            with_surplus=analysed,
            with_past=with_past,
        )
    labels, count = frame.select("policy_id", **cohort.columns), policies.count
    factor = found.terms["paid_up_factor"]
    terms = {**found.terms, "paid_up_benefit": factor * policies.amounts["benefit"]}
    write_figures(
        folder, POLICY_TERMS, labels, {**totals_of(terms, count), "paid_up_factor": factor}
    )
    for name, figures in found.values.items():
        floor = {"floor_adjustment": np.maximum(-figures["value"], 0.0)} if chosen.floor else {}
        named = labels.with_columns(valuation=pl.lit(name))
        write_figures(folder, VALUATION_VALUES, named, totals_of({**figures, **floor}, count))
    parts = []
    for name, sources in found.surplus.items():
        outset = float((found.values[name]["surplus_at_outset"] * count).sum())
        rows = surplus_rows(surplus_of(plan.bases, outset, sources))
        parts.append(rows.with_columns(valuation=pl.lit(name)))
    write_alterations(folder, variant, found.terms)
    if with_past:
        paying = policies.free_policy_factor >= 1
        unknown = np.isnan(terms["asset_share"] + terms["retrospective_value"]) & paying
        issued = policies.year - policies.duration
        notes = {
            "have no asset share or retrospective value: their past has no rates or survivors": (
                unknown
            ),
            "were issued before the first year of analysis.returns, whose return is used then": (
                issued < min(chosen.returns, default=0) - 1e-9
            ),
        }
        warnings = [
            (cohort.name, f"{r.sum():,} policies {note}") for note, r in notes.items() if r.any()
        ]
        write_warnings(folder, warnings)
    return parts


def totals_of(figures: Mapping[str, Floats], count: Floats) -> Columns:
    """Return figures for one policy as those for ``count`` policies."""
    return {name: values * count + 0.0 for name, values in figures.items()}


def write_figures(
    folder: Path, schema: TableSchema, labels: pl.DataFrame, figures: Columns
) -> None:
    """Write figures as a result table, with empty cells for NaN and for absent columns."""
    absent = {name: None for name in schema.dtypes if name not in (*figures, *labels.columns)}
    known = {name: pl.Series(values, nan_to_null=True) for name, values in figures.items()}
    write_result(folder, schema, labels.with_columns(**known, **absent))


def surplus_rows(surplus: Surplus) -> pl.DataFrame:
    """Return a surplus as rows: one for the outset, and one for each source and period."""
    names, periods = list(surplus.sources), len(surplus.time)
    return pl.DataFrame(
        {
            "time": np.r_[0.0, np.tile(surplus.time, len(names))],
            "source": ["outset", *(name for name in names for _ in range(periods))],
            "present_value": np.concatenate([[surplus.outset], *surplus.sources.values()]),
            "amount": np.concatenate([[surplus.outset], *surplus.undiscounted.values()]),
        }
    )


def gather_surplus(folder: Path, cohort: Cohort, batches: Sequence[Output]) -> None:
    """Add up a cohort's batches, and check that the sources explain the surplus."""
    values = pl.concat(batch.table(VALUATION_VALUES.name) for batch in batches)
    paths = [batch.folder / _SOURCES for batch in batches]
    sources = [read_frame(path) for path in paths if path.exists()]
    for (name,), own in values.partition_by("valuation", as_dict=True).items():
        columns = ("value", "floor_adjustment", "surplus_at_outset", "future_surplus")
        totals = {column: own[column].to_numpy().sum(keepdims=True) for column in columns}
        totals["loss_sd"] = np.sqrt(own["loss_variance"].to_numpy().sum(keepdims=True))
        totals["total_surplus"] = totals["surplus_at_outset"] + totals["future_surplus"]
        labels = {"valuation": pl.lit(name), **cohort.columns}
        write_figures(folder, VALUATION_TOTALS, own[:1].select(**labels), totals)
        if own["future_surplus"].has_nulls():
            continue
        rows = pl.concat(sources).filter(valuation=name)
        order = {source: k for k, source in enumerate(in_order(rows["source"].unique()))}
        rows = rows.group_by("time", "source").agg(pl.sum("present_value", "amount"))
        rows = rows.sort("time", pl.col("source").replace_strict(order))
        write_result(folder, MODELLED_SURPLUS, rows.with_columns(**labels))
        amounts = np.abs(rows["present_value"].to_numpy())
        size = amounts.sum() + np.abs(own.select("value", "valuation_premium").to_numpy()).sum()
        left = amounts[(rows["source"] == "unexplained").to_numpy()].sum() / (size or 1.0)
        write_check(folder, f"sources explain the surplus ({name})", cohort.name, left, UNEXPLAINED)
