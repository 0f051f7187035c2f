"""What terms by policy and many product sections cost, in whole runs from files to a version.

    python benchmarks/variants.py [FOLDER]    with a folder, only write the books into it

The policies are endowments and annuities with exact dates of birth and issue. Premiums and
annuities are monthly, mortality improves, and the market basis has a 150-point curve and inflating
expenses. Each run has the stages reserves and means, and includes start-up.
"""

import datetime
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import DATE, ULTIMO, process, report
from realistic_book import write_tables

POLICIES = 200_000

BOOK = """
name = "book"
portfolio = {{ file = "policies.parquet", ignore = ["RATE", "CLASS", "INDEX"] }}
rates.best = {{ rate = "tariff", scale = 0.9, improvement = {{ yearly = 0.01, base_year = 2020 }} }}
rates.tariff = {mortality}
bases.technical = {{ interest.effective = {interest}, rates.mortality = "tariff" }}
products.savings = {{ template = "endowment", premium_frequency = 12, growth = {growth} }}
products.annuity = {{ template = "immediate_annuity", benefit_frequency = 12, growth = {growth} }}

[bases.market]
interest = {{ file = "curve.csv", compounding = "effective" }}
rates.mortality = "best"
expenses = {{ per_policy = 40, inflation = 0.02 }}
"""
TABLE = '{{ file = "mortality.csv", kind = "probability", after_last_age = "close", scale = {} }}'
CASES = ", ".join(f"C{k} = {TABLE.format(1 + k / 10)}" for k in range(10))
ONE = {"mortality": TABLE.format(1), "interest": 0.02, "growth": 0.02}
BOOKS = {
    "one": ONE,
    # Two products, ten classes and 25 rates of interest.
    "variants": {
        **ONE,
        "mortality": f'{{ by = "CLASS", cases = {{ {CASES} }} }}',
        "interest": '{ column = "RATE" }',
    },
    "escalation": {**ONE, "growth": '{ column = "INDEX" }'},
}

SECTION = """
[bases.generation{number}]
interest.effective = {rate}
rates.mortality = {{ law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }}
expenses = {{ initial_per_benefit = 0.03, per_premium = 0.02 }}

[products.tariff{number}]
template = "endowment"
technical_basis = "generation{number}"
"""


def policies():
    draw = np.random.default_rng(14)
    is_annuity = draw.random(POLICIES) < 0.4
    issued = np.datetime64(DATE) - draw.integers(0, 3600, POLICIES).astype("timedelta64[D]")
    age = np.where(is_annuity, draw.uniform(60, 75, POLICIES), draw.uniform(25, 55, POLICIES))
    term, benefit = draw.integers(10, 31, POLICIES), draw.integers(10, 200, POLICIES) * 1000.0
    return pl.DataFrame(
        {
            "policy_id": np.arange(POLICIES),
            "product": np.where(is_annuity, "annuity", "savings"),
            "sex": "M",
            "birth_date": issued - (age * 365.25).astype("timedelta64[D]"),
            "issue_date": issued,
            "term_years": np.where(is_annuity, np.nan, term),
            "benefit": np.where(is_annuity, benefit / 10, benefit),
            "premium": np.where(is_annuity, 0, 1.3 * benefit / term),
            "RATE": draw.integers(1, 26, POLICIES) / 800,
            "CLASS": np.char.add("C", draw.integers(0, 10, POLICIES).astype(str)),
            "INDEX": draw.uniform(0, 0.04, POLICIES),
        }
    ).fill_nan(None)


def write(folder):
    """Write each book's valuation file, all beside the same inputs."""
    policies().write_parquet(folder / "policies.parquet")
    write_tables(folder)
    for name, terms in BOOKS.items():
        (folder / f"{name}.toml").write_text(BOOK.format(**terms))
    for count in (200, 2000):
        sections = (SECTION.format(number=k, rate=0.01 + k / 1e5) for k in range(count))
        top = f'name = "book"\nportfolio.file = "{count}.csv"\n'
        (folder / f"{count}.toml").write_text(top + "".join(sections))
        row = {"issue_age": 40, "issue_date": datetime.date(2020, 1, 1), "term_years": 20}
        rows = [{"policy_id": k, "product": f"tariff{k}", **row} for k in range(count)]
        pl.DataFrame(rows).with_columns(benefit=1e5).write_csv(folder / f"{count}.csv")


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(folder)
        runs = {
            book: process(
                *ULTIMO,
                "run",
                folder / f"{book}.toml",
                "--date",
                DATE,
                "--direct",
                "--store",
                folder / f"store-{book}",
            )
            for book in (*BOOKS, "200", "2000")
        }
    for work, book, beside, most in (
        ("200,000 policies in 500 variants", "variants", "one", 2),
        ("200,000 policies, each with its own escalation", "escalation", "one", 2),
        ("2,000 product sections", "2000", "200", 10),
    ):
        ratio = runs[book].seconds / runs[beside].seconds
        report(f"{work}: {runs[book]}; beside {runs[beside]}; times as long", ratio, most=most)


if __name__ == "__main__":
    write(Path(sys.argv[1])) if sys.argv[1:] else main()
