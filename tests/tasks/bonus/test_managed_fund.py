"""A managed fund from the valuation file to the store: what adds up, and what must not move."""

import numpy as np
import polars as pl
import pytest

from harness import DATE, cli, valuation, value
from support import plain_fund as plain
from support.funds import EVERYTHING, FEATURES, HOLDINGS, PLAIN, POLICIES, fund_file, values_of
from ultimo import InputError
from ultimo.engine.bonus.managed_run import ManagedRun

MANY = {"count": 2000, "shown": 3, "by_state": True}
BONUS = "future_discretionary_benefits"


def failed(version):
    return version.table("checks").filter(~pl.col("passed"))["check"].to_list()


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    return value(fund_file(tmp_path_factory.mktemp("fund"), EVERYTHING, scenarios=MANY))


def test_nothing_leaks(version):
    fund = version.table("bonus_values").row(0, named=True)
    assert 0 < abs(fund["leakage"]) < 3 * fund["leakage_error"] < 0.004 * fund["assets"]
    assert "martingale: property" in version.table("checks")["check"]
    assert failed(version) == []


@pytest.mark.parametrize("lost", ["OWNERS_SHARE", "INJECTIONS", "BEHAVIOUR"])
def test_a_planted_leak_is_caught(tmp_path, monkeypatch, lost):
    book = ManagedRun._book
    monkeypatch.setenv("ULTIMO_CACHE", "off")
    monkeypatch.setattr(
        ManagedRun,
        "_book",
        lambda run, n, flow, sums: book(run, n, flow, sums * (flow.name != lost)),
    )
    owners = {"owners": {"share": 0.3, "least_buffer": 0.04}}
    leaking = value(fund_file(tmp_path, EVERYTHING | owners, scenarios={"count": 6000}))
    assert failed(leaking) == ["leakage"]


def test_the_cash_flows_add_up_to_the_values(version):
    values, flows = values_of(version), version.table("fund_cash_flows")
    sums = dict(flows.group_by("kind").agg(pl.sum("deflated")).rows())
    guaranteed = ("premiums", "benefits", "expenses", "commission", "behaviour")
    owners = sums["owners_share"] + sums["injections"] + sums["remaining"]
    assert sum(sums[kind] for kind in guaranteed) == pytest.approx(values["guaranteed_benefits"])
    assert sums["bonus"] + sums["terminal_bonus"] == pytest.approx(values[BONUS])
    assert owners == pytest.approx(values["owners_value"]) == values["own_funds"]
    assert sum(sums.values()) == pytest.approx(values["assets"], rel=1e-12)
    assert version.table("bonus_declarations")["value"].sum() == pytest.approx(values[BONUS])
    first = flows.filter(kind="premiums", time=0)["deflated"].item()
    paid = sum(own.paid(0, 1, plain.FORWARD)[2] for own in POLICIES)
    assert first == pytest.approx(-paid)


def test_single_scenarios_and_their_states(tmp_path, version):
    fund = EVERYTHING | {"terminal_bonus": None, "dynamic_surrender": None}
    file = fund_file(tmp_path, fund, scenarios=MANY | {"count": 4})
    own = value(file)
    paths = own.table("bonus_scenario_paths").pivot(
        "quantity", index=["scenario", "time"], values="value"
    )
    states = own.table("bonus_state_paths")
    # The fund gives new units their cohort's mean lag, and the states give each policy its own.
    np.testing.assert_allclose(states["bonus_cash_flow"], paths["bonus_cash_flow"], 1e-5, 1e-6)
    assert states.filter(time=1)["policies"].to_list() == [pytest.approx(4 * plain.alive(1))] * 3
    assert cli("scenarios", file, "--date", DATE, "-o", tmp_path / "s.parquet").code == 0
    rows = pl.read_parquet(tmp_path / "s.parquet").join(paths, on=["scenario", "time"])
    assert len(rows) == len(paths)
    np.testing.assert_allclose(rows["deflator"], rows["deflator_right"])
    np.testing.assert_allclose(np.exp(-10 * rows["zero_10"]), rows["bond_price"], rtol=1e-6)
    assert version.table("bonus_state_paths")["scenario"].unique().to_list() == [1, 2, 3]


def test_the_time_value_is_nil_without_volatility_and_rises_with_it(tmp_path):
    found = []
    for scale in (0, 0.5, 1, 1.5):
        indices = {"equity": {"volatility": 0.18 * scale}, "property": {"volatility": 0.1 * scale}}
        scenarios = {"count": 1000, "volatility": 0.01 * scale, **indices}
        own = value(fund_file(tmp_path / str(scale), EVERYTHING, scenarios=scenarios))
        found.append([values_of(own, name)["time_value"] for name in ("value", "standard_error")])
    values, errors = np.transpose(found)
    assert values[0] == pytest.approx(0, abs=1e-6)
    assert (np.diff(values) > 4 * errors[1:]).all()


