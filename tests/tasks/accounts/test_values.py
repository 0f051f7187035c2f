"""Policies with an account in reserves, means, stresses and explain, against a plain ledger."""

import math
from dataclasses import asdict, replace

import numpy as np
import polars as pl
import pytest

import ultimo
from harness import valuation, value
from support.ledger.accounts import (
    PRODUCT,
    SURRENDER_CHARGE,
    TARIFF_MORTALITY,
    Linked,
    account_at,
    present_values,
)
from ultimo.tasks.versions.explain import explain

MORTALITY, LAPSE = 0.015, 0.06
BOOK = f"""
portfolio.future_policies = "value"
[bases.technical]
interest.force_of_interest = 0.01
rates.mortality.intensity = {TARIFF_MORTALITY}
[bases.market]
interest = {{ terms = [2, 20], spot_rates = [0.02, 0.038], compounding = "continuous" }}
rates = {{ mortality.intensity = {MORTALITY}, lapse.intensity = {LAPSE} }}
[products.linked]
{PRODUCT}
"""
POLICIES = [
    Linked(0, 10, 0, 1200, 15000, 12000),
    Linked(3 + 40 / 372, 12, 9000, 2400, 20000, 36000),
    Linked(5.5, 8 + 100 / 372, 50000, 600, 20000),  # its last month is short
    Linked(7 + 11 / 372, 20, 3000, 0, 80000, 1000),  # its account runs out
    Linked(-50 / 372, 5, 0, 6000, 10000),
    Linked(6, 6, 7000, 1200, 9000, 7200),
    Linked(6 - 9 / 372, 6, 7000, 1200, 9000, 7200),
]


def curve(time):
    return math.exp(-0.02 * min(time, 2) - 0.04 * max(time - 2, 0))


def rows(policies=POLICIES):
    frame = pl.DataFrame([asdict(policy) for policy in policies], infer_schema_length=None)
    return frame.with_columns(
        product=pl.lit("linked"), issue_age=40.3, duration_months=pl.col("duration") * 12, count=2
    ).rename({"term": "term_years"}).drop("duration")  # fmt: skip


def ledger(discount=curve, price=None, rates=(MORTALITY, LAPSE), policies=POLICIES):
    """The ledger's present values for two policies of each row."""
    price, found = price or (lambda time: 1 / discount(time)), []
    for policy in policies:
        found.append(present_values(policy, price, discount, *rates))
        if not policy.left:
            found[-1]["benefits"] = max(policy.account, policy.guarantee)
    return pl.DataFrame(found).with_columns(net=pl.col("benefits") - pl.col("premiums")) * 2


def same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-7)


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    text = f"""stages = ["reserves", "means", "stresses"]\n{BOOK}
        [stresses]
        crash.accounts = 0.6
        low.interest.force_of_interest = 0.005
        deadly.scale.mortality = 2
        run.mass_lapse = 0.4
    """
    return value(valuation(tmp_path_factory.mktemp("accounts"), text, rows()))


def test_values_and_charges_are_those_of_the_ledger(version):
    ours, parts, theirs = version.table("policy_values"), version.table("account_values"), ledger()
    parts = parts.sort("policy_id")
    for name in set(theirs.columns) - {"net", "guarantees"}:
        same(
            pl.concat([ours, parts.drop(ours.columns[:4])], how="horizontal")[f"pv_{name}"],
            theirs[name],
        )
    technical = ledger(lambda time: math.exp(-0.01 * time), rates=(TARIFF_MORTALITY, 0))["net"]
    same(ours["technical_reserve"], technical)
    same(parts["unit_value"], [2 * policy.account for policy in POLICIES])
    same(parts["unit_value"] + parts["non_unit_value"], theirs["net"])
    same(parts["unit_value"] + parts["non_unit_reserve"], technical)
    checks = version.table("checks")
    assert checks["passed"].all() and checks["check"].str.contains("accounts, charges").any()


def test_a_policy_whose_account_runs_out_leaves_the_book(tmp_path):
    version = value(valuation(tmp_path, BOOK, rows(POLICIES[3:4])))
    (time,) = version.table("account_values")["runs_out"]
    assert account_at(POLICIES[3], lambda t: 1 / curve(t), time) < 170 and 1 < time < 2
    in_force = version.table("portfolio_means")["in_force"]
    same(in_force[:3], [2, 2 * math.exp(-MORTALITY - LAPSE), 0])
    kept = value(valuation(tmp_path, BOOK + "account.no_lapse = true", rows(POLICIES[3:4])))
    same(kept.table("portfolio_means")["in_force"][9], 2 * math.exp(-9 * (MORTALITY + LAPSE)))


