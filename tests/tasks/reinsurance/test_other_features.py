"""Reinsurance of policies on two lives, with a time in a state, and with an account."""

import polars as pl
import pytest

from harness import valuation, value, write_policies
from ultimo.schemas.faults import InputError
from ultimo.tasks.versions.explain import explain

BOOK = """
stages = ["reserves", "means", "movement", "stresses"]
movement.exits.file = "exits.csv"
stresses.deaths.scale = { mortality = 1.2 }
stresses.crash.accounts = 0.6

[bases.technical]
interest.effective = 0.02
rates.mortality = { law = "makeham", a = 0.0005, b = 2e-5, c = 1.1 }
rates.disability.intensity = 0.01
rates.recovery = { probabilities = [0.6, 0.3, 0.1], clock = "state" }
rates.disabled_mortality = { probabilities = [0.06, 0.03], clock = "state" }

[bases.market]
extends = "technical"
interest.effective = 0.03
rates.lapse.intensity = 0.04

[products.joint]
template = "term"
premium_frequency = 12
second_life = { cover = "second_death", premiums_while = "both" }
TREATIES

[products.income]
template = "income_protection"
premium_frequency = 12
benefit_frequency = 12
deferred_months = 6
claim_growth = 0.03
transition_sums = [{ states = ["active"] }]
TREATIES

[products.linked]
template = "unit_linked"
premium_frequency = 12
account = { fund_fee = 0.01, cost_of_insurance = 1.2, surrender_charge = [0.05] }
TREATIES
"""
COMMON = {"birth_date": "1975-04-12", "issue_date": "2019-06-17", "term_years": 15}
SECOND = {"second_birth_date": "1971-09-30"}
POLICIES = pl.DataFrame(
    [
        {"product": "joint", "benefit": 400_000, "premium": 300, **SECOND, "state": "both"},
        {"product": "joint", "benefit": 200_000, "premium": 150, **SECOND, "state": "both"},
        {"product": "income", "benefit": 30_000, "premium": 900, "state": "active"},
        {"product": "income", "benefit": 20_000, "premium": 700, "state": "disabled"}
        | {"onset_date": "2026-02-20"},
        {"product": "linked", "benefit": 90_000, "premium": 2400, "account": 19_000},
    ]
).with_columns(**{name: pl.lit(own) for name, own in COMMON.items()})
EXITS = "policy_id,cause,date,amount\nP2,death_of_first,2026-08-05,{}"
LATER = POLICIES.with_columns(
    state=pl.Series(["both", "second_only", "disabled", "disabled", None]),
    onset_date=pl.Series([None, None, "2026-08-03", "2026-02-20", None]),
    account=pl.col("account") + 1500,
)


def two_quarters(folder, treaties, kept=1.0):
    amounts = pl.col("benefit", "premium", "account") * kept
    text = BOOK.replace("TREATIES", 'treaties = ["t"]' if treaties else "") + treaties
    value(
        file := valuation(folder, text, POLICIES.with_columns(amounts)),
        "2026-06-30",
        stages="reserves",
    )
    (folder / "exits.csv").write_text(EXITS.format(1000 * kept))
    write_policies(folder, LATER.with_columns(amounts))
    return value(file)


@pytest.fixture(scope="module")
def quota(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quota")
    reinsured = two_quarters(folder / "reinsured", "[treaties.t]\nshare = 0.3")
    return reinsured, two_quarters(folder / "net", "", kept=0.7)


@pytest.mark.parametrize(
    ("table", "released", "keys"),
    [
        ("net_cash_flows", "cash_flows", ["cohort", "time"]),
        ("net_cash_flows", "portfolio_means", ["cohort", "time"]),
        ("net_movement", "movement", ["cohort", "source"]),
        ("net_profit", "profit", ["cohort", "source"]),
    ],
)
def test_the_net_of_a_quota_share_is_the_book_on_net_sums(quota, table, released, keys):
    found, written = quota[0].table(table).filter(part="net"), quota[1].table(released)
    found = written.select(keys).join(found, on=keys, how="left", maintain_order="left")
    for name in set(written.select(pl.col(pl.Float64)).columns) & set(found.columns):
        assert found[name].to_list() == pytest.approx(written[name].to_list(), abs=1e-5), name


def test_so_are_the_stressed_values(quota):
    found = quota[0].table("net_stress_results").filter(measure="net_market_value")
    written = quota[1].table("stress_results").filter(measure="market_value")
    assert found["stressed"].to_list() == pytest.approx(written["stressed"].to_list(), abs=1e-5)


@pytest.fixture(scope="module")
def risk(tmp_path_factory):
    """Monthly risk premiums at the rates that are expected, and for accounts on the sum at risk."""
    terms = (
        '[treaties.t]\nshare = 0.5\nterms = "risk_premium"\npremium_frequency = 12\n'
        "commission = [0.1]\ndefault_probability = 0.01\n"
        'less_reserve = { by = "product", cases = { linked = true }, default = false }'
    )
    return two_quarters(tmp_path_factory.mktemp("risk"), terms)


def test_risk_premiums_pay_for_the_recoveries(risk):
    """They are due up to a year before the claims, and so are worth at most 3% and a bit more."""
    ceded = risk.table("ceded_values")
    assert len(ceded) == len(POLICIES)
    assert (ceded["pv_premiums"] / ceded["pv_benefits"]).is_between(0.99, 1.035).all()


def test_the_sum_at_risk_of_an_account_is_the_strain_on_death(risk):
    [ceded] = risk.table("ceded_values").filter(product="linked").to_dicts()
    [parts] = risk.table("account_values").to_dicts()
    assert ceded["pv_benefits"] == pytest.approx(0.5 * parts["pv_death_guarantee"], rel=1e-9)


def test_the_ceded_movement_and_explain_add_up(risk):
    left = risk.table("net_movement").filter(part="ceded", source="unexplained")
    assert len(left) == 3
    assert max(left.select(pl.col("amount", "technical_amount").abs().max()).row(0)) < 1e-3
    assert risk.table("checks")["passed"].all()
    for policy in ("P2", "P4", "P5"):
        derivations = explain(risk, policy).derivations
        assert [own.agrees for own in derivations] == [True] * 4


@pytest.mark.parametrize(
    ("keys", "states", "words"),
    [
        ("less_reserve = true", '"active"', "leave it out"),
        ("", '"disabled"', "name a premium_basis"),
    ],
)
def test_sums_at_risk_by_time_in_a_state_are_refused(tmp_path, keys, states, words):
    text = BOOK.replace("TREATIES", 'treaties = ["t"]').replace('["active"]', f"[{states}]")
    text += f'[treaties.t]\nshare = 0.5\nterms = "risk_premium"\n{keys}'
    with pytest.raises(InputError, match=f"(?s)treaties.t on products.income.*{words}"):
        value(valuation(tmp_path, text, POLICIES))
