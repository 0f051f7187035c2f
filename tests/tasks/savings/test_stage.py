"""The stage savings, from the valuation file to the store."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from harness import DATE, cli, example, valuation, value
from support.pension import CONTRACT, MARKET, TECHNICAL
from ultimo.engine.savings import Dividends, project_savings
from ultimo.tasks.inputs import cohorts

BASES = """
stages = ["reserves", "means", "savings"]
portfolio.future_policies = "value"
funds = { a = {}, b = {} }

[bases.technical]
interest = { effective = 0.01 }
expenses = { per_premium = 0.04, per_policy = 20 }
rates.mortality = { law = "g82", a = 0.0005, b = 5.88, c = 0.038 }
rates.disabled_mortality = { law = "g82", a = 0.01, b = 5.88, c = 0.038 }
rates.disability = { intensity = 0.01, until_age = 65 }

[bases.market]
extends = "technical"
interest = { terms = [1, 7.5, 30], spot_rates = [0.02, 0.03, 0.035], compounding = "effective" }
expenses = { per_policy = 15, per_claim = 50, inflation = 0.02 }
rates.mortality = { law = "g82", a = 0.0005, b = 5.7, c = 0.038 }
rates.surrender = { probabilities = [0.05], frequency = 1 }
rates.free_policy = { intensity = 0.03 }

[products.term]
template = "term"
fund = "a"

[products.pension]
template = "pension"
fund = "b"
with_profit = true
surrender = true
free_policy = true

