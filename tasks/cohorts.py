"""Cutting the portfolio into cohorts, and large cohorts into batches."""

import json
from pathlib import Path

import polars as pl

from ultimo.data.files import sha256
from ultimo.tasks.models import depends_on_sex, product_of
from ultimo.tasks.policies import with_clocks
from ultimo.tasks.work import INPUTS, Batch, Cohort, Output, Setup, Stored

BATCH_SIZE = 50_000
"""The most policies in a task. It is fixed, so that sums run in one order on any machine."""

ORDER = "order.arrow"
"""The portfolio's row number of each policy, batch after batch."""


def cut_cohorts(folder: Path, setup: Setup, inputs: Output) -> None:
    """Write the batches. Policies of the same risk come together, and so are solved once."""
    portfolio = pl.read_parquet(inputs.folder / INPUTS / "portfolio.parquet", glob=False)
    frame = with_clocks(portfolio, setup.settings, setup.date)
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
            # The oldest layout shares no string buffers, so the bytes depend on this batch only.
            policies.drop("row").write_ipc(path, compat_level=pl.CompatLevel.oldest())
            order.append(policies.select("row"))
            batches.append([*key, part, path.name, sha256(path)])
    pl.concat(order).write_ipc(folder / ORDER)
    (folder / "batches.json").write_text(json.dumps(batches), encoding="utf-8")


def batches_in(cohorts: Output) -> list[Batch]:
    """The batches that ``cut_cohorts`` has written."""
    listed = json.loads((cohorts.folder / "batches.json").read_bytes())
    return [
        Batch(Cohort(fund, product, sex), part, Stored(cohorts.folder / file, digest))
        for fund, product, sex, part, file, digest in listed
    ]
