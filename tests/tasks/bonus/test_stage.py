"""From the valuation file to the store."""

import numpy as np
import polars as pl
import pytest

from harness import DATE, cli, example, value
from ultimo import InputError, value_fund
from ultimo.engine.bonus import Dividend
from ultimo.tasks.bonus import plan, projecting
from ultimo.tasks.inputs import cohorts

FEW = {"count = 10000": "count = 200", "kappa = 0.2": "kappa = 0.02"}
BOOK = {
    "product": ["pension"] * 4,
    "issue_age": [30, 45, 50, 40],
    "duration_months": [100, 61, 300, 0],
    "benefit": [1e5, 5e4, 2e4, 1e5],
    "count": [2, 1, 3, 0],
    "state": ["active", "disabled", "active", "active"],
    "free_policy_factor": [0.5, None, None, None],
    "bonus_units": [0.1, 0, 0.3, 0],
}
IN_FORCE = {**FEW, "assets = 0": "funding_ratio = 1.1"}
TENORS = "[0.25, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100]"


def row(version):
    return version.table("bonus_values").row(0, named=True)


def failed(version):
    return version.table("checks").filter(~pl.col("passed"))["check"].to_list()


def external(name, more=""):
    return f'external = {{ file = "{name}", tenors = {TENORS}, compounding = "continuous"{more} }}'


def test_the_example(tmp_path):
    version = value(example(tmp_path, "with-profit"))
    fund = row(version)
    assert fund["guaranteed_value"] == pytest.approx(-97_361.119, abs=5e-4)
    assert fund["bonus_value"] == pytest.approx(97_360, abs=0.5)
    assert fund["remaining_value"] == pytest.approx(1, abs=0.5)
    raw = fund["guaranteed_value"] + fund["raw_bonus_value"] + fund["raw_remaining_value"]
    assert fund["leakage"] == pytest.approx(-raw)
    assert fund["leakage_error"] == pytest.approx(66, rel=0.05)
    assert 0 < abs(fund["leakage"]) < 3 * fund["leakage_error"]
    assert {"leakage", "martingale: deflator"} <= set(version.table("checks")["check"])
    assert version.table("warnings").is_empty()
    paths = version.table("bonus_paths")
    assert paths.shape[0] == 5 * 71
    assert paths.select((pl.col("p05") <= pl.col("p50")).all()).item()
    assert paths.filter(time=0, quantity="second_order_rate")["mean"].item() == pytest.approx(0.01)


def test_a_fund_in_force_with_a_product_without_bonus(tmp_path):
    term = '[products.term]\ntemplate = "term"'
    policies = {name: [*values, values[0]] for name, values in BOOK.items()}
    policies["term_years"] = [None] * 4 + [20]
    for name in ("state", "free_policy_factor", "bonus_units"):
        policies[name][-1] = None
    policies["product"][-1] = "term"
    version = value(example(tmp_path, "with-profit", policies, replace=IN_FORCE, append=term))
    fund, own = row(version), version.table("policy_values")
    assert fund["assets"] == pytest.approx(1.1 * own["technical_reserve"].sum(), rel=1e-8)
    assert fund["guaranteed_value"] == pytest.approx(own["market_value"].sum(), rel=1e-8)
    parts = version.table("bonus_cohort_values")
    assert parts["bonus_value"].to_list() == [pytest.approx(fund["bonus_value"]), 0]
    means = version.table("portfolio_means").filter(product="term")["technical_reserve"]
    path = version.table("bonus_cohort_paths").filter(product="term", quantity="technical_reserve")
    np.testing.assert_allclose(path["mean"][: len(means)], means, rtol=1e-7)
    assert failed(version) == []


