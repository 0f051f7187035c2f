"""The speed of the stage surplus: python benchmarks/surplus.py [policies] [paths]

Times the recursion for the first column of Lysenko's table 5.1, then a whole run of the
`solvency` example on a generated book of 40 years. Kernels are compiled beforehand.
"""

import datetime
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import ultimo
from ultimo.data.examples import write_example
from ultimo.verification.surplus import portfolio

DATE = datetime.date(2026, 9, 30)


def timed(name, function):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    print(f"{name}: {time.perf_counter() - wall:.2f} s, {time.process_time() - cpu:.2f} s of CPU")
    return result


def book(folder, policies, paths):
    """Policies with exact dates and unequal sums, so that nearly all are different model points."""
    random = np.random.default_rng(1)
    term = random.choice([10, 20, 30, 40], policies)
    issued = np.datetime64(DATE) - (random.random(policies) * term * 360).astype("timedelta64[D]")
    age = (random.uniform(20, 55, policies) * 365.25).astype("timedelta64[D]")
    file = write_example("solvency", folder)
    pl.DataFrame(
        {
            "policy_id": [f"P{k}" for k in range(policies)],
            "product": random.choice(["term", "endowment"], policies),
            "sex": "M",
            "birth_date": issued - age,
            "issue_date": issued,
            "term_years": term,
            "benefit": np.round(50_000 * random.lognormal(0, 1, policies), -2) + 1000,
        }
    ).write_csv(folder / "portfolio.csv")
    section = f'opening_assets = "reserve"\nhorizon = 40\npaths = {paths}'
    file.write_text(file.read_text().replace("opening_assets = 0", section))
    return lambda: ultimo.run(file, DATE, store=folder / "store", direct=True)


def main(policies=100_000, paths=10_000):
    portfolio("term", 2, 1).distributions()
    laws = timed("table 5.1, first column", portfolio("endowment", 10, 100).distributions)
    print("  probabilities:", *(f"{law.probability:.4f}" for law in laws.values()))
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ULTIMO_CACHE"] = str(Path(folder) / "cache")
        book(Path(folder) / "small", 50, 1000)()
        run = book(Path(folder) / "large", policies, paths)
        version = timed(f"{policies:,} policies, 40 years, {paths:,} paths", run)
        checks = version.table("checks")
        print(f"  checks passed: {checks['passed'].sum()} of {len(checks)}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"  peak memory: {peak / (2**30 if sys.platform == 'darwin' else 2**20):.2f} GB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
