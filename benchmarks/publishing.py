"""Publishing alone, beside Polars writing the same table: ``publishing.py [POLICIES]``."""

import datetime
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from measure import DATE, process

from ultimo.data.examples import write_example
from ultimo.data.readers.valuation_file import read_settings
from ultimo.schemas.results.reserves import POLICY_VALUES
from ultimo.tasks.cohorts import BATCH_SIZE, ORDER
from ultimo.tasks.ingest import ingest
from ultimo.tasks.publishing import Publication, publish
from ultimo.tasks.work import INPUTS, Output, Setup, write_result


def write_outputs(folder: Path, size: int) -> None:
    """What the tasks leave for a book whose batches are scattered all over its portfolio."""
    file = write_example("textbook", folder / "book")
    ingest(folder, read_settings(file), file, datetime.date.fromisoformat(DATE), None)
    random = np.random.default_rng(0)
    rows = pl.DataFrame({"row": random.permutation(size)})
    rows.write_ipc(folder / ORDER)
    rows.with_columns(count=1.0, benefit=1e5).write_parquet(folder / INPUTS / "portfolio.parquet")
    amounts = [name for name, dtype in POLICY_VALUES.dtypes.items() if dtype == pl.Float64]
    labels = {
        "cohort": "main/endowment/F",
        "fund": "main",
        "product": "endowment",
        "state": "alive",
    }
    for number, part in enumerate(rows.iter_slices(BATCH_SIZE)):
        frame = part.select(
            policy_id=pl.format("P{}", "row"),
            **{name: pl.lit(label) for name, label in labels.items()},
            **{name: pl.Series(random.uniform(0, 1e5, len(part))) for name in amounts},
        )
        (batch := folder / f"batch-{number:04d}").mkdir()
        write_result(batch, POLICY_VALUES, frame.with_columns(count=1.0, benefit=1e5))


def publish_them(folder: Path) -> None:
    inputs, results = (
        Output(folder, ""),
        [Output(p, p.name) for p in sorted(folder.glob("batch-*"))],
    )
    publish(Publication(folder / "store", Setup.stored_in(folder), inputs, inputs, [], results))


def write_them_plainly(folder: Path) -> None:
    frame = pl.read_ipc(folder / "batch-*/tables/policy_values.arrow")
    frame.write_ipc(folder / "plain.arrow", compat_level=pl.CompatLevel.oldest())
    frame.write_parquet(folder / "plain.parquet")


def main(size: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_outputs(Path(folder), size)
        for work in (publish_them, write_them_plainly):
            ran = process(sys.executable, __file__, work.__name__, folder)
            inside = (Path(folder) / "seconds").read_text()
            print(f"{work.__name__}, {size:,} policies: {inside}; whole process {ran}")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        wall, cpu = time.perf_counter(), time.process_time()
        globals()[sys.argv[1]](Path(sys.argv[2]))
        taken = f"{time.perf_counter() - wall:.2f} s, {time.process_time() - cpu:.2f} s of CPU"
        (Path(sys.argv[2]) / "seconds").write_text(taken)
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