[products.endowment]
template = "endowment"
fund = "a"
with_profit = true
surrender = true
floor = false
transition_sums = [{ per = "extra", bonus = true }]
"""
COLUMNS = (
    *("product", "issue_age", "duration_months", "term_years", "benefit", "extra", "count"),
    *("state", "free_policy_factor", "bonus_units"),
)
ROWS = [
    ("term", 30, 12, 10, 1e5, None, 1, None, None, None),
    ("endowment", 40, 60, 20, 1e4, 0, 2, None, None, 0.1),
    ("endowment", 40, 60, 20, 3e4, 0, 1, None, None, 0.0),
    ("endowment", 40, 60, 20, 1e4, 5e4, 1, None, None, 0.2),
    ("endowment", 40, 60, 20, 1e4, 0, 1, None, 0.4, 0.2),
    ("endowment", 40, 60, 20, 0, 0, 1, None, None, None),
    ("endowment", 35, -7, 10, 1e4, 0, 1, None, None, None),
    ("endowment", 35, 120, 10, 1e4, 0, 1, None, None, 0.3),
    ("pension", 45, 100, None, 5e3, None, 3, "active", None, 0.05),
    ("pension", 45, 100, None, 4e3, None, 1, "disabled", None, None),
    ("pension", 45, 300, None, 4e3, None, 1, "active", 0.5, 0.1),
]
POLICIES = [dict(zip(COLUMNS, row, strict=True)) for row in ROWS]
EVERYONE = str([f"P{k}" for k in range(1, len(ROWS) + 1)])
RULE = "dividends = { fixed = 5, of_savings = [0.01, 0.005], of_surplus = 0.05 }"
AMOUNTS = ["savings_account", "surplus", "bonus_benefit", "total_benefits", "guaranteed_value"]


def run(folder, section, policies=POLICIES, **options):
    return value(valuation(folder, f"{BASES}\n[savings]\n{section}", policies), **options)


def test_the_stage_gives_what_the_contract_does(tmp_path):
    section = "[savings]\ndividends = { of_savings = { active = 0.01 }, of_surplus = 0.02 }"
    version = value(example(tmp_path, "with-profit", append=section), stages="savings")
    dividends = Dividends(of_savings={"active": 0.01}, of_surplus=0.02)
    alone = project_savings(replace(CONTRACT, steps_per_year=4), TECHNICAL, MARKET, dividends)
    for row in version.table("savings_paths").filter(time=30).iter_rows(named=True):
        own = alone.by_state[row["state"]]
        assert [row[n] for n in AMOUNTS] == pytest.approx([getattr(own, n)[30] for n in AMOUNTS])
    assert version.table("savings_values")["guaranteed_value"].item() == pytest.approx(-97_361.119)


def test_without_dividends_the_accounts_are_the_portfolio_means(tmp_path):
    version = run(tmp_path, "dividends = {}\nopening_surplus = 0.1")
    paths = version.table("savings_paths").group_by("cohort", "time").agg(pl.col(AMOUNTS).sum())
    both = version.table("portfolio_means").join(paths, on=["cohort", "time"])
    assert set(both["cohort"]) == {"a/endowment", "b/pension"}
    for ours, theirs in (
        ("savings_account", "technical_reserve"),
        ("guaranteed_value", "market_value"),
    ):
        assert both[ours].to_numpy() == pytest.approx(both[theirs].to_numpy(), rel=1e-7, abs=1e-4)
    values = version.table("savings_values").row(by_predicate=pl.col("fund") == "b", named=True)
    assert values["surplus"] == pytest.approx(0.1 * values["savings_account"])
    assert values["bonus_value"] == pytest.approx(0, abs=1e-6)
    margin = 1.1 * values["savings_account"] - values["guaranteed_value"]
    assert values["remaining_value"] == pytest.approx(margin)


@pytest.mark.parametrize(
    "section",
    [
        RULE,
        f"{RULE}\npooled_risk = true",
        "products.endowment.dividends = { fixed = -100, of_surplus = 0.2, non_negative = true }",
    ],
)
def test_a_cohort_is_the_sum_of_its_policies(tmp_path, section):
    version = run(tmp_path, f"{section}\nprognosis_for = {EVERYONE}", stages="savings")
    counts = pl.DataFrame({"policy_id": [f"P{k + 1}" for k in range(len(ROWS))]}).with_columns(
        pl.DataFrame(POLICIES).select("product", "count")
    )
    alone = version.table("bonus_prognosis").join(counts, on="policy_id")
    weighted = pl.col(AMOUNTS) * pl.col("probability") * pl.col("count")
    keys = ["product", "time", "state"]
    summed = alone.group_by(keys).agg(weighted.sum()).filter(pl.col("time") <= 1)
    later = (
        alone.group_by(keys)
        .agg(weighted.sum())
        .filter(pl.col("time") > 1, pl.col("state") != "expired", pl.col("savings_account") != 0)
    )
    summed = pl.concat([summed, later])
    paths = summed.select(keys).join(version.table("savings_paths"), on=keys, maintain_order="left")
    assert {"not started", "free alive", "free disabled", "expired"} <= set(paths["state"])
    assert_frame_equal(summed, paths.select(summed.columns), rel_tol=1e-9, abs_tol=1e-3)
    assert (version.table("savings_values")["bonus_value"].abs() > 100).all()
    assert version.table("checks")["passed"].all()
    warnings = version.table("warnings").filter(subject="savings.prognosis_for")
    assert warnings["message"].to_list() == ["the book has no with-profit policy 'P1'"]
    everyone = version.table("savings_paths").group_by("product", "time").agg(pl.sum("policies"))
    expected = np.where(everyone["product"] == "pension", 5, 8)
    assert everyone["policies"].to_numpy() == pytest.approx(expected)


def test_results_do_not_depend_on_the_batches(tmp_path, monkeypatch):
    whole = run(tmp_path / "whole", RULE, stages="savings")
    monkeypatch.setattr(cohorts, "BATCH_SIZE", 2)
    cut = run(tmp_path / "cut", f"{RULE}\nprognosis_for = ['P2']", stages="savings")
    for name in ("savings_paths", "savings_values"):
        assert_frame_equal(whole.table(name), cut.table(name), rel_tol=1e-11, abs_tol=1e-8)


def test_a_products_terms_come_before_its_funds(tmp_path):
    section = "opening_surplus = 0.2\nfunds.b = { dividends = {}, opening_surplus = 0.3 }\n"
    values = run(tmp_path, section + "products.pension.opening_surplus = 0").table("savings_values")
    endowment, pension = values.sort("product").iter_rows(named=True)
    assert endowment["surplus"] == pytest.approx(0.2 * endowment["savings_account"], rel=1e-3)
    assert endowment["bonus_value"] > 1000
    assert [pension["surplus"], pension["bonus_value"]] == pytest.approx([0, 0], abs=1e-6)


def test_dividends_that_cut_the_guarantee_get_a_warning(tmp_path):
    """An annuitant who lives on has a negative surplus, unless the risk is pooled."""
    bases = BASES.replace("b = 5.7,", "b = 5.88,")  # no loss on longevity
    for pooled, expected in (("false", ["b/pension"]), ("true", [])):
        text = f"{bases}\n[savings]\ndividends.of_surplus = 0.05\npooled_risk = {pooled}"
        version = value(valuation(tmp_path / pooled, text, POLICIES[-1:]), stages="savings")
        warnings = version.table("warnings")
        cuts = warnings.filter(pl.col("message").str.contains("below the contract's own"))
        assert cuts["subject"].to_list() == expected


def cuts_in(version):
    return [text for text in version.table("warnings")["message"] if "negative dividends" in text]


def test_selling_units_that_a_policy_opened_with_gets_a_warning(tmp_path):
    policies = [POLICIES[2] | {"bonus_units": 0.5}]
    version = run(tmp_path, "dividends.of_savings = -0.01", policies, stages="savings")
    assert (version.table("savings_paths")["bonus_benefit"] >= 0).all()
    (message,) = cuts_in(version)
    assert "in 1 of the cohort's rows, first for policy 'P1' in the state 'alive'" in message
    kept = run(tmp_path / "kept", "dividends = {}", policies, stages="savings")
    assert not cuts_in(kept)


def test_one_policys_gain_does_not_hide_anothers_cut(tmp_path):
    """A charge of 50 exceeds 1% of the small policy's account, but not of the large one's."""
    policies = [POLICIES[2] | {"benefit": 1e6}, POLICIES[2] | {"benefit": 1e3, "issue_age": 41}]
    section = "dividends = { fixed = -50, of_savings = 0.01 }"
    version = run(tmp_path, section, policies, stages="savings")
    assert (version.table("savings_paths")["bonus_benefit"] >= 0).all()
    (message,) = cuts_in(version)
    assert "in 1 of the cohort's rows, first for policy 'P2'" in message


def test_a_book_without_such_policies_gets_a_warning(tmp_path):
    warnings = run(tmp_path, "", POLICIES[:1]).table("warnings").filter(subject="savings")
    assert "no with-profit policy" in warnings["message"].item()


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("dividends.of_savings = 2", "savings.dividends.of_savings, value '2': must be less"),
        ("dividends.of_surplus = []", "savings.dividends.of_surplus"),
        ("dividends.fixed = { activ = 10 }", "did you mean 'active'?"),
        ("products.pension.dividends.fixed = { alive = 10 }", "value 'alive': is no state"),
        ("dividends.non_negative = true", "which products.pension is not"),
        ("products.term.opening_surplus = 0.1", "savings.products.term: is no with-profit product"),
        ("funds.c.opening_surplus = 0.1", "savings.funds.c: is no fund"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_valued(tmp_path, section, message):
    file = valuation(tmp_path, f"{BASES}\n[savings]\n{section}", POLICIES)
    ran = cli("validate", file, "--date", DATE)
    assert ran.code == 2
    assert message in " ".join(ran.err.split())


def test_a_state_may_have_the_name_of_one_of_ultimos_own(tmp_path):
    text = """
stages = ["savings"]
bases.technical = { interest.effective = 0.01, rates.exit.intensity = 0.05 }
bases.market = { extends = "technical", interest.effective = 0.03 }
[products.own]
with_profit = true
states = ["STATE", "dead"]
transitions = [{ source = "STATE", target = "dead", rate = "exit" }]
annuities = [{ bonus = true }]
"""
    policy = {
        "product": "own",
        "issue_age": 40,
        "duration_months": 7,
        "term_years": 9,
        "benefit": 1,
    }
    plain, odd = (
        value(valuation(tmp_path / name, text.replace("STATE", name), [policy]))
        for name in ("ill", "not started")
    )
    assert plain.table("savings_values")["bonus_value"][0] > 0
    assert_frame_equal(odd.table("savings_values"), plain.table("savings_values"))
