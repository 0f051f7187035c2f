"""What orchestration and checkpoints cost, with compiled kernels.

python benchmarks/operations.py [start] [server] [checkpoints]
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import DATE, ULTIMO, Process, process

from ultimo.data.examples import write_example


def textbook_policies(size: int) -> pl.DataFrame:
    """A third each of endowments, term and whole life policies, with premiums by equivalence."""
    random = np.random.default_rng(size)
    product, term = random.integers(3, size=size), random.integers(5, 41, size)
    age, elapsed = random.uniform(20, 65, size), random.random(size) * (term - 0.01)
    issued = np.datetime64(DATE) - (elapsed * 365.25).astype("timedelta64[D]")
    return pl.DataFrame(
        {
            "policy_id": np.arange(size),
            "product": pl.Series(["endowment", "term", "whole_life"]).gather(product),
            "term_years": pl.Series(term).set(pl.Series(product == 2), None),
            "benefit": random.integers(10, 1001, size) * 1000,
            "birth_date": issued - (age * 365.25).astype("timedelta64[D]"),
            "issue_date": issued,
        }
    )


def start(folder: Path) -> None:
    file = write_example("textbook", folder)
    run = (*ULTIMO, "run", file, "--date", DATE, "--store", folder / "store")
    process(*run, "--direct")
    print(f"ultimo --help: {process(*ULTIMO, '--help')}")
    print(f"The textbook example, --direct: {process(*run, '--direct')}")
    print(f"The textbook example, private server: {process(*run, PREFECT_HOME=str(folder))}")


def server(folder: Path) -> None:
    def demo(store: str, *options: str, **environment: str) -> Process:
        return process(*ULTIMO, "demo", "--store", folder / store, *options, **environment)

    os.environ["PREFECT_HOME"] = str(folder)
    demo("compiling", "--direct")
    print(f"The demo, private server: {demo('private')}", flush=True)
    command = [*ULTIMO, "serve", write_example("textbook", folder), "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as serving:
        try:
            url = next(m[1] for line in serving.stdout if (m := re.search(r" at (http\S+)", line)))
            # In turns, because a machine's speed drifts by more than Prefect costs.
            for turn in range(3):
                direct = demo(f"direct{turn}", "--direct")
                served = demo(f"served{turn}", PREFECT_API_URL=f"{url}/api")
                more = served.seconds - direct.seconds
                figures = f"{served}; --direct {direct}; {more:.1f} s more"
                print(f"The demo on a running server: {figures}", flush=True)
        finally:
            serving.terminate()


def checkpoints(folder: Path) -> None:
    file, portfolio = write_example("textbook", folder), folder / "policies.parquet"
    run = (*ULTIMO, "run", file, "--date", DATE, "--store", folder / "store", "--direct")
    process(*run, "--stages", "reserves,means")
    textbook_policies(1_000_000).write_parquet(portfolio)
    run = (*run, "--stages", "reserves,means", "--portfolio", portfolio)
    print(f"A million policies, checkpoints off: {process(*run)}", flush=True)
    for name in ("keeping checkpoints", "from checkpoints"):
        timed = process(*run, ULTIMO_CACHE=str(folder / "cache"))
        print(f"A million policies, {name}: {timed}", flush=True)
    for name, path in (("Checkpoints", "cache"), ("A version", f"store/textbook/{DATE}/v0002")):
        print(f"{name}: {sum(f.stat().st_size for f in (folder / path).rglob('*')) / 1e9:.2f} GB")


if __name__ == "__main__":
    parts = {"start": start, "server": server, "checkpoints": checkpoints}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
