"""The realistic book, beside the release 7bdfc4a and a plain monthly loop.

    python benchmarks/realistic.py [PART ...] [--scale 0.1]

products   processor time from files to reserves and means, for each product and the mix
start-up   the same for a whole process
engine     the engine alone, beside the loop
stages     each further stage; `analysis`, `bonus`, `savings`, `surplus` or `stresses` runs one
accuracy   the largest error of any policy, against very fine steps
workers    a million policies on one worker and on two
size       ten million policies beside one million

The scale multiplies the size of every book. The targets are for a scale of 1.
"""

import argparse
import shutil
import tempfile
import time
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import monthly_loop
import numpy as np
import polars as pl
from measure import DATE, ULTIMO, Process, in_turns, process, report
from realistic_book import MIX, STAGES, write_book
from warm import RELEASE, Warm, warm_process

from ultimo.engine.valuation.policy_values import value_policies
from ultimo.flows.executor import open_executor
from ultimo.flows.plan import prepare
from ultimo.tasks.builders.variants import variants_in
from ultimo.tasks.runtime.request import Request

MILLION = 1_000_000
# Policies for today's code and for the release, and the least ratio of their speeds. The release
# gets fewer where it is slow, but enough to take some seconds, so that its fixed cost is small.
BOOKS = {
    "term": (100_000, 100_000, 2),
    "endowment": (50_000, 50_000, None),
    "annuity": (50_000, 50_000, None),
    "pension": (20_000, 3_000, None),
    "mix": (200_000, 30_000, 15),
}
SAMPLE, STAGE_POLICIES, FINE_STEPS = 200, 20_000, 240
AS_THE_RELEASE = 'due_next_day = "paid"'
VALUES = pl.col("technical_reserve", "market_value", "^pv_.*$")


@dataclass(frozen=True)
class Bench:
    """A scratch folder, the scale of the books in it, and a warm process of each code."""

    folder: Path
    scale: float
    today: Warm
    release: Warm

    def scaled(self, count: int) -> int:
        return max(round(count * self.scale), SAMPLE)

    def book(self, name: str, count: int, *keys: str) -> Path:
        """Write a book in a folder of its own, with further keys at the top of its file."""
        file = write_book(Path(tempfile.mkdtemp(dir=self.folder)), name, count)
        file.write_text("\n".join([*keys, file.read_text()]))
        return file

    def check_equal(self, name: str) -> None:
        """Check a sample's values against the release's, which also warms both processes."""
        ours = self.today.run(self.book(name, SAMPLE, AS_THE_RELEASE))
        theirs = self.release.run(self.book(name, SAMPLE))
        gap = errors(ours.table("policy_values"), theirs.table("policy_values")).max()
        assert gap < 1e-5, f"{name} differs from the release by {gap:.1e} of a policy's size"


def errors(values: pl.DataFrame, exact: pl.DataFrame) -> np.ndarray:
    """Each policy's largest error in any value, over the greater of its benefit and premium."""
    size = np.maximum(exact["benefit"].to_numpy(), exact["premium"].to_numpy())
    return np.abs((values.select(VALUES) - exact.select(VALUES)).to_numpy()).max(axis=1) / size


def whole_run(file: Path, workers: int, **environment: str) -> Process:
    store = file.parent / "store"
    options = ("--date", DATE, "--store", store, "--direct", "--workers", workers)
    done = process(*ULTIMO, "run", file, *options, **environment)
    shutil.rmtree(store)
    return done


def products(bench: Bench) -> None:
    for name, (*counts, target) in BOOKS.items():
        bench.check_equal(name)
        counts = [bench.scaled(count) for count in counts]
        runs = list(zip((bench.today, bench.release), counts, strict=True))
        turns = [[code.run(bench.book(name, n)).seconds / n for code, n in runs] for _ in range(2)]
        ours, theirs = 1e6 * np.min(turns, axis=0)
        figures = f"{ours:.1f} µs a policy of {counts[0]:,}; {RELEASE} {theirs:.1f} µs"
        report(f"{name}: {figures} of {counts[1]:,}; times as fast", theirs / ours, least=target)


def start_up(bench: Bench) -> None:
    bench.check_equal("mix")
    for name in ("term", "mix"):
        count = bench.scaled(BOOKS[name][1])
        file = bench.book(name, count)
        ours, theirs = (
            whole_run(file, 1, **code.environment).processor_seconds
            for code in (bench.today, bench.release)
        )
        figures = f"{ours:.1f} s of processor time; {RELEASE} {theirs:.1f} s"
        report(f"{name}, {count:,} policies with start-up: {figures}; times as fast", theirs / ours)


