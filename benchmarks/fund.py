"""A with-profit fund with everything on: python benchmarks/fund.py [POLICIES]

100,000 policies of the realistic book, with exact dates, monthly payments and ten technical rates,
are projected over 1,000 scenarios. Its endowments and pensions are with-profit. The fund has 2,000
holdings, smoothed declarations, de-risking, terminal bonus, owners and dynamic surrender, and three
scenarios are published one by one and by state. The time is for a whole process on two workers.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import DATE, ULTIMO, Process, process, report
from realistic_book import VALUATION, draw_policies, write_tables

import ultimo

HOLDINGS = 2_000
RATES = np.linspace(0.005, 0.0275, 10).round(4)
FUND = """
[funds.main]
holdings.file = "holdings.csv"
investment = { equity = 0.15, property = 0.05, bonds = 0.78, bond_term = 12 }
de_risking = { full_at = 0.08 }
dividends = { rule = "smoothed", announced = { 2026 = 0.025, 2027 = 0.0275 }, cap = 0.06 }
terminal_bonus = { share = 0.5, above = 0.05 }
owners = { share = 0.1 }
dynamic_surrender = { sensitivity = 3, above = 0.01 }

[scenarios]
count = 1000
reversion = 0.1
volatility = 0.008
equity = { volatility = 0.16, correlation = 0.1 }
property = { volatility = 0.1, equity_correlation = 0.4 }
shown = 3
by_state = true
"""


def write_fund(folder: Path, count: int) -> Path:
    """Write the valuation file and its inputs, with assets of about 110% of the reserves."""
    folder.mkdir()
    write_tables(folder)
    draw = np.random.default_rng(17)
    policies = draw_policies(count).with_columns(guarantee=draw.choice(RATES, count))
    policies.write_parquet(folder / "fund.parquet")
    assets, bonds = 77_000 * count, HOLDINGS - 3
    held = {
        "kind": draw.choice(["bond", "government_bond"], bonds),
        "nominal": 0.78 * assets / bonds,
        "coupon": draw.uniform(0.01, 0.05, bonds),
        "term_years": draw.uniform(0.1, 30, bonds),
        "spread": draw.uniform(0, 0.01, bonds),
    }
    others = {
        "kind": ["equity", "property", "cash"],
        "market_value": assets * np.r_[15, 5, 2] / 100,
    }
    frames = pl.DataFrame(held), pl.DataFrame(others)
    pl.concat(frames, how="diagonal").write_csv(folder / "holdings.csv")
    keys = {"name": "fund", "portfolio": "fund", "stages": ["bonus"], "term": ""}
    text = VALUATION.format(**keys, savings="with_profit = true\n")
    assert text.count("effective = 0.02\n") == 2
    file = folder / "fund.toml"
    file.write_text(text.replace("= 0.02\nexpenses", '= { column = "guarantee" }\nexpenses') + FUND)
    return file


def run(file: Path) -> Process:
    options = ("--date", DATE, "--store", file.parent / "store", "--direct", "--workers", 2)
    return process(*ULTIMO, "run", file, *options)


def main(count: int = 100_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        run(write_fund(Path(folder, "compiling"), 3_000))
        done = run(file := write_fund(Path(folder, "timed"), count))
        (version,) = ultimo.open_store(file.parent / "store").versions("fund")
        checks = version.table("checks")
        assert "leakage" in checks["check"] and checks["passed"].all(), checks
        for measure, value, error in version.table("fund_values").drop("fund").rows():
            print(f"{measure:>30} {value / 1e6:10.1f} ± {error / 1e6:.1f} million")
    text = (
        f"{count:,} policies and 1,000 scenarios, {done.processor_seconds:.0f} s of processor time"
    )
    report(f"{text}; seconds", done.seconds, most=60)
    report(f"{text}; gigabytes", done.gigabytes, most=2)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