MATCHED = """
stages = ["stresses"]
bases.technical = { interest.effective = 0.03, rates.mortality.intensity = 0.001 }
bases.market = { interest.effective = 0.025, rates.mortality.intensity = 0.001 }
products.savings = { template = "pure_endowment", with_profit = true }
scenarios = { volatility = 0.008, reversion = 0.1, count = 200 }
stresses.down = { interest_shift = -0.005, bonus = true }
stresses.both = { interest_shift = -0.005, scale.mortality = 0.5, bonus = true }
[funds.main]
"""
SAVER = {"product": "savings", "issue_age": 40, "duration_months": 0, "term_years": 15}
SAVER |= {"benefit": 1e6, "premium": 0}


def changes(version, stress, column="difference"):
    return dict(
        version.table("fund_stresses").filter(stress=stress).select("measure", column).rows()
    )


@pytest.mark.parametrize("assets", ["assets = 750000", 'holdings.file = "h.csv"'])
def test_a_matched_fund_does_not_feel_interest(tmp_path, assets):
    text = f'{MATCHED}{assets}\ndividends = {{ rule = "fixed", effective = 0.03 }}'
    file, due = valuation(tmp_path, text, [SAVER]), 1e6 * np.exp(-0.015)
    (tmp_path / "h.csv").write_text(
        f"kind,nominal,maturity_date,market_value\ngovernment_bond,{due},2041-10-01,\ncash,,,7e4"
    )
    version = value(file)
    rise = due * (1.02**-15 - 1.025**-15)
    assert changes(version, "down")["assets"] == pytest.approx(rise, rel=1e-9)
    assert changes(version, "down")["own_funds"] == pytest.approx(0, abs=1e-3)
    # The bonds match the payments as they were expected before the stress.
    assert changes(version, "both")["assets"] == pytest.approx(rise, rel=1e-9)
    more = 1e6 * np.exp(-0.0075) - due
    assert changes(version, "both")["own_funds"] == pytest.approx(-more * 1.02**-15, rel=1e-6)


def test_bonus_absorbs_nothing_of_a_loss_that_is_hedged(tmp_path):
    text = MATCHED.replace("0.008", "0.0") + "assets = 750000"
    results = value(valuation(tmp_path, text, [SAVER])).table("stress_results")
    bonus = results.filter(stress="down", cohort="ALL", measure="bonus_value").row(0, named=True)
    # The free assets are spent at 20% a year, and buy units at the technical price.
    free, times = 750_000 - 1e6 * np.exp(-0.015) / 1.025**15, np.linspace(0, 15, 3001)
    for name, rate in (("base", 1.025), ("stressed", 1.02)):
        spent = np.trapezoid(0.2 * (1.03 / rate) ** (15 - times), times)
        assert bonus[name] == pytest.approx(free * -np.expm1(-spent), rel=2e-4)


def test_the_error_of_a_difference_is_its_spread_over_seeds(tmp_path):
    stresses, found = {"crash": {"equity_fall": 0.1, "bonus": True}}, []
    file = fund_file(
        tmp_path, EVERYTHING, stages=["stresses"], stresses=stresses, scenarios={"count": 200}
    )
    for seed in range(8):
        results = value(file, seed=seed).table("stress_results")
        found.append(
            results.filter(cohort="ALL", measure="bonus_value")
            .select("difference", "standard_error")
            .row(0)
        )
    differences, errors = np.transpose(found)
    assert 0.45 < differences.std(ddof=1) / errors.mean() < 1.7  # chi-squared, 7 degrees, 97%
    assert results.filter(measure="market_value")["standard_error"].is_null().all()