def test_results_do_not_depend_on_blocks_workers_or_batches(tmp_path, monkeypatch):
    monkeypatch.setenv("ULTIMO_CACHE", "off")
    file, tables = example(tmp_path, "with-profit", BOOK, replace=IN_FORCE), []
    for workers, block, batch in ((1, 512, 100), (3, 34, 100), (2, 34, 3)):
        monkeypatch.setenv("ULTIMO_WORKERS", str(workers))
        monkeypatch.setattr(plan, "_BLOCK", block)
        monkeypatch.setattr(cohorts, "BATCH_SIZE", batch)
        monkeypatch.setattr(projecting, "_ROWS", batch // 3)
        version = value(file, stages="bonus")
        tables.append([version.table(name) for name in ("bonus_values", "bonus_paths")])
    assert all(a.equals(b) for a, b in zip(*tables[:2], strict=True))
    assert tables[2][0]["bonus_value"][0] == pytest.approx(
        tables[0][0]["bonus_value"][0], rel=1e-12
    )


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Scenarios with equity in a file, and the fund's values on the model that made them."""
    folder = tmp_path_factory.mktemp("written")
    changes = {**IN_FORCE, '"hedge"': "{ equity = 0.2, bonds = 0.6 }"}
    equity = "equity = { volatility = 0.15, correlation = 0.2 }"
    file = example(folder, "with-profit", BOOK, replace=changes, append=equity)
    assert cli("scenarios", file, "--date", DATE, "--output", folder / "s.parquet").code == 0
    return pl.read_parquet(folder / "s.parquet"), changes, row(value(file, stages="bonus"))


def on_file(folder, written, frame, name="s.parquet", more=", antithetic = true"):
    file = example(folder, "with-profit", BOOK, replace=written[1], append=external(name, more))
    (frame.write_csv if name.endswith("csv") else frame.write_parquet)(folder / name)
    return value(file, stages="bonus")


@pytest.mark.parametrize("name", ["s.parquet", "s.csv"])
def test_scenarios_written_and_read_back(tmp_path, written, name, monkeypatch):
    monkeypatch.setattr(plan, "_BLOCK", 128)
    version = on_file(tmp_path, written, written[0].sample(fraction=1, shuffle=True, seed=1), name)
    for column in ("bonus_value", "remaining_value", "shortfall_value", "raw_bonus_value"):
        assert row(version)[column] == pytest.approx(written[2][column], rel=1e-4)
    assert failed(version) == []


def test_a_short_rate_in_place_of_the_deflator(tmp_path, written):
    # A constant short rate of 2% in a market that expects 4% fails both kinds of test.
    frame = written[0].drop("deflator").with_columns(short_rate=0.02).filter(pl.col("time") < 50)
    version = on_file(tmp_path, written, frame)
    tests = version.table("martingale_tests").filter(asset="deflator", time=10)
    b = (1 - np.exp(-1.62953)) / 0.162953
    level, spread = 0.007006001 / 0.162953, (0.015384 / 0.162953) ** 2 / 2
    price = np.exp((level - spread) * (b - 10) - spread * 0.162953 * b**2 / 2 - 0.01 * b)
    assert tests["mean"].item() == pytest.approx(np.exp(-0.2) / price)
    assert {"leakage", "martingale: deflator"} <= set(failed(version))
    messages = "\n".join(version.table("warnings")["message"])
    assert "failed the check 'leakage'" in messages
    assert "the scenarios end after 49.875" in messages
    assert row(version)["bonus_value"] == row(version)["raw_bonus_value"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.filter(pl.int_range(pl.len()) != 5), "scenario 1 has no row for time 1"),
        (lambda f: f.filter(pl.col("time") > 0), "times must increase from 0"),
        (lambda f: f.with_columns(pl.col("deflator") * 100), "must be 1 at time 0"),
        (lambda f: f.with_columns(pl.col("zero_5") * 100), "zero_5.*must be at most 1"),
        (lambda f: f.drop("zero_10"), "zero_10"),
        (lambda f: f.drop("index"), "holds equity"),
        (lambda f: f.filter(pl.col("scenario") < 100), "count is 200, but the file has 99"),
    ],
)
def test_a_bad_scenario_file_is_refused(tmp_path, written, change, message):
    with pytest.raises(InputError, match=message):
        on_file(tmp_path, written, change(written[0].filter(pl.col("time") < 2)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("assets = 0", "assets = { 2026Q2 = 5 }", "no amount for 2026-09-30 or 2026Q3"),
        ("assets = 0", "assets = { September = 5 }", "'September' is not a date"),
        ("assets = 0", "assets = 0\nfunding_ratio = 1", "not both"),
        ("kappa = 0.2", "kappa = 20", "less than or equal to 1"),
        ('rule = "kappa", kappa = 0.2', 'rule = "fixed"', "effective or as force_of_interest"),
        ('rule = "kappa"', 'rule = "python"', '"kappa", "fixed" or "contribution"'),
        ('"hedge"', "{ equity = 0.6, bonds = 0.6 }", "more than 1"),
        ('"hedge"', "{ equity = 0.6 }", "give scenarios.equity"),
        ("seed = 1", "volatility = 0.1\nreversion = 0.001", "raise the reversion"),
    ],
)
def test_bad_settings_are_refused(tmp_path, old, new, message):
    ran = cli("validate", example(tmp_path, "with-profit", replace={old: new}), "--date", DATE)
    assert ran.code == 2
    assert message in ran.err


