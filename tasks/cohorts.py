"""Cutting the portfolio into cohorts, and large cohorts into batches."""

import json
from pathlib import Path

import polars as pl

from ultimo.data.files import sha256
from ultimo.schemas.faults import InputError, fault, nearest, refuse
from ultimo.tasks.models import depends_on_sex, product_of
from ultimo.tasks.policies import with_clocks
from ultimo.tasks.reconciliation import SET_ASIDE
from ultimo.tasks.request import Selection
from ultimo.tasks.set_aside import rows_set_aside, valid_policies
from ultimo.tasks.work import Batch, Cohort, Output, Setup, Stored, write_frame

BATCH_SIZE = 50_000
"""The most policies in a task. It is fixed, so that sums run in one order on any machine."""

ORDER = "order.arrow"
"""The portfolio's row number of each policy, batch after batch."""


def cut_cohorts(
    folder: Path, setup: Setup, inputs: Output, selection: Selection | None = None
) -> None:
    """Write the batches. Policies of the same risk come together, and so are solved once."""
    frame = with_clocks(valid_policies(inputs.folder).collect(), setup.settings, setup.date)
    aside = rows_set_aside(inputs.folder)
    if selection:
        chosen = _chosen(frame, selection)
        aside = pl.concat([aside, frame.filter(~chosen).select("row")], how="vertical_relaxed")
        frame = frame.filter(chosen)
    aside.write_ipc(folder / SET_ASIDE)
    by_sex = [name for name in frame["product"].unique() if depends_on_sex(setup, name)]
    sex = pl.when(pl.col("product").is_in(by_sex)).then("sex").otherwise(pl.lit(""))
    groups = frame.select(
        "fund", "product", "age", "term_years", "duration", sex=sex
    ).with_row_index()
    batches: list[list[object]] = []
    order = []
    for key, group in sorted(groups.partition_by("fund", "product", "sex", as_dict=True).items()):
        cohort = Cohort(*key)
        first_state = product_of(setup, cohort.product).states[0]
        rows = group.sort("age", "term_years", "duration", maintain_order=True)["index"]
        size = -(-len(rows) // -(-len(rows) // BATCH_SIZE))
        for part, start in enumerate(range(0, len(rows), size)):
            policies = frame[rows.slice(start, size)].with_columns(
                pl.col("state").fill_null(first_state)
            )
            path = folder / f"batch-{len(batches)}.arrow"
            write_frame(path, policies.drop("row"))
            order.append(policies.select("row"))
            batches.append([*key, part, path.name, sha256(path)])
    pl.concat(order).write_ipc(folder / ORDER)
    (folder / "batches.json").write_text(json.dumps(batches), encoding="utf-8")


def _chosen(frame: pl.DataFrame, selection: Selection) -> pl.Expr:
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
    """The batches that ``cut_cohorts`` has written."""
    listed = json.loads((cohorts.folder / "batches.json").read_bytes())
    return [
        Batch(Cohort(fund, product, sex), part, Stored(cohorts.folder / file, digest))
        for fund, product, sex, part, file, digest in listed
    ]