def engine(bench: Bench) -> None:
    count = bench.scaled(BOOKS["mix"][0])
    file = bench.book("mix", count)
    with open_executor() as executor:
        book = prepare(Request.of(file, DATE), executor)
        variants = [v for batch in book.batches for v in variants_in(book.setup, batch.read())]
        work = [(variant.model, variant.policies) for variant in variants]
    policies = pl.read_parquet(file.with_suffix(".parquet"))
    loop = partial(monthly_loop.value_book, *monthly_loop.arguments(policies))

    def ours():
        return [value_policies(model, own, means=True) for model, own in work]

    # Rounding moves a date by up to a month, which is worth at most a monthly premium of cover
    # and 0.5% of the benefits.
    values, (looped, looped_means) = ours(), loop()
    for name in MIX:
        own = [part for v, part in zip(variants, values, strict=True) if v.cohort.product == name]
        totals = sum(np.sum([part.technical_reserve, part.market_value], axis=1) for part in own)
        size = sum(part.present_values["benefit"].sum() for part in own)
        rows = (policies["product"] == name).to_numpy()
        limit = policies["premium"].filter(rows).sum() / 12 + 0.005 * size
        found = looped[:, rows].sum(axis=1)
        np.testing.assert_allclose(found, totals, rtol=0, atol=limit, err_msg=name)
    reserves = sum(part.means.technical_reserve[:11] for part in values)
    np.testing.assert_allclose(looped_means[1, :11], reserves, rtol=0.01)
    own, peer = np.array(in_turns(ours, loop, turns=2, clock=time.process_time)) * 1e6 / count
    figures = f"{own:.1f} µs a policy of {count:,}; a monthly loop {peer:.1f} µs"
    report(f"the engine alone on the mix: {figures}; times as long", own / peer, most=5)


def stages(bench: Bench, names: list[str] = STAGES) -> None:
    """Time each stage in a run of its own, with the reading and whatever else it needs."""
    count = bench.scaled(STAGE_POLICIES)
    # The warm-up's fund must be large enough to be pooled, or the timed run compiles for that.
    small, file = bench.book("stages", count // 10), bench.book("stages", count)
    bench.check_equal("mix")
    for stage in names:
        for code in (bench.today, bench.release):
            code.run(small, stage)
        ours, theirs = bench.today.run(file, stage), bench.release.run(file, stage)
        if (ours.version / "checks.arrow").exists():
            failed = ours.table("checks").filter(~pl.col("passed"))
            assert failed.is_empty(), failed
        own, peer = ours.seconds * 1e6 / count, theirs.seconds * 1e6 / count
        figures = f"{own:.0f} µs a policy of {count:,}; {RELEASE} {peer:.0f} µs"
        report(f"the stage {stage}: {figures}; times as fast", peer / own, least=5)


def accuracy(bench: Bench) -> None:
    """Where a surrender value is floored today, it has a kink, and the release sets the limit."""
    for name in MIX:
        found = []
        for code in (bench.today, bench.release):
            usual, fine = (
                code.run(bench.book(name, SAMPLE, *keys), "reserves").table("policy_values")
                for keys in ([], [f"steps_per_year = {FINE_STEPS}"])
            )
            found.append(errors(usual, fine))
        has_kink = (fine["technical_reserve"] < 0).to_numpy() & (name in ("endowment", "pension"))
        for rows, is_floored in ((~has_kink, False), (has_kink, True)):
            if rows.any():
                ours, theirs = (own[rows].max() for own in found)
                which = f"{name}, {rows.sum()} policies{' at the floor' * is_floored}"
                text = f"{which}: largest error over size in {RELEASE} {theirs:.1e}; today"
                report(text, ours, most=max(1e-7, theirs * is_floored + 1e-12))


@cache
def large_run(folder: Path, count: int, workers: int) -> Process:
    return whole_run(write_book(folder / "large", "mix", count), workers)


def workers(bench: Bench) -> None:
    count = bench.scaled(MILLION)
    bench.today.run(bench.book("mix", SAMPLE))
    one, two = (large_run(bench.folder, count, number) for number in (1, 2))
    figures = f"two workers {two}; one {one}"
    report(f"{count:,} policies: {figures}; times as fast", one.seconds / two.seconds, least=1.7)
    report(f"{count:,} policies on two workers: gigabytes", two.gigabytes, most=2)


def size(bench: Bench) -> None:
    count = bench.scaled(MILLION)
    bench.today.run(bench.book("mix", SAMPLE))
    one, ten = (large_run(bench.folder, times * count, 2) for times in (1, 10))
    text = f"{10 * count:,} policies: {ten}; {count:,} policies {one}; times as long"
    report(text, ten.seconds / one.seconds, most=11)
    report(f"{10 * count:,} policies: gigabytes", ten.gigabytes, most=3)


def main() -> None:
    every = (products, start_up, engine, stages, accuracy, workers, size)
    usual = {part.__name__.replace("_", "-"): part for part in every}
    parts = usual | {stage: partial(stages, names=[stage]) for stage in STAGES}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--scale", type=float, default=1.0)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}")
    with (
        tempfile.TemporaryDirectory() as folder,
        warm_process(release=False) as today,
        warm_process(release=True) as release,
    ):
        for name in options.parts or usual:
            parts[name](Bench(Path(folder), options.scale, today, release))


if __name__ == "__main__":
    main()
