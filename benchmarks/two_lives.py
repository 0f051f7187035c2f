"""What a second life costs: annuities with a spouse's share against the same annuities without.

    python benchmarks/two_lives.py [POLICIES]

Dates of birth and issue are exact, and the annuity is monthly and rises each year. Mortality is a
table by sex, which improves on the market basis. That basis has a 150-point curve and inflating
expenses. Each run has the stages reserves and means. Times are processor times, of a whole process
from files to a version, and of the same run in a process that has already started.
"""

import datetime
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from measure import DATE, ULTIMO, in_turns, process, report
from realistic_book import write_tables

import ultimo

POLICIES = 100_000

BOOK = """
name = "book"
portfolio.file = "policies.parquet"
rates.tariff = { file = "mortality.csv", kind = "probability", after_last_age = "close" }
rates.best = { rate = "tariff", scale = 0.9, improvement = { yearly = 0.01, base_year = 2020 } }
bases.technical = { interest.effective = 0.02, rates.mortality = "tariff" }

[bases.market]
interest = { file = "curve.csv", compounding = "effective" }
rates.mortality = "best"
expenses = { per_policy = 40, inflation = 0.02 }

[products.annuity]
template = "immediate_annuity"
benefit_frequency = 12
growth = 0.02
"""


def write_book(folder: Path, size: int, *, joint: bool) -> Path:
    """Write annuities bought at 60 to 75 in the last 15 years, with spouses or without."""
    rng = np.random.default_rng(1)
    issued = np.datetime64(datetime.date.fromisoformat(DATE)) - rng.integers(0, 15 * 365, size)
    born = issued - rng.integers(60 * 365, 75 * 365, size)
    is_male = rng.random(size) < 0.6
    policies = {
        "policy_id": [f"P{k}" for k in range(size)],
        "product": "annuity",
        "sex": np.where(is_male, "M", "F"),
        "birth_date": born,
        "issue_date": issued,
        "benefit": rng.integers(1_000, 30_000, size),
        "premium": 100_000,
    }
    folder.mkdir()
    if joint:
        younger_by = rng.normal(np.where(is_male, 3, -3), 4) * 365
        policies["second_birth_date"] = born + younger_by.astype(np.int64)
        policies["second_sex"] = np.where(is_male, "F", "M")
    pl.DataFrame(policies).write_parquet(folder / "policies.parquet")
    write_tables(folder)
    (folder / "valuation.toml").write_text(BOOK + "second_life.spouse_share = 0.5\n" * joint)
    return folder / "valuation.toml"


def run_here(file: Path) -> None:
    ultimo.run(file, DATE, store=tempfile.mkdtemp(dir=file.parent), direct=True)


def run_apart(file: Path) -> float:
    store = tempfile.mkdtemp(dir=file.parent)
    command = (*ULTIMO, "run", file, "--date", DATE, "--store", store, "--direct")
    return process(*command).processor_seconds


def main(size: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = [write_book(Path(folder, str(own)), size, joint=own) for own in (False, True)]
        runs = [partial(run_here, file) for file in files]
        times = {"started": in_turns(*runs, turns=3, clock=time.process_time)}
        turns = [[run_apart(file) for file in files] for _ in range(2)]
        times["whole"] = [min(own) for own in zip(*turns, strict=True)]
    for name, (single, joint) in times.items():
        text = f"{size:,} annuities, {name} process: single {single:.2f} s, joint {joint:.2f} s"
        report(f"{text}; ratio", joint / single, most=3)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else POLICIES)