def test_the_expected_accounts_are_the_ledgers_times_survival(version):
    means, year = version.table("account_means"), 2
    held = (
        2 * account_at(policy, lambda t: 1 / curve(t), year)
        * math.exp(-(MORTALITY + LAPSE) * (year + min(policy.duration, 0)))
        for policy in POLICIES[:5]
    )  # fmt: skip
    same(means["unit_value"][year], sum(held))
    same(
        means["unit_value"] + means["non_unit_value"],
        version.table("portfolio_means")["market_value"],
    )
    premiums = version.table("cash_flows")["premiums"]
    same(means["premium_loads"], 0.04 * premiums)


def test_stresses_revalue_the_account_but_not_its_cost_of_insurance(version):
    results = version.table("stress_results").filter(cohort="ALL")

    def stressed(stress, measure="market_value"):
        return results.filter(stress=stress, measure=measure)["stressed"].item()

    fallen = [replace(policy, account=0.6 * policy.account) for policy in POLICIES]
    same(stressed("crash"), ledger(policies=fallen)["net"].sum())
    same(stressed("crash", "unit_value"), 2 * sum(policy.account for policy in fallen))
    same(stressed("low"), ledger(lambda time: math.exp(-0.005 * time))["net"].sum())
    same(stressed("deadly"), ledger(rates=(2 * MORTALITY, LAPSE))["net"].sum())
    lapsing = [
        0.6 * net + 0.4 * 2 * policy.account * (1 - SURRENDER_CHARGE)
        if policy.duration >= 0 and policy.left
        else net
        for policy, net in zip(POLICIES, ledger()["net"], strict=True)
    ]
    assert stressed("run") == pytest.approx(sum(lapsing), rel=1e-8)


def test_explain_shows_the_account_on_each_basis(version):
    technical, market = explain(version, "P2").derivations
    assert technical.agrees and market.agrees
    same(market.rows["account"][3], 2 * account_at(POLICIES[1], lambda t: 1 / curve(t), 3))
    same(technical.rows["account"][3], 2 * account_at(POLICIES[1], lambda t: math.exp(t / 100), 3))
    assert explain(version, "P4").derivations[1].rows["q_runs_out"][1] > 0.99


def test_a_path_of_returns_is_followed_and_moves_with_an_interest_stress(tmp_path):
    def price(time):
        return (
            1.03 ** min(4 * time, 1)
            * 0.9 ** np.clip(4 * time - 1, 0, 1)
            * 1.01 ** max(4 * time - 2, 0)
        )

    (tmp_path / "returns.csv").write_text("period,return\n1,3\n2,-10\n3,1\n")
    path = 'account_returns = { file = "returns.csv", frequency = 4, unit = "percent" }'
    text = BOOK.replace("[products", f"{path}\n[products")
    file = valuation(tmp_path, f"{text}\n[stresses.low]\ninterest.force_of_interest = 0", rows())
    same(value(file).table("policy_values")["market_value"], ledger(price=price)["net"])
    low = ledger(lambda time: 1.0, lambda time: price(time) * curve(time))
    same(value(file, stress="low").table("policy_values")["market_value"], low["net"])


def test_an_added_sum_insured_is_worth_a_term_insurance_beside_the_account(tmp_path):
    terms = "premium_frequency = 12\nbenefit_frequency = 12\ngrowth = 0.03\n"
    text = BOOK.split("[products")[0] + (
        f'[products.term]\ntemplate = "term"\n{terms}'
        f'[products.linked]\ntemplate = "unit_linked"\n{terms}account.death_benefit = "added"'
    )
    policies = pl.concat([rows(POLICIES[1:2])] * 2).with_columns(
        product=pl.Series(["term", "linked"])
    )
    version = value(valuation(tmp_path, text, policies))
    cover = version.table("policy_values")["pv_benefits"][0]
    same(version.table("account_values")["non_unit_value"], [cover])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("account.frequency = 4", "make account.frequency a multiple of theirs"),
        ("surrender = true", "leave out surrender and free_policy"),
        ("increase = 0.1", "increase is not for an account"),
        ("account.property_share = 0.2", "must add up to at most 1"),
        ("lump_sums = [{ of = 'account', at.years = 3 }]", "only when the policy ends"),
        ("transition_sums = [{ of = 'account', frequency = 12 }]", "paid twice on one event"),
    ],
)
def test_terms_that_an_account_cannot_follow_are_refused(tmp_path, change, message):
    with pytest.raises(ultimo.InputError, match=message):
        value(valuation(tmp_path, BOOK + change, rows()))


def test_a_missing_account_or_premium_is_refused_by_policy(tmp_path):
    def without(column):
        gap = pl.when(pl.int_range(pl.len()) != 1).then(column).alias(column)
        return valuation(tmp_path, BOOK, rows().with_columns(gap))

    with pytest.raises(ultimo.InputError, match=r"account.*must be given"):
        value(without("account"))
    with pytest.raises(ultimo.InputError, match=r"give the premium, if only as 0.*P2"):
        value(without("premium"))
