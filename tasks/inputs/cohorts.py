"""Dividing the portfolio into cohorts, and large cohorts into batches.

A cohort is a name in the results: a fund, a product and, if rates depend on it, a sex. A batch is
the unit of work.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial
from pathlib import Path

import polars as pl

from ultimo.data.frames import read_frame, write_frame
from ultimo.data.pieces import Shelf
from ultimo.data.threads import side_by_side
from ultimo.schemas.faults import InputError, fault, nearest, refuse
from ultimo.tasks.builders.policies import with_clocks
from ultimo.tasks.builders.premiums import instalments_a_year, with_instalments, with_table_premiums
from ultimo.tasks.builders.variants import Variant, by_variant, variants_in
from ultimo.tasks.inputs.batching import Share, SortedPiece, shares_of, sorted_piece
from ultimo.tasks.inputs.policy_warnings import Doubt, as_warnings, doubts_about
from ultimo.tasks.inputs.reconciliation import SET_ASIDE
from ultimo.tasks.inputs.set_aside import rows_set_aside, valid_portfolio
from ultimo.tasks.runtime.request import Selection
from ultimo.tasks.runtime.task_io import Batch, Cohort, Output, Setup, Stored, write_warnings

BATCH_SIZE = 50_000
"""The most policies in a task. It is fixed, so that sums run in one order on any machine."""

_ROW_FILE_PREFIX = "rows-"
"""Precedes a batch's file name in the name of the file that has its policies' row numbers."""

_PREMIUM_FILE_PREFIX = "premiums-"
"""Precedes a batch's file name in the name of the file that has its premiums from a table."""

_AS_GIVEN = ("birth_date", "issue_date", "issue_age", "duration_months")
"""Batches have ``age``, ``exact_age`` and ``duration`` in place of these."""


def cut_cohorts(
    folder: Path, setup: Setup, inputs: Output, selection: Selection | None = None
) -> None:
    """Write the valid, selected policies as batches, for ``batches_in`` to list.

    A cohort is divided by variant, term and duration, and each batch is sorted by those and by age.
    The policies of one schedule or model point thus come together, and are solved once. Premiums
    from instalments and premium tables are filled in here.
    """
    with Shelf(folder) as shelf:
        pieces = _sorted_pieces(folder, setup, inputs, selection or Selection(), shelf)
        shares = enumerate(shares_of(pieces, BATCH_SIZE))
        written = side_by_side(lambda own: _write_batch(folder, setup, *own), shares)
    if warnings := as_warnings(doubt for _, doubts in written for doubt in doubts):
        write_warnings(folder, warnings)
    listed = [entry for entry, _ in written]
    (folder / "batches.json").write_text(json.dumps(listed), encoding="utf-8")


def _sorted_pieces(
    folder: Path, setup: Setup, inputs: Output, selection: Selection, shelf: Shelf
) -> list[SortedPiece]:
    """Sort the selected policies of each piece of the portfolio, and write the rows left out."""
    wanted = {"fund": selection.funds, "product": selection.products}
    chosen = [pl.col(column).is_in(list(names)) for column, names in wanted.items() if names]

    def sort(piece: pl.DataFrame) -> tuple[SortedPiece, pl.DataFrame]:
        frame = with_clocks(piece, setup.settings, setup.date)
        frame = frame.drop(set(_AS_GIVEN) - set(setup.settings.portfolio.dimensions))
        others = frame.clear()
        if chosen:
            frame, others = frame.filter(chosen), frame.remove(chosen)
        return sorted_piece(setup, frame, shelf), others.group_by(*wanted).agg("row")

    pieces, others = zip(*valid_portfolio(inputs.folder).map(sort), strict=True)
    unchosen = pl.concat(others)
    cohorts = {cohort for piece in pieces for cohort, _ in piece.groups}
    known = {c: {*unchosen[c], *(getattr(own, c) for own in cohorts)} for c in wanted}
    refuse(
        fault(f"{column}s", f"has no policies; {nearest(name, known[column])}", value=name)
        for column, names in wanted.items()
        for name in names
        if name not in known[column]
    )
    if chosen and not cohorts:
        raise InputError(fault("products", "none of them has policies in the chosen funds"))
    rows = unchosen.select(pl.col("row").explode().drop_nulls().sort().cast(pl.Int64))
    write_frame(folder / SET_ASIDE, pl.concat([rows_set_aside(inputs.folder), rows]))
    return list(pieces)


def _write_batch(
    folder: Path, setup: Setup, number: int, share: Share
) -> tuple[list[object], list[Doubt]]:
    """Write a batch's files, and return its entry in the list of batches and its doubts."""
    cohort, name, policies = share.cohort, f"batch-{number}.arrow", share.read(setup)
    own = variants_in(setup, policies, cohort.fund)
    policies = _completed(policies, own)
    write_frame(folder / name, policies.drop("row"), fold=True)
    write_frame(folder / (_ROW_FILE_PREFIX + name), policies[["row"]])
    premiums = policies[["premium"]]
    if any(variant.settings.premium_table for variant in own):
        premiums = pl.concat(
            with_table_premiums(v.setup, cohort.product, v.part_of(policies)).select("premium")
            for v in own
        )
    if premiums["premium"].null_count() < policies["premium"].null_count():
        write_frame(folder / (_PREMIUM_FILE_PREFIX + name), premiums)
    entry = [*astuple(cohort), share.part, name, premiums["premium"].has_nulls()]
    return [*entry, sum(map(_effort, own))], list(doubts_about(cohort.product, own, policies))


def _effort(variant: Variant) -> int:
    """Estimate the work of valuing a variant: its policies times the transitions of their model."""
    product = variant.product
    transitions = len(product.transitions) + bool(variant.settings.surrender)
    return len(variant.places) * transitions * (2 if product.options.free_policy else 1)


def _completed(policies: pl.DataFrame, variants: Sequence[Variant]) -> pl.DataFrame:
    """Fill in each empty state with its product's first, and premiums from their instalments."""
    first = by_variant(variants, lambda own: own.product.states[0])
    instalments = by_variant(variants, lambda own: instalments_a_year(own.product))
    return with_instalments(policies.with_columns(pl.col("state").fill_null(first)), instalments)


def batches_in(cohorts: Output) -> list[Batch]:
    """List the batches in the output of ``cut_cohorts``."""
    listed = json.loads((cohorts.folder / "batches.json").read_bytes())

    def from_table(batch_file: str) -> Stored | None:
        name = _PREMIUM_FILE_PREFIX + batch_file
        return cohorts.stored(name) if name in cohorts.hashes else None

    return [
        Batch(Cohort(*key), part, cohorts.stored(name), lacks_premiums, from_table(name), effort)
        for *key, part, name, lacks_premiums, effort in listed
    ]


def rows_of_batches(cohorts: Output) -> list[Callable[[], pl.Series]]:
    """Return for each batch a function that reads the portfolio's row number of each policy."""

    def rows(batch: Batch) -> pl.Series:
        return read_frame(cohorts.folder / (_ROW_FILE_PREFIX + batch.policies.path.name))["row"]

    return [partial(rows, batch) for batch in batches_in(cohorts)]
