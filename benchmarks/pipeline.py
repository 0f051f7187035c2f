"""Whole runs, from files to a published version, with --direct and compiled kernels.

python benchmarks/pipeline.py [million] [floor] [ten-million]
"""

import datetime
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import DATE, ULTIMO, Process, in_turns, process
from term_book import draw_policies, write_valuation

import ultimo
from ultimo.data.examples import write_example
from ultimo.data.examples.demo_book import demo_portfolio

MILLION = 1_000_000
POLARS_ALONE = """
import polars as pl
pl.read_parquet(r"{folder}/policies.parquet")
values = pl.read_ipc(r"{values}")
values.write_ipc(r"{folder}/out.arrow", compat_level=pl.CompatLevel.oldest())
values.write_parquet(r"{folder}/out.parquet")
"""


def textbook_policies(size: int, *, exact_dates: bool) -> pl.DataFrame:
    """A third each of endowments, term and whole life policies, with premiums by equivalence."""
    random = np.random.default_rng(size)
    product, term = random.integers(3, size=size), random.integers(5, 41, size)
    age, elapsed = random.uniform(20, 65, size), random.random(size) * (term - 0.01)
    frame = pl.DataFrame(
        {
            "policy_id": np.arange(size),
            "product": pl.Series(["endowment", "term", "whole_life"]).gather(product),
            "term_years": pl.Series(term).set(pl.Series(product == 2), None),
            "benefit": random.integers(10, 1001, size) * 1000,
        }
    )
    if not exact_dates:
        return frame.with_columns(issue_age=age // 1, duration_months=elapsed * 12 // 1)
    issued = np.datetime64(DATE) - (elapsed * 365.25).astype("timedelta64[D]")
    born = issued - (age * 365.25).astype("timedelta64[D]")
    return frame.with_columns(birth_date=born, issue_date=issued)


def run(file: Path, stages: str, policies: pl.DataFrame | None = None) -> Process:
    portfolio = file.parent / "policies.parquet"
    if policies is not None:
        policies.write_parquet(portfolio)
    places = ("--portfolio", portfolio, "--store", file.parent / "store")
    return process(*ULTIMO, "run", file, "--date", DATE, *places, "--stages", stages, "--direct")


def million(folder: Path) -> None:
    textbook, demo = (write_example(name, folder / name) for name in ("textbook", "demo"))
    date = datetime.date.fromisoformat(DATE)
    run(demo, "reserves,means", demo_portfolio(date, 100))
    for name, file, policies in (
        (
            "textbook, whole ages and months",
            textbook,
            textbook_policies(MILLION, exact_dates=False),
        ),
        ("textbook, exact dates", textbook, textbook_policies(MILLION, exact_dates=True)),
        ("demo, exact dates", demo, demo_portfolio(date, MILLION)),
    ):
        print(f"A million policies, {name}: {run(file, 'reserves,means', policies)}", flush=True)


def floor(folder: Path) -> None:
    file = write_valuation(folder, draw_policies(MILLION))

    def in_process():
        return ultimo.run(file, DATE, store=folder / "store", stages="reserves", direct=True)

    script = POLARS_ALONE.format(folder=folder, values=in_process().path / "policy_values.arrow")
    work, written = "A million BasicTerm_ME policies, reserves", folder / "out.parquet"
    exec(script)
    assert pl.read_parquet(written).equals(in_process().table("policy_values"))
    ours, theirs = in_turns(in_process, lambda: exec(script), turns=5)
    figures = f"{ours:.2f} s; Polars {theirs:.2f} s; {ours / theirs:.1f} times as long"
    print(f"{work}, in a warm process: {figures}", flush=True)
    whole, alone = run(file, "reserves"), process(sys.executable, "-c", script)
    figures = f"{whole}; Polars {alone}; {whole.seconds / alone.seconds:.1f} times as long"
    print(f"{work}, with start-up: {figures}", flush=True)


def ten_million(folder: Path) -> None:
    one, ten = (
        run(write_valuation(folder, draw_policies(size)), "reserves,means")
        for size in (MILLION, 10 * MILLION)
    )
    ratio = ten.seconds / one.seconds
    figures = f"{ten}; one million {one}; {ratio:.1f} times as long"
    print(f"Ten million BasicTerm_ME policies: {figures}", flush=True)


if __name__ == "__main__":
    parts = {"million": million, "floor": floor, "ten-million": ten_million}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
