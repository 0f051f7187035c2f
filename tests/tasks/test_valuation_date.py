"""What is dated on or just after the valuation date, against direct sums."""

import math

import numpy as np
import pytest

from harness import valuation, value

FLAT = """
[bases.technical]
interest.force_of_interest = 0.03
rates.mortality.intensity = 0.02
"""
V = math.exp(-0.05)
"""A year's discount for interest and mortality on that basis."""


def run(folder, text, policies, date="2026-12-31", **options):
    rows = [{"product": "p", "benefit": 12_000.0, **policy} for policy in policies]
    return value(valuation(folder, text, rows), date, **options)


def column(version, name="technical_reserve"):
    return version.table("policy_values")[name].to_list()


def warnings(version):
    return " ".join(version.table("warnings")["message"])


@pytest.mark.parametrize(("key", "first"), [("", 0), ('due_next_day = "paid"', 1)])
@pytest.mark.parametrize("in_advance", ["true", "false"])
def test_an_annuity_due_the_next_day_is_unpaid_by_default(tmp_path, key, first, in_advance):
    product = (
        f'products.p = {{ template = "immediate_annuity", benefit_in_advance = {in_advance} }}'
    )
    policies = [
        {"issue_age": 65, "issue_date": f"2012-01-0{day}", "term_years": 25} for day in (1, 2)
    ]
    version = run(tmp_path, f"{key}\n{product}\n{FLAT}", policies)
    last = 9 if in_advance == "true" else 10
    on_the_first = 12_000 * sum(V**k for k in range(first, last + 1))
    on_the_second = 12_000 * sum(V ** (k + 1 / 372) for k in range(last + 1))
    assert column(version) == pytest.approx([on_the_first, on_the_second], rel=1e-12)


def test_future_means_and_cash_flows_follow_the_same_rule(tmp_path):
    text = f'products.p.template = "immediate_annuity"\n{FLAT}'
    version = run(tmp_path, text, [{"issue_age": 65, "issue_date": "2012-01-01", "term_years": 18}])
    alive = np.exp(-0.02 * np.arange(3))
    reserves = 12_000 * alive * [1 + V + V * V, 1 + V, 1]
    assert list(version.table("cash_flows")["benefits"]) == pytest.approx([*12_000 * alive, 0])
    assert list(version.table("portfolio_means")["market_value"]) == pytest.approx([*reserves, 0])


RETIRING = """
[products.p]
states = ["active", "retired", "dead", "lapsed"]
transitions = [
    { source = "active", target = "retired", rate = "retirement" },
    { source = "active", target = "lapsed", rate = "lapse" },
]
annuities = [{ states = ["retired"] }]
transition_sums = [{ target = "retired", amount = 0.5, paid = "at_once" }]
[bases.technical]
interest.effective = 0
rates.retirement = { probability = 0.8, at_age = 65 }
rates.lapse = { probabilities = [0.1], frequency = 1 }
"""


@pytest.mark.parametrize(("key", "share"), [("", 0.8), ('due_next_day = "paid"', 0)])
def test_a_transition_on_the_next_days_birthday_has_not_happened(tmp_path, key, share):
    policy = {"birth_date": "1962-01-01", "issue_date": "2002-01-01", "term_years": 28}
    version = run(tmp_path, key + RETIRING, [{**policy, "premium": 0}])
    # The policy year's lapses belong to its last day, which is over.
    assert column(version) == pytest.approx([share * 12_000 * 3.5], abs=1e-6)
    assert version.table("checks")["passed"].all()


def test_the_reserve_that_a_contract_pays_does_not_depend_on_the_convention(tmp_path):
    text = """
    products.p.template = "immediate_annuity"
    products.p.transition_sums = [{ of = "reserve", amount = 0.5, reserve_at = "period_end" }]
    """
    policies = [{"issue_age": 65, "issue_date": "2012-01-01", "term_years": 25}]
    unpaid, paid = (
        column(run(tmp_path / name, f'due_next_day = "{name}"{text}{FLAT}', policies))[0]
        for name in ("unpaid", "paid")
    )
    assert unpaid - paid == pytest.approx(12_000, rel=1e-10)


def closing_table(folder, last_rates):
    folder.mkdir(exist_ok=True)
    rates = [*[0.4] * 40, *last_rates]
    rows = "".join(f"{60 + k},{q}\n" for k, q in enumerate(rates))
    (folder / "table.csv").write_text(f"age,qx\n{rows}")
    return """
    bases.technical.interest.effective = 0.03
    bases.technical.rates.mortality = { file = "table.csv", kind = "probability" }
    products.p.template = "immediate_annuity"
    """


