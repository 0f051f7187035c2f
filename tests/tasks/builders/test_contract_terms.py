"""Terms that must mean what they say, on templates and on products with their own states."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from harness import valuation, value

FLAT = """
bases.technical.interest.effective = 0
bases.technical.rates.mortality.intensity = 0.01
"""
NEW = {"product": "p", "issue_age": 40, "duration_months": 0, "term_years": 10, "benefit": 1e5}
DEATHS = 1 - math.exp(-0.1)


def run(folder, text, *changes):
    return value(valuation(folder, text, [{**NEW, **change} for change in changes or [{}]]))


def column(version, name):
    return version.table("policy_values")[name].to_list()


def two_lives(first, second, widowed=""):
    return f"""
    bases.technical.interest.effective = 0
    bases.technical.rates = {{ {first}.intensity = 0.01, {second}.intensity = 0.02 }}
    [products.p]
    states = ["both", "first_left", "second_left", "dead"]
    transitions = [
        {{ source = "both", target = "second_left", rate = "{first}" }},
        {{ source = "both", target = "first_left", rate = "{second}" }},
        {widowed}
    ]
    """


def test_a_loading_acts_on_the_insured_of_a_first_death_policy(tmp_path):
    sums = 'transition_sums = [{ target = "first_left" }, { target = "second_left" }]'
    version = run(tmp_path, two_lives("mortality", "spouse") + sums, {"mortality_loading": 2})
    assert column(version, "pv_benefits") == pytest.approx([1e5 * (1 - math.exp(-0.4))])


def test_a_loading_acts_on_the_insured_alone_of_a_last_survivor_policy(tmp_path):
    widowed = """{ source = "first_left", target = "dead", rate = "mortality" },
        { source = "second_left", target = "dead", rate = "spouse" },"""
    sums = 'transition_sums = [{ states = ["first_left", "second_left"] }]'
    text = two_lives("mortality", "spouse", widowed) + sums
    version = run(tmp_path, text, {"mortality_loading": 3})
    expected = 1e5 * (1 - math.exp(-0.3)) * (1 - math.exp(-0.2))
    assert column(version, "pv_benefits") == pytest.approx([expected])


def test_a_loading_that_changes_nothing_is_named_until_a_death_is_declared(tmp_path):
    text = two_lives("x", "y") + 'transition_sums = [{ target = "second_left" }]'
    version = run(tmp_path / "plain", text, {}, {"mortality_loading": 2})
    assert "changes nothing" in (message := version.table("warnings")["message"].str.join().item())
    assert "(1: P2)" in message
    declared = text.replace('rate = "x"', 'rate = "x", kind = "death"')
    version = run(tmp_path / "declared", declared, {"mortality_loading": 2})
    assert column(version, "pv_benefits") == pytest.approx([5e4 * (1 - math.exp(-0.4))])


def test_a_premium_table_gives_instalments_of_the_products_own_premium(tmp_path):
    (tmp_path / "tariff.csv").write_text("issue_age,rate\n40,0.001\n")
    text = f"""{FLAT}
    [products.p]
    states = ["alive", "dead"]
    transitions = [{{ source = "alive", target = "dead", rate = "mortality" }}]
    annuities = [{{ category = "premium", frequency = 12 }}]
    premium_table.file = "tariff.csv"
    """
    version = run(tmp_path, text)
    assert column(version, "premium") == pytest.approx([1200])
    expected = 100 * sum(math.exp(-0.01 * k / 12) for k in range(120))
    assert column(version, "pv_premiums") == pytest.approx([expected])


@pytest.mark.parametrize(
    ("terms", "claims"),
    [
        ("transition_sums = [{ amount = 0.5, stop = { age = 100 } }]", DEATHS),
        ('transition_sums = [{ paid = "at_once", start = { years = 3 } }]', DEATHS),
        ("schedule = [1, 1, 0]\ntransition_sums = [{ start = { years = 1 } }]", DEATHS),
        ("increase = -0.25", 1 - math.exp(-0.04)),
        ("lump_sums = [{}, { amount = 2, at = { age = 50 } }]", 1),
        ("lump_sums = [{ at = { years = 5 } }, { at = { age = 45 } }]", DEATHS + math.exp(-0.05)),
    ],
)
def test_a_claim_expense_is_charged_once_for_an_event(tmp_path, terms, claims):
    text = f'{FLAT}bases.technical.expenses.per_claim = 1000\n[products.p]\ntemplate = "term"\n'
    assert column(run(tmp_path, text + terms), "pv_expenses") == pytest.approx([1000 * claims])


def test_two_annuities_in_payment_bear_one_expense(tmp_path):
    text = f"""{FLAT}bases.technical.expenses.per_annuity = 50
    products.p = {{ template = "immediate_annuity", annuities = [{{ stop = {{ years = 4 }} }}] }}
    """
    expected = 50 * sum(math.exp(-0.01 * k) for k in range(10))
    assert column(run(tmp_path, text), "pv_expenses") == pytest.approx([expected])


@pytest.mark.parametrize(
    "expense",
    [
        "[bases.market.expenses]\nper_surrender = 80",
        """[[products.p.transition_sums]]
        target = "surrendered"
        category = "expense"
        per = "policy"
        amount = 80""",
    ],
)
def test_a_surrender_carries_its_expense_also_once_the_policy_is_free(tmp_path, expense):
    text = f"""{FLAT}
    [bases.market]
    extends = "technical"
    rates = {{ surrender.intensity = 0.04, free_policy.intensity = 0.1 }}
    [products.p]
    template = "endowment"
    surrender = true
    free_policy = true
    {expense}"""
    expected = 80 * 0.04 / 0.05 * (1 - math.exp(-0.5))
    assert column(run(tmp_path, text), "pv_expenses") == pytest.approx([expected])


def test_a_decreasing_benefit_stays_at_zero_and_a_negative_amount_is_paid(tmp_path):
    text = f"""{FLAT}
    products.p = {{ template = "term", increase = -0.05 }}
    products.q = {{ template = "term", transition_sums = [{{ amount = -3 }}] }}
    """
    version = run(tmp_path, text, {"term_years": 30}, {"product": "q", "premium": 0})
    deaths = -np.diff(np.exp(-0.01 * np.arange(21)))
    expected = [1e5 * deaths @ (1 - 0.05 * np.arange(20)), -2e5 * DEATHS]
    assert column(version, "pv_benefits") == pytest.approx(expected)


@pytest.mark.parametrize(("floor", "lowest"), [("true", 0), ("false", -np.inf)])
def test_a_negative_reserve_is_not_charged_to_the_estate(tmp_path, floor, lowest):
    text = f"""{FLAT}steps_per_year = 48
    [products.p]
    template = "pure_endowment"
    premium_frequency = "continuous"
    floor = {floor}
    transition_sums = [{{ of = "reserve", paid = "at_once" }}]
    """

    def thiele(time, reserve):
        return 20_000 - 0.01 * (np.maximum(reserve, lowest) - reserve)

    expected = solve_ivp(thiele, (10, 0), [1e5], rtol=1e-11, atol=1e-8).y[0, -1]
    version = run(tmp_path, text, {"premium": 20_000})
    assert column(version, "technical_reserve") == pytest.approx([expected], rel=1e-7)
