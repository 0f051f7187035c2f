"""The manual's table of features by stage says what a run of each feature in each stage does."""

import re

import polars as pl
import pytest

from harness import DATE, ROOT, valuation, value
from ultimo.schemas.faults import InputError
from ultimo.schemas.stages import STAGES
from ultimo.tasks.versions.explain import explain

SETTINGS = """
funds.main.funding_ratio = 1.2
scenarios = { count = 200, reversion = 0.1, volatility = 0.005, equity.volatility = 0.1 }
savings.dividends.of_surplus = 0.1
surplus = { horizon = 2, method = "moments" }
solvency_ii.inputs.reinsurer_default = 10
stresses.deaths.scale.mortality = 1.5

[bases.technical]
interest.effective = 0.02
rates.mortality = { law = "makeham", a = 0.0005, b = 2e-5, c = 1.1 }
rates.disability.intensity = 0.01
rates.recovery = { probabilities = [0.6, 0.3, 0.1], clock = "state" }
rates.disabled_mortality.intensity = 0.04

[bases.market]
extends = "technical"
interest.effective = 0.03
rates.surrender.intensity = 0.03
rates.free_policy.intensity = 0.02

[treaties.quota]
share = 0.4
"""
ENDOWMENT = 'template = "endowment"\nwith_profit = true\n'
INCOME = 'template = "income_protection"\nbenefit_frequency = 4\ndeferred_months = 6\n'
LINKED = 'template = "unit_linked"\naccount = { fund_fee = 0.01, frequency = 1 }\n'
ABOVE = 'transition_sums = [{ of = "reserve", amount = 1.2, above = "benefit" }]\n'
CEDED = 'treaties = ["quota"]\n'
FEATURES = {  # a row of the table, with its products and their policies' further columns
    "Surrender and free policies": {
        "options": (f"{ENDOWMENT}surrender = true\nfree_policy = true", {}),
    },
    "Benefits of the reserve or the premiums": {
        "greater": (ENDOWMENT + ABOVE, {}),
        "refund": (ENDOWMENT + 'transition_sums = [{ of = "premiums_paid" }]', {}),
    },
    "Two lives": {
        "joint": (f'{ENDOWMENT}second_life.cover = "second_death"', {"second_issue_age": 61}),
    },
    "Time in a state": {"income": (f"{INCOME}with_profit = true", {"premium": 90})},
    "Accounts": {"linked": (LINKED, {"account": 4000})},
    "Reinsurance": {"ceded": (ENDOWMENT + CEDED, {})},
}
CEDED_ACCOUNT = {"ceded_units": (LINKED + CEDED, {"account": 4000})}
"""The one product of a reinsured book that the stage guarantees has anything to do with."""

POLICY = {"issue_age": 55, "issue_date": "2023-08-10", "term_years": 8}
POLICY |= {"benefit": 10_000, "premium": 1150}
SAID = {"expected": "expected cash flows", "gross": "gross of", "left out": "not projected here"}
SAID["partly"] = ""  # each has a warning of its own


def tables():
    """The page's tables, as rows of cells without the rule under the heading."""
    text = (ROOT / "docs/features-by-stage.md").read_text("utf-8")
    plain = re.sub(r"\[([^]]+)\]\([^)]+\)|`", lambda link: link[1] or "", text)
    return [
        [line.strip("| ").split(" | ") for line in table.splitlines() if "---" not in line]
        for table in re.findall(r"(?:^\|.*\n)+", plain, re.M)
    ]


HEADER, *ROWS = tables()[0]
CELLS = [(row[0], *cell) for row in ROWS for cell in zip(HEADER[1:], row[1:], strict=True)]


def write(folder, products, head=""):
    sections = "".join(f"\n[products.{name}]\n{keys}\n" for name, (keys, _) in products.items())
    rows = [
        {"policy_id": f"{name} {age}", "product": name, **POLICY, "issue_age": age, **columns}
        for name, (_, columns) in products.items()
        for age in (55, 62)
    ]
    return valuation(folder, head + SETTINGS + sections, rows)


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    """Two policies of each product, in every stage."""
    products = {name: own for feature in FEATURES.values() for name, own in feature.items()}
    head = f"stages = {list(STAGES)}\n"
    file = write(tmp_path_factory.mktemp("features"), products | CEDED_ACCOUNT, head)
    value(file, "2026-06-30", stages="reserves")
    return value(file, DATE)


