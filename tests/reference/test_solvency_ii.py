"""Solvency II against figures from a separate program that projects a small book year by year."""

import shutil
from pathlib import Path

import polars as pl
import pytest

from harness import value
from ultimo.data.solvency import rule_set
from ultimo.engine.bases.stresses import spot_rates
from ultimo.engine.capital.market import InterestShocks
from ultimo.schemas.settings.interest import CurveFile
from ultimo.tasks.builders.curves import stored_curve
from ultimo.verification import solvency_ii

HERE = Path(__file__).parent
TOTALS = dict(
    pl.read_csv(HERE / "solvency_ii/result_totals.csv")
    .filter(reading="main")
    .drop("reading")
    .rows()
)
RUN_OFF = pl.read_csv(HERE / "solvency_ii/result_run_off.csv")


def run(folder, date, more="", **options):
    shutil.copytree(HERE / "solvency_ii", folder / "solvency_ii", dirs_exist_ok=True)
    file = folder / "solvency_ii.toml"
    file.write_text((HERE / file.name).read_text() + more)
    return value(file, date, **options)


def book(version):
    return version.table("technical_provisions").filter(line="ALL").row(0, named=True)


def met(expected):
    return pytest.approx(expected, rel=1e-8, abs=1e-5)


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    return run(tmp_path_factory.mktemp("solvency"), "2026-12-31")


def test_todays_figures_are_met(version):
    required = version.table("capital_requirements").filter(pl.col("risk").is_in(list(TOTALS)))
    assert len(required) == 11
    for risk, gross, net in required.select("risk", "gross", "net").rows():
        assert (gross, net) == (met(TOTALS[risk]), met(TOTALS[risk])), risk
    for name in (
        "best_estimate",
        "surrender_value",
        "capital_at_risk",
        "pv_benefits",
        "pv_premiums",
    ):
        assert book(version)[name] == met(TOTALS[name]), name
    funds = dict(version.table("own_funds").select("item", "amount").rows())
    assert funds["mcr_linear"] == met(TOTALS["mcr_linear"])
    assert version.table("checks")["passed"].all()


@pytest.mark.parametrize("risk", RUN_OFF.columns[1:])
def test_every_future_year_is_met(version, risk):
    found = version.table("capital_run_off").filter(risk=risk).sort("time")["amount"].to_list()
    expected = RUN_OFF[risk].to_list()
    assert found == met(expected + [0.0] * (len(found) - len(expected)))


def test_the_margins_are_met(version):
    margins = {(r, m): x for r, m, x, _ in version.table("risk_margins").rows()}
    for rules in ("eu_2015", "eu_2027", "uk"):
        assert margins[rules, "full"] == met(TOTALS[f"risk_margin_{rules}"])
    assert margins["eu_2015", "best_estimate"] == met(
        TOTALS["risk_margin_eu_2015_best_estimate_driver"]
    )
    assert book(version)["risk_margin"] == met(TOTALS["risk_margin_eu_2015"])


def liability_changes(version):
    rows = version.table("capital_requirements").drop_nulls("liability_change")
    return [TOTALS["best_estimate"] + change for change in rows["liability_change"]]


def test_the_liabilities_on_the_shocked_curves_of_2015_are_met(version):
    assert liability_changes(version) == met(
        [TOTALS[f"best_estimate_{d}_2015"] for d in ("up", "down")]
    )


def test_the_rules_follow_the_date_and_published_shocks_are_used(tmp_path):
    curve = 'file = "solvency_ii/curve.csv"\ncompounding = "effective"\ncolumns.term = "maturity"'
    shocked = (
        f'\n[solvency_ii.interest_{d}]\n{curve}\ncolumns.rate = "{d}_2027"' for d in ("up", "down")
    )
    version = run(tmp_path, "2027-03-31", "".join(shocked))
    assert book(version)["risk_margin"] == met(TOTALS["risk_margin_eu_2027"])
    assert liability_changes(version) == met(
        [TOTALS[f"best_estimate_{d}_2027"] for d in ("up", "down")]
    )
    unconfirmed = version.manifest["solvency_ii"]["unconfirmed"]
    assert "risk_margin.decay" in unconfirmed
    assert "risk_margin.cost_of_capital" not in unconfirmed


def test_the_uks_rules_are_used_if_named(tmp_path):
    version = run(tmp_path, "2027-03-31", '\n[solvency_ii]\nrules = "uk"')
    assert book(version)["risk_margin"] == met(TOTALS["risk_margin_uk"])


@pytest.mark.parametrize(
    ("column", "quotes", "alpha"),
    [("swaps", "par", 0.11), ("swaps_alpha_20", "par", 0.2), ("zeros", "spot", 0.11)],
)
def test_the_curve_of_2027_and_its_shocks_are_met(column, quotes, alpha):
    quoted = pl.read_csv(HERE / "solvency_ii/quotes_2027.csv")
    expected = pl.read_csv(HERE / "solvency_ii/curves_2027.csv")
    weights = {str(term): share for term, _, share in quoted.rows() if share}
    terms = {"ufr": 0.033, "alpha": alpha, "weights": weights, "credit_risk_adjustment": 0.001}
    spec = CurveFile(file="", compounding="effective", extrapolation=terms)
    rows = quoted.select(term=pl.col("maturity") * 1.0, rate="rate", quotes=pl.lit(quotes))
    curve = stored_curve(spec, rows)
    assert spot_rates(curve) == pytest.approx(expected[column].to_numpy(), abs=6e-11)
    shocks = InterestShocks(**rule_set("eu_2027").tables["interest"])
    for name, sign in (("up", 1), ("down", -1)) if alpha == 0.11 else ():
        shocked = spot_rates(curve) + shocks.shifts(curve, sign)
        assert shocked == pytest.approx(expected[f"{column}_{name}"].to_numpy(), abs=6e-11)


def test_the_figures_that_verify_shows_are_met():
    found = list(solvency_ii.figures())
    assert len(found) == 47
    assert [figure for figure in found if not figure.is_met or figure.is_printed] == []


def test_named_stresses_give_both_readings_of_the_lapse_shock(tmp_path):
    shock = "probabilities = { lapse = 1.5, surrender = 1.5 }"
    text = f'\n[stresses.policy]\n{shock}\n[stresses.date]\n{shock}\nadverse_by = "date"'
    results = run(tmp_path, "2026-12-31", text, stages="stresses").table("stress_results")
    found = results.filter(cohort="ALL", measure="adverse_market_value")["difference"]
    totals = pl.read_csv(HERE / "solvency_ii/result_totals.csv").filter(measure="lapse_up")
    by_policy = totals.filter(reading="lapse_by_whole_policy")["value"].item()
    assert found.to_list() == met([by_policy, TOTALS["lapse_up"]])
