"""One product with terms by policy equals, in every stage, a section for each combination."""

import datetime
import itertools
import random

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from harness import DATE, value

COMMON = """
name = "book"
stages = ["reserves", "means", "analysis", "movement", "bonus", "savings", "surplus", "stresses"]
portfolio.file = "policies-{quarter}.csv"
movement.exits.file = "exits.csv"
analysis = { experience_basis = "experience" }
# Monthly steps put each benefit on the end of a step. Inside one, a cohort shares a mean date.
scenarios = { count = 40, seed = 7, reversion = 0.1, volatility = 0.008, steps_per_year = 12 }
savings = { dividends = { of_excess_interest = 0.8 }, pooled_risk = true, steps_per_year = 1 }
funds.main = { funding_ratio = 1.15, dividends = { rule = "kappa", kappa = 0.1 } }
stresses.mortality.scale = { mortality = 1.15 }
rates.S = { law = "makeham", a = 0.0006, b = 2e-5, c = 1.11 }
rates.N = { law = "makeham", a = 0.0003, b = 1e-5, c = 1.11 }

[surplus]
interest = { model = "ar1", start = 0.022, mean = 0.03, persistence = 0.8, volatility = 0.004 }
opening_assets = "reserve"
horizon = 2
method = "moments"

[bases.experience]
interest.effective = 0.04
rates = { mortality = "N", surrender = { intensity = 0.03 } }
"""

BASES = """
[bases.technical{name}]
interest.effective = {guarantee}
rates.mortality = {mortality}
expenses = {{ per_premium = 0.05, per_policy = 40 }}

[bases.market{name}]
interest.effective = 0.03
rates.mortality = {{ rate = {mortality}, scale = 0.85 }}
rates.surrender = {{ intensity = 0.04 }}
"""

PRODUCTS = """
[products.savings{name}]
template = "endowment"
with_profit = true
surrender = true
premium_frequency = {mode}
technical_basis = "technical{name}"
market_basis = "market{name}"

[products.cover{name}]
template = "term"
premium_frequency = {mode}
growth = {index}
technical_basis = "technical{name}"
market_basis = "market{name}"
"""

BY_POLICY = {
    "name": "",
    "guarantee": '{ column = "GUAR" }',
    "mortality": '{ by = "SMK", cases = { S = "S", N = "N" } }',
    "mode": '{ column = "MODE" }',
    "index": '{ column = "INDEX" }',
}

NOT_ADDITIVE = r"^(p\d\d|standard_error|correlation|sd|loss_sd|investment_variance)$"


def draw(seed):
    """A book of a few policies, each with its own terms."""
    chance = random.Random(seed)
    return [
        {
            "policy_id": f"P{k}",
            "product": product,
            "birth_date": datetime.date(chance.randint(1960, 1985), chance.randint(1, 12), 9),
            "issue_date": datetime.date(chance.randint(2021, 2025), chance.randint(1, 12), 1),
            "term_years": chance.randint(7, 10),
            "benefit": chance.randint(20, 90) * 1000,
            "count": chance.randint(2, 4),
            "MODE": chance.choice([1, 4, 12]),
            "SMK": chance.choice("SN"),
            "GUAR": chance.choice([0.005, 0.015]),
            "INDEX": chance.choice([0, 0.02, 0.035]),
        }
        for k, product in zip(range(9), itertools.cycle(["savings", "savings", "cover"]))
    ]


def closed(folder, sections, rows):
    """Value two quarters, between which two policies have exits and one is new."""
    folder.mkdir()
    file = folder / "valuation.toml"
    file.write_text(COMMON + sections)
    new = {**rows[0], "policy_id": "new", "issue_date": datetime.date(2026, 8, 1)}
    later = [{**row, "count": row["count"] - (row in rows[1:3])} for row in rows]
    pl.DataFrame(rows, strict=False).write_csv(folder / "policies-2026Q2.csv")
    pl.DataFrame([*later, new], strict=False).write_csv(folder / "policies-2026Q3.csv")
    exits = "policy_id,cause,date\nP1,surrender,2026-08-20\nP2,death,2026-07-11\n"
    (folder / "exits.csv").write_text(exits)
    value(file, "2026-06-30", stages=["reserves"])
    return value(file, DATE)


def written_out(rows):
    """The same book with a section for each combination of terms."""
    sections, renamed = {}, []
    for row in rows:
        name = f"_{row['MODE']}{row['SMK']}{row['GUAR']}_{row['INDEX']}".replace(".", "")
        terms = {"guarantee": row["GUAR"], "mortality": f'"{row["SMK"]}"', "mode": row["MODE"]}
        sections[name] = (BASES + PRODUCTS).format(name=name, index=row["INDEX"], **terms)
        renamed.append({**row, "product": row["product"] + name})
    return "".join(sections.values()), renamed


def summed(table):
    """A table with its amounts added up over the sections that stand for one product."""
    table = table.drop("cohort", "since_version", pl.selectors.matches(NOT_ADDITIVE), strict=False)
    if "quantity" in table.columns:
        table = table.filter(pl.col("quantity").cast(pl.String) != "second_order_rate")
    if "savings_account" in table.columns and "time" in table.columns:
        table = table.filter(pl.col("time") <= 1)  # a section's paths stop with its last policy
    if "product" in table.columns:
        table = table.with_columns(pl.col("product").cast(pl.String).str.replace("_.*", ""))
    keys = [name for name, kind in table.schema.items() if not kind.is_numeric() or name == "time"]
    keys += [name for name in ("year", "period", "scenario") if name in table.columns]
    return table.group_by(set(keys)).sum().sort(keys).select(sorted(table.columns))


@pytest.mark.parametrize("seed", [1, 2])
def test_every_table_equals_that_of_a_section_for_each_combination(tmp_path, seed):
    rows = draw(seed)
    own = closed(tmp_path / "own", (BASES + PRODUCTS).format(**BY_POLICY), rows)
    twin = closed(tmp_path / "twin", *written_out(rows))
    assert own.table("checks")["passed"].all()
    assert own.table("policy_values")["cohort"].n_unique() == 2
    assert set(own.tables) == set(twin.tables)
    for name in sorted(set(own.tables) - {"warnings", "checks"}):
        tables = (summed(version.table(name)) for version in (own, twin))
        assert_frame_equal(*tables, rel_tol=1e-7, abs_tol=1e-6)


def test_a_split_into_cases_that_are_alike_changes_no_spread(tmp_path):
    """Deviations and quantiles do not add up over sections, so they are held to an unsplit book."""
    plain = {"name": "", "guarantee": 0.01, "mortality": '"N"', "mode": 12, "index": 0.02}
    alike = {**plain, "mortality": '{ by = "SMK", cases = { S = "N", N = "N" } }'}
    own, twin = (
        closed(tmp_path / name, (BASES + PRODUCTS).format(**terms), draw(3))
        for name, terms in (("own", alike), ("twin", plain))
    )
    for name in sorted(set(twin.tables) - {"warnings", "checks"}):
        tables = [version.table(name) for version in (own, twin)]
        if name != "policy_values" and "policy_id" in tables[0].columns:
            tables = [table.sort("policy_id", maintain_order=True) for table in tables]
        assert_frame_equal(*tables, rel_tol=1e-7, abs_tol=1e-6)