TODAY = {  # where a stage has the value of a cohort, and which of its policies' values that is
    "reserves": ("policy_values", "market_value", {}, "market_value"),
    "means": ("cash_flows", "pv_net_outgo", {}, "market_value"),
    "movement": ("movement", "amount", {"source": "closing"}, "market_value"),
    "stresses": ("stress_results", "base", {"measure": "market_value"}, "market_value"),
    "analysis": ("valuation_values", "value", {"valuation": "gross"}, "technical_reserve"),
    "bonus": ("bonus_cohort_values", "guaranteed_value", {}, "market_value"),
    "savings": ("savings_values", "guaranteed_value", {}, "market_value"),
    "surplus": ("surplus_opening", "reserve", {}, "market_value"),
}
CEDED_TODAY = {
    "reserves": ("ceded_values", "market_value", {}),
    "means": ("net_cash_flows", "pv_net_outgo", {"part": "ceded"}),
    "movement": ("net_movement", "amount", {"part": "ceded", "source": "closing"}),
    "stresses": ("net_stress_results", "base", {"measure": "ceded_market_value"}),
}


def total(version, product, table, column, where):
    return version.table(table).filter(cohort=f"main/{product}", **where)[column].sum()


def has_every_policy(version, product, stage):
    """Whether a stage's figures stand for both policies. Having only one of them is an error."""
    ids = [f"{product} 55", f"{product} 62"]
    if stage == "explain":
        derivations = [own for policy in ids for own in explain(version, policy).derivations]
        return all(own.published is not None and own.agrees for own in derivations)
    if stage == "guarantees":
        found = version.table("guarantee_values").filter(product=product)["policy_id"].to_list()
        assert found in ([], ids)
        return bool(found)
    if stage == "solvency_ii":  # its results are by line, so the whole book has to add up
        [book] = version.table("technical_provisions").filter(line="ALL").to_dicts()
        time_value = version.table("guarantee_values")["time_value"].sum()
        found = book["best_estimate"] - book["discretionary_benefits"] - time_value
        return found == pytest.approx(
            version.table("policy_values")["market_value"].sum(), abs=0.01
        )
    *place, measure = TODAY[stage]
    found = total(version, product, *place)
    if found:
        assert found == pytest.approx(
            total(version, product, "policy_values", measure, {}), abs=0.01
        )
    return bool(found)


def test_the_table_has_every_stage_and_feature():
    assert sorted(HEADER[1:]) == sorted([*STAGES, "explain"])
    assert [row[0] for row in ROWS] == list(FEATURES)
    assert {entry for *_, entry in CELLS} == {row[0] for row in tables()[1][1:]}


@pytest.mark.parametrize(("feature", "stage", "entry"), CELLS)
def test_a_cell(version, feature, stage, entry):
    is_ceded = feature == "Reinsurance"
    for product in CEDED_ACCOUNT if is_ceded and stage == "guarantees" else FEATURES[feature]:
        assert has_every_policy(version, product, stage) == (entry not in ("left out", "none"))
        names = pl.col("message").str.contains(rf"\b{product}\b")
        said = " ".join(version.table("warnings").filter(names, subject=stage)["message"])
        assert bool(said) == (entry in SAID), said
        assert SAID.get(entry, "") in said
        if is_ceded and stage in CEDED_TODAY:
            gross = total(version, product, "policy_values", "market_value", {})
            assert total(version, product, *CEDED_TODAY[stage]) == pytest.approx(0.4 * gross)


def test_the_stages_own_checks_pass_with_every_feature(version):
    checks = version.table("checks")
    assert checks.filter(~pl.col("passed")).rows() == []
    assert checks["check"].n_unique() > 5


def test_solvency_has_the_recoverables(version):
    [book] = version.table("technical_provisions").filter(line="ALL").to_dicts()
    assert book["recoverables"] == pytest.approx(
        version.table("ceded_values")["market_value"].sum()
    )


def test_a_stress_reaches_every_feature(version):
    changes = version.table("stress_results").filter(measure="market_value")["difference"]
    assert changes.abs().min() > 0.1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (f"{INCOME}surrender = true", "cannot have surrender"),
        (f"{INCOME}free_policy = true", "cannot have surrender or free_policy"),
        (INCOME + 'transition_sums = [{ of = "reserve" }]', "a payment of the reserve"),
        (f"{LINKED}surrender = true", "surrender"),
        (f"{LINKED}free_policy = true", "free_policy"),
        (f"{LINKED}with_profit = true", "with.profit"),
        (f"{ENDOWMENT}{ABOVE}free_policy = true", "rules out free_policy"),
    ],
)
def test_features_that_rule_each_other_out(tmp_path, keys, words):
    others = {"income": FEATURES["Time in a state"]["income"]}
    with pytest.raises(InputError, match=f"products.both.*{words}"):
        value(write(tmp_path, {"both": (keys, {"account": 1}), **others}))
