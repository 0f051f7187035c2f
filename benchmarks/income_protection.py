"""The speed of a semi-Markov book: python benchmarks/income_protection.py [policies] [case] [table]

A whole run of reserves and means. The case `one-basis` is on the market basis alone. The case
`two-bases` adds a technical basis with other rates of recovery, which takes three passes over the
spells in place of one. Both run unless one is named.

Dates are exact, and premiums and benefits monthly. Deferred periods are of 4 to 52 weeks, a third
of the benefits escalate in claim, a fifth are limited, and 4% of the lives are in claim. Recovery
and the mortality of the disabled follow the laws of tests/reference/claim_duration.toml. With
`table`, recovery comes from a table by age at onset and month of claim instead.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import DATE, ULTIMO, process, report

LAWS = Path(__file__).parents[1] / "tests/reference/claim_duration.toml"
SETTINGS = """
name = "income_protection"
portfolio.file = "portfolio.csv"

[products.income]
template = "income_protection"
retirement_age = 65
premium_frequency = 12
benefit_frequency = 12
benefit_in_advance = false
deferred_weeks = { column = "deferred" }
limit_years = { column = "limit", default = 130 }
claim_growth = { column = "escalation" }

[bases.market]
extends = "technical"
interest = { terms = [1, 5, 20], spot_rates = [0.02, 0.028, 0.033], compounding = "effective" }
rates.recovery = { rate = "recovery", scale = 1.1 }
rates.lapse.probabilities = [0.1, 0.08, 0.05]
expenses = { per_policy = 40, per_premium = 0.05, per_annuity = 300, inflation = 0.02 }
"""
CASES = {
    "one-basis": '[products.income]\ntechnical_basis = "market"',
    "two-bases": "[products.income]",
}
TABLE = """
[rates.by_month]
file = "recovery.csv"
kind = "probability"
clock = "state"
duration_unit = "months"
per = "month"
select_age = "onset"
"""


def settings(folder: Path, *, by_table: bool) -> str:
    """The valuation file, with the reference's technical basis."""
    basis = "[bases.technical]" + LAWS.read_text().partition("[bases.technical]")[2]
    basis = basis.replace("[bases.technical.rates.recovery.", "[rates.recovery.")
    text = SETTINGS + basis.replace("0.03\n", '0.03\nrates.recovery = "recovery"\n', 1)
    if not by_table:
        return text
    months = [*range(24), 24, 36, 48, None]
    rows = [
        (age, month, 0.25 * np.exp(-0.02 * (age - 20)) / (1 + (90 if month is None else month) / 2))
        for age in range(15, 66)
        for month in months
    ]
    pl.DataFrame(rows, ["age", "duration", "q"], orient="row").write_csv(folder / "recovery.csv")
    return text.replace('"recovery"', '"by_month"') + TABLE


def write_book(folder: Path, policies: int, *, by_table: bool) -> Path:
    """Write lives aged 25 to 62, issued on any day since they were 20."""
    random, today = np.random.default_rng(16), np.datetime64(DATE)

    def years_ago(years: np.ndarray) -> np.ndarray:
        return today - (years * 365.25).astype("timedelta64[D]")

    age = random.uniform(25, 62, policies)
    in_force = random.random(policies) * np.minimum(age - 20, 20)
    is_claim, benefit = random.random(policies) < 0.04, random.lognormal(10, 0.5, policies).round()
    pl.DataFrame(
        {
            "policy_id": [f"P{k}" for k in range(policies)],
            "product": "income",
            "sex": random.choice(["M", "F"], policies),
            "birth_date": years_ago(age),
            "issue_date": years_ago(in_force),
            "benefit": benefit,
            "premium": (0.02 * benefit).round(2),
            "state": np.where(is_claim, "disabled", "active"),
            "onset_date": years_ago(in_force * random.random(policies) ** 2),
            "deferred": random.choice([4, 13, 26, 52], policies),
            "limit": random.choice([5, 130], policies, p=[0.2, 0.8]),
            "escalation": random.choice([0.03, 0.0], policies, p=[1 / 3, 2 / 3]),
        }
    ).with_columns(pl.when(pl.col("state") == "disabled").then("onset_date")).write_csv(
        folder / "portfolio.csv"
    )
    (folder / "valuation.toml").write_text(settings(folder, by_table=by_table))
    return folder / "valuation.toml"


def main(policies: int, words: list[str]) -> None:
    """Run a small book, which compiles the kernels, and then time the large one."""
    chosen = [name for name in CASES if name in words] or CASES
    for name in chosen:
        with tempfile.TemporaryDirectory() as folder:
            for size in (50, policies):
                file = write_book(Path(folder), size, by_table="table" in words)
                file.write_text(file.read_text().replace("[products.income]", CASES[name]))
                run = process(*ULTIMO, "run", file, "--date", DATE, "--direct", "--store", folder)
        is_full = policies == 100_000
        report(f"{policies:,} policies, {name}, seconds", run.seconds, most=60 if is_full else None)
        report("  seconds of processor time", run.processor_seconds)
        report("  peak memory, GB", run.gigabytes, most=2 if is_full else None)


if __name__ == "__main__":
    main(next((int(word) for word in sys.argv[1:] if word.isdigit()), 100_000), sys.argv[1:])
