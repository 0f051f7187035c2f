"""Time the stages savings and stresses on a generated book.

    python benchmarks/savings.py [POLICIES]
"""

import sys
import tempfile
import time
from pathlib import Path

import polars as pl

import ultimo
from ultimo.data.examples import write_example

DATE = "2026-09-30"


def main(size: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file = write_example("demo", folder)
        text = file.read_text()
        import os; file.write_text(text + os.environ.get("EXTRA",""))
        def seconds(stages: str) -> float:
            start = time.process_time()
            ultimo.run(file, DATE, store=folder / "store", stages=stages, direct=True)
            return time.process_time() - start
        os.environ["ULTIMO_CACHE"]=name+"/c"
        for s in ("reserves,savings","reserves","reserves,savings","reserves,stresses"):
            os.environ["ULTIMO_CACHE"]+="x"
            print(s, seconds(s))

main(0)