def test_a_fund_has_one_market_curve(tmp_path):
    other = '[products.term]\ntemplate = "term"\nmarket_basis = "technical"'
    policies = {"product": ["pension", "term"], "issue_age": 40, "duration_months": 0, "benefit": 1}
    policies["term_years"] = [None, 10]
    with pytest.raises(InputError, match="need the same market interest"):
        value(example(tmp_path, "with-profit", policies, append=other))


def test_assets_by_quarter_and_the_other_rules(tmp_path):
    changes = {**FEW, "assets = 0": "assets = { 2026Q2 = 1, 2026Q3 = 3e6 }", '"hedge"': '"cash"'}
    rule = '{ rule = "kappa", kappa = 0.02 }'
    for name, new in (
        ("a", '{ rule = "fixed", effective = 0.03 }'),
        ("b", '{ rule = "contribution", share = 0.9 }'),
    ):
        version = value(
            example(tmp_path / name, "with-profit", BOOK, replace={**changes, rule: new})
        )
        rate = version.table("bonus_paths").filter(time=0, quantity="second_order_rate")["mean"]
        assert rate.item() == pytest.approx(np.log(1.03) if name == "a" else 0.01, abs=1e-6)
        assert row(version)["assets"] == 3e6
        assert failed(version) == []


def test_defaults_are_warned_of(tmp_path):
    changes = {**FEW, "assets = 0": "", "[bases.market.interest]": "[interest.unused]"}
    changes["[bases.market.rates]"] = (
        "[bases.market]\ninterest = { effective = 0.03 }\n[bases.market.rates]"
    )
    version = value(example(tmp_path, "with-profit", BOOK, replace=changes))
    messages = "\n".join(version.table("warnings")["message"])
    assert "assets are taken to equal its liability" in messages
    assert "forward rates alone" in messages
    assert abs(row(version)["leakage"]) < 1e-6


def test_a_book_without_bonus(tmp_path):
    version = value(example(tmp_path, "textbook"), stages="bonus")
    assert "no policy is with-profit" in version.table("warnings")["message"].item()


def test_a_stress_keeps_cash_and_moves_the_scenarios(tmp_path):
    stress = "[stresses.down]\ninterest_shift = -0.005\nmass_lapse = 0.3"
    file = example(
        tmp_path, "with-profit", BOOK, replace=IN_FORCE | {'"hedge"': '"cash"'}, append=stress
    )
    base, stressed = value(file), value(file, stress="down")
    assert row(stressed)["assets"] == row(base)["assets"]
    market_value = stressed.table("policy_values")["market_value"].sum()
    assert row(stressed)["guaranteed_value"] == pytest.approx(market_value, rel=1e-7)
    assert 0 < row(stressed)["bonus_value"] < 0.9 * row(base)["bonus_value"]
    assert failed(stressed) == []


def test_a_rule_from_python_on_a_valuation_file(tmp_path):
    fixed = {'"kappa", kappa = 0.02': '"fixed", force_of_interest = 0.03'}
    file = example(tmp_path, "with-profit", BOOK, replace={**IN_FORCE, **fixed})

    def rule(shape, holders):
        return Dividend(0, 0.03 - holders.technical_rate, 0.03 - holders.technical_rate)

    own, published = value_fund(file, DATE, dividends=rule), row(value(file))
    assert own.assets == pytest.approx(published["assets"])
    assert own.bonus.value == pytest.approx(published["bonus_value"], rel=1e-5)
    with pytest.raises(InputError, match="did you mean 'main'"):
        value_fund(file, DATE, "mainn")