def test_the_movement_of_a_fund_that_goes_as_expected(tmp_path):
    """A saver without deaths gets 2% a year, and the assets are a surprise of 10,000."""
    text = """
    stages = ["reserves", "movement", "bonus"]
    bases.technical = { interest.force_of_interest = 0.01, rates.mortality.intensity = 0.0 }
    bases.market = { interest.force_of_interest = 0.03, rates.mortality.intensity = 0.0 }
    products.savings = { template = "pure_endowment", with_profit = true }
    scenarios = { volatility = 0.0, count = 2 }
    funds.main.dividends = { rule = "fixed", force_of_interest = 0.02 }
    funds.main.terminal_bonus.share = 0.5
    """
    found = []
    for name, surprise in (("plain", 0), ("rich", 1e4)):
        assets = f"funds.main.assets = {{ 2025Q4 = 9e5, 2026Q4 = {9e5 * np.exp(0.03) + surprise} }}"
        for date, months, units in (("2025-12-31", 0, 0), ("2026-12-31", 12, np.expm1(0.01))):
            saver = SAVER | {"duration_months": months, "bonus_units": units, "term_years": 14.5}
            version = value(valuation(tmp_path / name, text + assets, [saver]), date)
        found.append(dict(version.table("bonus_movement").select("step", "amount").rows()))
    steps, rich = found
    assert steps["granted"] == pytest.approx(-1e6 * np.expm1(0.01) * np.exp(-0.03 * 13.5))
    assert steps["interest"] == pytest.approx(steps["opening"] * np.expm1(0.03))
    assert [steps["free_assets"], steps["other"], rich["other"]] == pytest.approx([0] * 3, abs=1e-3)
    assert rich["free_assets"] == pytest.approx(rich["closing"] - steps["closing"])
    assert rich["free_assets"] > 4000


@pytest.mark.parametrize(
    ("keys", "row", "message"),
    [
        ({"assets": 5}, {}, "leave out assets and funding_ratio"),
        ({"investment": "hedge"}, {}, "cannot be the hedge"),
        ({}, {"kind": "gold"}, "row 2.*kind.*must be one of bond"),
        ({}, {"term_years": None}, "row 2.*give maturity_date or term_years"),
        ({}, {"term_years": None, "maturity_date": "2026-09-30"}, "row 2.*a matured bond as cash"),
        ({}, {"coupon": 4}, "row 2.*coupon.*at most 0.5"),
        ({"dividends": {"rule": "smoothed", "announced": {"2025": 0.02}}}, {}, "no rate for 2026"),
        ({"dividends": {"rule": "smoothed", "announced": 0.02, "floor": 0.1}}, {}, "above its cap"),
        ({"dividends": {"rule": "fixed", "effective": {"1": 0.02}}}, {}, "not a calendar year"),
        ({"de_risking": {"full_at": 0.0}}, {}, "de_risking.*higher buffer than none_at"),
        ({"dividends": {"rule": "installed", "name": "levl"}}, {}, "did you mean 'level'"),
        ({"dividends": {"rule": "installed", "name": "level"}}, {}, "parameters.*'rate'"),
        ({"dividends": {"rule": "installed", "name": "broken"}}, {}, "float in place of Dividend"),
    ],
)
def test_bad_input_is_refused(tmp_path, keys, row, message):
    holdings = [HOLDINGS[0] | row, *HOLDINGS[1:]]
    with pytest.raises(InputError, match=message):
        value(fund_file(tmp_path, PLAIN | FEATURES["holdings"] | keys, holdings=holdings))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"market_value": 98.5}, "implies a spread outside -10% to 50%, in rows 2 "),
        ({"market_value": 4e8}, "implies a spread outside -10% to 50%, in rows 2 "),
        ({"coupon": None, "coupon_rate": 0.04}, "no coupon for any bond"),
        ({"market_value": 3e5}, None),
        ({"market_value": 4.15e5, "term_years": 0.002}, None),
    ],
)
def test_doubtful_bonds_get_a_warning(tmp_path, row, message):
    holdings = [HOLDINGS[0] | {"spread": None} | row, *HOLDINGS[2:]]
    version = value(fund_file(tmp_path, PLAIN | FEATURES["holdings"], holdings=holdings))
    found = [own for own in version.table("warnings")["message"] if "holdings" in own]
    assert [message in own for own in found] == ([True] if message else [])


def test_installed_rules_are_published_stressed_and_recorded(tmp_path):
    stresses = {"crash": {"equity_fall": 0.4, "interest_shift": -0.005, "bonus": True}}
    fund = EVERYTHING | PLAIN | {"holdings": None, "de_risking": None, "dynamic_surrender": None}
    fund |= {"investment": {"rule": "installed", "name": "by_duration"}}
    level = {"dividends": {"rule": "installed", "name": "level", "parameters": {"rate": 0.028}}}
    built_in, own = (
        value(fund_file(tmp_path / name, keys, stages=["bonus", "stresses"], stresses=stresses))
        for name, keys in (("a", fund), ("b", fund | level))
    )
    assert values_of(own) == pytest.approx(values_of(built_in), rel=1e-3, abs=1e-6)
    moved = changes(own, "crash")
    assert moved["assets"] - moved["guaranteed_benefits"] == pytest.approx(-0.2 * PLAIN["assets"])
    first, second = own.manifest["run"]["rules"]
    assert (first["function"], first["package"], first["version"]) == (
        "board_rules:level",
        "board-rules",
        "1.2",
    )
    assert second["key"] == "funds.main.investment" and len(second["source_sha256"]) == 64
