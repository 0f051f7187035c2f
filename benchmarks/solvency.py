"""The stage solvency_ii beside reserves and means: python benchmarks/solvency.py [COUNT]

Each is a whole run on the realistic book, from the valuation file to the store, in one warm process
with one worker. Times are of the processor, and the least of three turns.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from measure import DATE, in_turns, report
from realistic_book import write_book

import ultimo
from ultimo.data.store.version import Version


def run(file: Path, stages: str) -> Version:
    store = tempfile.mkdtemp(dir=file.parent)
    return ultimo.run(file, DATE, store=store, stages=stages, direct=True, workers=1)


def main(folder: Path, count: int) -> None:
    sample = write_book(folder / "sample", "mix", 400)
    values = run(sample, "reserves,means").table("policy_values")
    provisions = run(sample, "solvency_ii").table("technical_provisions")
    gap = provisions.filter(line="ALL")["best_estimate"].item() / values["market_value"].sum() - 1
    assert abs(gap) < 1e-8, f"the best estimate differs from the market value by {gap:.1e}"
    file = write_book(folder / "book", "mix", count)
    runs = (partial(run, file, stages) for stages in ("reserves,means", "solvency_ii"))
    plain, whole = in_turns(*runs, turns=3, clock=time.process_time)
    text = f"{count:,} policies: reserves and means {plain:.2f} s, solvency_ii {whole:.2f} s; times"
    report(text, whole / plain, most=8)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 100_000)
