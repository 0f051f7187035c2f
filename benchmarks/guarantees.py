"""The speed of the stage guarantees: python benchmarks/guarantees.py [policies] [scenarios]

Times a whole run, from the extract to the store, of unit-linked policies with exact dates, monthly
premiums and charges, and guarantees on death and at maturity. The scenarios have random interest
and equity. Kernels are compiled beforehand.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import DATE, ULTIMO, process, report

import ultimo

VALUATION = """
name = "linked"
stages = ["reserves", "guarantees"]
portfolio.file = "portfolio.csv"

[scenarios]
count = {scenarios}
reversion = 0.1
volatility = 0.008
equity = {{ volatility = 0.16, correlation = 0.2 }}

[bases.technical]
interest.effective = 0.02
rates.mortality = {{ law = "makeham", a = 0.0003, b = 3.5e-6, c = 1.124 }}

[bases.market]
interest = {{ terms = [1, 10, 30], spot_rates = [0.02, 0.028, 0.031], compounding = "effective" }}
rates.mortality = {{ law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }}
rates.surrender.probabilities = [0.1, 0.08, 0.06, 0.04]
expenses = {{ per_policy = 60, frequency = 12, inflation = 0.02, commission = [0.2, 0.02] }}

[products.plan]
template = "unit_linked"
premium_frequency = 12

[products.plan.account]
premium_load = [0.25, 0.03]
fund_fee = 0.012
policy_fee = 24
cost_of_insurance = 1
surrender_charge = [0.05, 0.03, 0.01, 0]
maturity_guarantee = "guarantee"
equity_share = 0.6
"""


def write_book(folder, policies, scenarios):
    """Terms of 10 to 40 years, and dates and amounts that make every policy its own model point."""
    random = np.random.default_rng(1)
    term = random.choice([10, 20, 30, 40], policies)
    days = random.random(policies) * term * 360
    issued = np.datetime64(DATE) - days.astype("timedelta64[D]")
    age = (random.uniform(20, 70 - term) * 365.25).astype("timedelta64[D]")
    premium = np.round(2400 * random.lognormal(0, 0.6, policies)) + 120
    folder.mkdir()
    pl.DataFrame(
        {
            "policy_id": [f"U{k}" for k in range(policies)],
            "product": "plan",
            "birth_date": issued - age,
            "issue_date": issued,
            "term_years": term,
            "benefit": premium * term * 0.75,
            "premium": premium,
            "account": np.round(premium * days / 365 * random.lognormal(0, 0.2, policies), 2),
            "guarantee": premium * term,
        }
    ).write_csv(folder / "portfolio.csv")
    (folder / "valuation.toml").write_text(VALUATION.format(scenarios=scenarios))
    store = folder / "store"
    return *ULTIMO, "run", folder / "valuation.toml", "--date", DATE, "--store", store, "--direct"


def main(policies=100_000, scenarios=1000):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        process(*write_book(folder / "small", 50, 64))
        run = process(*write_book(folder / "large", policies, scenarios))
        version = ultimo.open_store(folder / "large/store").version()
        assert len(version.table("guarantee_values")) == policies
        assert version.table("checks")["passed"].all()
        print(version.table("guarantee_totals").filter(cohort="ALL").drop("cohort"))
    print(f"{policies:,} policies, {scenarios:,} scenarios: {run.processor_seconds:.1f} s of CPU")
    report("  seconds", run.seconds, most=60)
    report("  gigabytes", run.gigabytes, most=2)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
