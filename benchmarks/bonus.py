"""The bonus projection at the paper's size beside NumPy, the step's bias, and a large fund.

Name some of the parts `paper`, `bias` and `fund` to run only those.
"""

import itertools
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import bonus_numpy
import numpy as np
import polars as pl
from measure import DATE, ULTIMO, compare, process, seconds

from ultimo.data.examples import write_example
from ultimo.engine.bonus import Fund, Kappa, Member, value_bonus
from ultimo.engine.bonus.cohort_inputs import cohort_inputs_of
from ultimo.engine.bonus.projection import FundProjection
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.bonus.valuation import unit_equations_of
from ultimo.engine.scenarios import HullWhite
from ultimo.engine.scenarios.normals import Normals
from ultimo.engine.scenarios.prices import Prices
from ultimo.engine.valuation.model import Model
from ultimo.flows.resources import Resources
from ultimo.verification.bonus import MAN, PENSION, REVERSION, TECHNICAL, VOLATILITY, market


def paper() -> None:
    """10,000 scenarios, step 0.01, 70 years, state-dependent. Both start from the same tables."""
    fund, scenarios = Fund(0, Kappa(0.02)), HullWhite(REVERSION, VOLATILITY, count=10_000)
    equations, best = unit_equations_of(fund, Timeline(70, 100), scenarios), market()
    policies = MAN.priced(TECHNICAL).as_policies()
    cohort = cohort_inputs_of(Model(PENSION, TECHNICAL, best), policies, fund, equations)
    projection = FundProjection(fund, [cohort], equations, best.interest)

    few, normals = HullWhite(REVERSION, VOLATILITY, count=8), Normals(1, 0, range(4))
    twin = bonus_numpy.project(projection.inputs, few, lambda _: normals.next(1)[0])[0]
    ours = projection.run(few, range(8)).bonus[0]
    np.testing.assert_allclose(np.sort(ours), np.sort(twin), rtol=1e-9)

    threads = Resources().threads
    blocks = [range(first, first + 1000) for first in range(0, 10_000, 1000)]

    seeds = itertools.count(2)

    def in_threads() -> None:
        fresh = replace(scenarios, seed=next(seeds))  # so that seeding is timed, and not cached
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda block: projection.run(fresh, block), blocks))

    def in_numpy() -> None:
        bonus_numpy.project(projection.inputs, scenarios)

    def timed(work: Callable[[], None]) -> tuple[float, float]:
        start = time.process_time()
        return seconds(work, 1), time.process_time() - start

    # In turns, so that a drift in the machine's speed falls on both.
    ours, theirs = np.min([[timed(in_threads), timed(in_numpy)] for _ in range(5)], axis=0)
    compare(f"The paper's size, {threads} threads", ours[0], "NumPy", theirs[0])
    compare("The same, processor time", ours[1], "NumPy", theirs[1])


@dataclass(frozen=True)
class SamePaths(HullWhite):
    """Paths of 100 steps a year, whose nodes include those of 4 steps."""

    def prices(self, times, maturities, numbers):
        fine = Timeline(int(times[-1]), 100).times
        wanted, done = np.isin(fine.round(9), times.round(9)), 0
        for prices in super().prices(fine, maturities, numbers):
            if (own := wanted[prices.nodes]).any():
                yield Prices(done, prices.bonds[own], prices.index[own], prices.property_index[own])
                done += int(own.sum())


def bias() -> None:
    for kappa, volatility in ((0.2, VOLATILITY), (0.02, VOLATILITY), (0.02, 0.0)):
        members = [Member(MAN, TECHNICAL, market(volatility))]
        paths = SamePaths(REVERSION, volatility, count=2000 if volatility else 2)
        coarse, fine = (
            value_bonus(Fund(0, Kappa(kappa)), members, paths, steps_per_year=steps).bonus.value
            for steps in (4, 100)
        )
        case = f"kappa {kappa:g}, volatility {volatility:g}"
        print(f"Bias of 4 steps a year against 100, {case}: {coarse / fine - 1:+.5%}", flush=True)


def fund(size: int = 100_000) -> None:
    """Pensions with exact dates, so that nearly each is a model point; the whole process."""
    random = np.random.default_rng(1)
    age, elapsed = random.uniform(25, 55, size), random.uniform(0, 30, size)
    issued = np.datetime64(DATE) - (elapsed * 365.25).astype("timedelta64[D]")
    policies = {
        "policy_id": np.arange(size),
        "product": "pension",
        "birth_date": issued - (age * 365.25).astype("timedelta64[D]"),
        "issue_date": issued,
        "benefit": random.lognormal(10, 0.5, size).round(),
        "state": np.where(random.random(size) < 0.003 * elapsed, "disabled", "active"),
        "free_policy_factor": np.where(random.random(size) < 0.01 * elapsed, 0.5, 1.0),
        "bonus_units": (0.0004 * elapsed**2).round(4),
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file = write_example("with-profit", folder)
        text = file.read_text().replace("count = 10000", "count = 1000")
        file.write_text(text.replace("assets = 0", "funding_ratio = 1.05"))
        pl.DataFrame(policies).write_parquet(folder / "book.parquet")
        run = (*ULTIMO, "run", file, "--date", DATE, "--direct", "--store", folder / "store")
        process(*run)  # compiles
        whole = process(*run, "--portfolio", folder / "book.parquet", "--stages", "bonus")
    print(f"A fund of {size:,} policies over 1,000 scenarios: {whole}")


if __name__ == "__main__":
    for part in (paper, bias, fund):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