@pytest.mark.parametrize("last_rates", [[1], [], [1, 1, 1]])
@pytest.mark.parametrize("age", [99.97, 100, 100.125])
def test_an_annuitant_at_the_end_of_the_table_dies_uniformly(tmp_path, last_rates, age):
    text = closing_table(tmp_path, last_rates) + "products.p.benefit_frequency = 12"
    policy = {"issue_age": age - 30.04, "duration_months": 30.04 * 12, "premium": 0}
    version = run(tmp_path, text, [policy])

    def alive(x):
        return np.where(x < 100, 0.6 ** (x - 100), np.maximum(101 - x, 0))

    times = np.arange(1, 25) / 12 - 0.04
    expected = 1000 * (alive(age + times) / alive(np.array(age)) * 1.03**-times).sum()
    assert column(version) == pytest.approx([expected], rel=1e-9)
    assert "valued at 0" not in warnings(version)


def test_deaths_at_month_ends_are_uniform_at_the_end_of_the_table_too(tmp_path):
    text = closing_table(tmp_path, [1]).replace('"probability"', '"probability", frequency = 12')
    policy = {"issue_age": 70, "duration_months": 360, "premium": 0}
    version = run(tmp_path, text + "products.p.benefit_frequency = 12", [policy])
    expected = sum(1000 * (1 - k / 12) * 1.03 ** (-k / 12) for k in range(12))
    assert column(version) == pytest.approx([expected], rel=1e-9)


def test_a_life_whose_next_payment_is_beyond_the_table_is_named(tmp_path):
    policy = {"policy_id": "OLD", "issue_age": 70.2, "duration_months": 363, "premium": 0}
    version = run(tmp_path, closing_table(tmp_path, [1]), [policy])
    assert "closes before their next payment" in warnings(version)
    assert "OLD" in warnings(version)


@pytest.mark.parametrize(("term", "frequency"), [(1, 1), (3, 12), (2.5, 1)])
def test_deaths_at_fixed_dates_cover_the_last_period(tmp_path, term, frequency):
    text = f"""
    bases.technical.interest.effective = 0
    bases.technical.rates.mortality = {{ probabilities = [0.1], frequency = {frequency} }}
    products.p.template = "term"
    products.e.template = "endowment"
    """
    policy = {"issue_age": 40, "issue_date": "2027-01-01", "term_years": term}
    version = run(tmp_path, text, [policy, {**policy, "product": "e"}])
    assert column(version, "pv_benefits") == pytest.approx([12_000 * (1 - 0.9**term), 12_000])


ALL_STAGES = f"""
stages = ["reserves", "means", "analysis", "bonus", "savings", "surplus", "stresses"]
products.p = {{ template = "endowment", with_profit = true, end_age = 65 }}
products.t.template = "term"
funds.main.funding_ratio = 1.1
scenarios.count = 2
surplus = {{ method = "moments", horizon = 2 }}
stresses.heavy.scale.mortality = 1.1
{FLAT}"""


def test_every_stage_takes_payments_and_maturities_on_the_next_day(tmp_path):
    text = ALL_STAGES.replace(
        "end_age = 65 }", "lump_sums = [{ amount = 0.1, at = { years = 5 } }] }"
    )
    book = [
        {"issue_age": 40, "issue_date": f"{year}-01-01", "term_years": 10} for year in (2017, 2022)
    ]
    version = run(tmp_path, text, book)
    assert column(version)[0] == pytest.approx(12_000)
    for name in ("technical_reserve", "asset_share", "retrospective_value"):
        assert list(version.table("policy_terms").sort("policy_id")[name]) == pytest.approx(
            column(version)
        )
    assert version.table("checks")["passed"].all()


@pytest.mark.parametrize(
    "ended",
    [
        {"issue_age": 40, "issue_date": "2016-09-30", "term_years": 10},
        {"issue_age": 40, "issue_date": "2016-03-31", "term_years": 10.5},
        {"issue_age": 40, "issue_date": "2016-09-30", "term_years": 10, "product": "t"},
        {"birth_date": "1961-09-30", "issue_date": "2016-01-01"},
    ],
)
def test_a_policy_that_matured_on_the_valuation_date_is_worth_nothing(tmp_path, ended):
    stays = {"issue_age": 40, "issue_date": "2020-01-01", "term_years": 10}
    both, alone = (
        run(tmp_path / str(len(book)), ALL_STAGES, book, "2026-09-30")
        for book in ([stays, ended], [stays])
    )
    assert column(both) == [pytest.approx(column(alone)[0], rel=1e-14), 0]
    assert "matured on the valuation date, and are valued at 0 (1: P2)" in warnings(both)
    for table, name in (("bonus_values", "bonus_value"), ("savings_values", "bonus_value")):
        assert both.table(table)[name].sum() == pytest.approx(alone.table(table)[name].sum())
    assert both.table("checks")["passed"].all()
