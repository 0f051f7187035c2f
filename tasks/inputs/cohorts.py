"""Dividing the portfolio into cohorts, and large cohorts into batches.

A cohort is a name in the results: a fund, a product and, if rates depend on it, a sex. A batch is
the unit of work.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.data.frames import folded, write_frame
from ultimo.data.threads import side_by_side
from ultimo.schemas.faults import InputError, fault, nearest, refuse
from ultimo.tasks.builders.policies import DAYS_A_YEAR, with_clocks
from ultimo.tasks.builders.premiums import instalments_a_year, with_instalments, with_table_premiums
from ultimo.tasks.builders.variants import Variant, by_variant, variants_in
from ultimo.tasks.inputs.policy_warnings import Doubt, as_warnings, doubts_about
from ultimo.tasks.inputs.reconciliation import SET_ASIDE
from ultimo.tasks.inputs.set_aside import rows_set_aside, valid_policies
from ultimo.tasks.runtime.request import Selection
from ultimo.tasks.runtime.task_io import Batch, Cohort, Output, Setup, Stored, write_warnings

BATCH_SIZE = 50_000
"""The most policies in a task. It is fixed, so that sums run in one order on any machine."""

ORDER = "order.arrow"
"""The portfolio's row number of each policy, batch after batch."""

_PREMIUM_FILE_PREFIX = "premiums-"
"""Precedes a batch's file name in the name of the file that has its premiums from a table."""

_AS_GIVEN = ("birth_date", "issue_date", "issue_age", "duration_months")
"""Batches have ``age``, ``exact_age`` and ``duration`` in place of these."""


def _days(years: pl.Expr) -> pl.Expr:
    return (years * DAYS_A_YEAR).round().cast(pl.Int64)


# The sort key packs term, duration and age, each in days, into one integer, which sorts several
# times as fast as three columns. A whole-life policy has no term, so minus its age stands in.
_TERM = _days(pl.col("term_years").fill_null(-pl.col("age").floor()))
_MODEL_POINT_ORDER = (_TERM * 2**18 + _days(pl.col("duration"))) * 2**16 + _days(pl.col("age"))


def cut_cohorts(
    folder: Path, setup: Setup, inputs: Output, selection: Selection | None = None
) -> None:
    """Write the valid, selected policies as batches, for ``batches_in`` to list.

    Within a cohort, policies are sorted by variant, term, duration and age. Those of one schedule
    or model point thus come together, and are solved once. Premiums from instalments and premium
    tables are filled in here.
    """
    frame = folded(valid_policies(inputs.folder).collect())
    frame = with_clocks(frame, setup.settings, setup.date).rechunk()
    aside = rows_set_aside(inputs.folder)
    if selection:
        chosen = _chosen(frame, selection)
        aside = pl.concat([aside, frame.filter(~chosen).select("row")], how="vertical_relaxed")
        frame = frame.filter(chosen)
    write_frame(folder / SET_ASIDE, aside)
    variants, numbers = variants_in(setup, frame), np.zeros(len(frame), dtype=np.int64)
    for number, variant in enumerate(variants):
        numbers[variant.places] = number
    sex = pl.Series([variant.cohort.sex for variant in variants], dtype=pl.String).gather(numbers)
    groups = frame.select(
        "fund", "product", sex=sex, variant=pl.Series(numbers), order=_MODEL_POINT_ORDER
    ).with_row_index()
    frame = frame.drop(set(_AS_GIVEN) - set(setup.settings.portfolio.dimensions))
    batches: list[tuple[Cohort, int, str]] = []
    members: list[pl.Series] = []
    for key, group in sorted(groups.partition_by("fund", "product", "sex", as_dict=True).items()):
        ranked = group.select("index", "variant")[group["order"].arg_sort()]
        rows = ranked.sort("variant", maintain_order=True)["index"]
        batch_count = math.ceil(len(rows) / BATCH_SIZE)
        size = math.ceil(len(rows) / batch_count)  # so that the batches are about equal
        for part, start in enumerate(range(0, len(rows), size)):
            batches.append((Cohort(*key), part, f"batch-{len(batches)}.arrow"))
            members.append(rows.slice(start, size))

    def write(number: int) -> tuple[pl.DataFrame, bool, list[Doubt]]:
        cohort, _, name = batches[number]
        policies = frame[members[number]]
        own = variants_in(setup, policies, cohort.fund)
        policies = _completed(policies, own)
        write_frame(folder / name, policies.drop("row"), fold=True)
        premiums = policies.select("premium")
        if any(variant.settings.premium_table for variant in own):
            premiums = pl.concat(
                with_table_premiums(v.setup, cohort.product, v.part_of(policies)).select("premium")
                for v in own
            )
        if premiums["premium"].null_count() < policies["premium"].null_count():
            write_frame(folder / (_PREMIUM_FILE_PREFIX + name), premiums)
        doubts = list(doubts_about(cohort.product, own, policies))
        return policies.select("row"), premiums["premium"].has_nulls(), doubts

    order, unpriced, doubts = zip(*side_by_side(write, range(len(batches))), strict=True)
    write_frame(folder / ORDER, pl.concat(order))
    if warnings := as_warnings(doubt for own in doubts for doubt in own):
        write_warnings(folder, warnings)
    listed = [[*astuple(c), *rest, u] for (c, *rest), u in zip(batches, unpriced, strict=True)]
    (folder / "batches.json").write_text(json.dumps(listed), encoding="utf-8")


def _completed(policies: pl.DataFrame, variants: Sequence[Variant]) -> pl.DataFrame:
    """Fill in each empty state with its product's first, and premiums from their instalments."""
    first = by_variant(variants, lambda own: own.product.states[0])
    instalments = by_variant(variants, lambda own: instalments_a_year(own.product))
    return with_instalments(policies.with_columns(pl.col("state").fill_null(first)), instalments)


def _chosen(frame: pl.DataFrame, selection: Selection) -> pl.Expr:
    """Return the filter for the selected funds and products, refusing any without policies."""
    wanted = {"fund": selection.funds, "product": selection.products}
    known = {column: frame[column].unique().to_list() for column in wanted}
    refuse(
        fault(f"{column}s", f"has no policies; {nearest(name, known[column])}", value=name)
        for column, names in wanted.items()
        for name in names
        if name not in known[column]
    )
    chosen = pl.all_horizontal(pl.col(c).is_in(list(names)) for c, names in wanted.items() if names)
    if not frame.select(chosen.any()).item():
        raise InputError(fault("products", "none of them has policies in the chosen funds"))
    return chosen


def batches_in(cohorts: Output) -> list[Batch]:
    """List the batches in the output of ``cut_cohorts``."""
    listed = json.loads((cohorts.folder / "batches.json").read_bytes())

    def from_table(batch_file: str) -> Stored | None:
        name = _PREMIUM_FILE_PREFIX + batch_file
        return cohorts.stored(name) if name in cohorts.hashes else None

    return [
        Batch(Cohort(*key), part, cohorts.stored(name), lacks_premiums, from_table(name))
        for *key, part, name, lacks_premiums in listed
    ]
