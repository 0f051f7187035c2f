"""The cost of the stage movement on the demo's book, and its residual.

Run: python benchmarks/movement.py [POLICIES]
"""

import sys
import tempfile
import time
from pathlib import Path

import polars as pl

import ultimo
from ultimo.data.examples import DATE, EARLIER_DATE, write_example
from ultimo.data.examples.demo_quarters import write_demo_quarters


def main(size: int) -> None:
    with tempfile.TemporaryDirectory(prefix="ultimo-benchmark-") as scratch:
        folder = Path(scratch)
        file = write_example("demo", folder)
        write_demo_quarters(folder, EARLIER_DATE, DATE, size)
        options = {"store": folder / "store", "direct": True, "fresh": True}
        ultimo.run(file, EARLIER_DATE, stages="reserves", **options)
        for stages in ("reserves", "reserves,movement"):
            wall, cpu = time.perf_counter(), time.process_time()
            version = ultimo.run(file, DATE, stages=stages, **options)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            print(f"{size:,} policies, {stages}: {wall:.1f} s, {cpu:.1f} s of CPU")
        for column in ("amount", "technical_amount"):
            steps = dict(version.table("movement").group_by("source").agg(pl.sum(column)).rows())
            print(
                f"{column}: unexplained is {steps['unexplained'] / steps['closing']:.1e} of closing"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)
