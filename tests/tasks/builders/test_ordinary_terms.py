"""Loans, indexation, rates by attained age, refunds, guarantees and German expenses.

Each is valued from a valuation file and compared with a direct sum. Mortality is 2% a year at a
constant force and interest 3%, so that the sums need no table.
"""

import numpy as np
import pytest
from scipy.optimize import brentq

import ultimo
from harness import valuation, value

P, V = 0.98, 1 / 1.03
BASIS = f"""
[bases.technical]
interest.effective = 0.03
rates.mortality.intensity = {-np.log(P)}
"""


def file_of(folder, product, *policies, basis="", more="", files=None):
    usual = {"product": "p", "issue_age": 50, "duration_months": 0, "benefit": 1000}
    text = f"{BASIS}{basis}\n[products.p]\n{product}\n{more}"
    file = valuation(folder, text, [usual | policy for policy in policies])
    for name, content in (files or {}).items():
        (folder / name).write_text(content)
    return file


def valued(folder, *arguments, **options):
    return value(file_of(folder, *arguments, **options)).table("policy_values")


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-7)


def annuity(years, first=0):
    return ((P * V) ** np.arange(first, years)).sum()


@pytest.mark.parametrize(
    ("keys", "monthly"),
    [
        ("loan_rate = 0.06", 0.005),
        ("loan_rate = 0", 0.0),
        ('loan_rate = 0.06\nloan_compounding = "effective"', 1.06 ** (1 / 12) - 1),
    ],
)
def test_a_death_benefit_follows_the_loan(tmp_path, keys, monthly):
    owed, instalment = [1000.0], 1000 / ((1 + monthly) ** -np.arange(1, 121.0)).sum()
    for _ in range(119):
        owed.append(owed[-1] * (1 + monthly) - instalment)
    policy = {"term_years": 10, "duration_months": 17, "premium": 0}
    product = f'template = "term"\nbenefit_frequency = 12\n{keys}'
    # The second policy's cover ends after eight years, but its loan still runs for ten.
    values = valued(tmp_path, product + "\nend_age = 70", policy, policy | {"issue_age": 62})
    months = np.arange(120 - 17)
    claims = owed[17:] * P ** (months / 12) * (1 - P ** (1 / 12)) * V ** ((months + 1) / 12)
    assert values["technical_reserve"].to_list() == close([claims.sum(), claims[: 96 - 17].sum()])


def test_a_loan_needs_a_term(tmp_path):
    with pytest.raises(ultimo.InputError, match=r"term_years.*must be given"):
        valued(tmp_path, 'template = "immediate_annuity"\nlump_sums = [{ loan_rate = 0.1 }]', {})


CURVE = [0.08, -0.01, 0.03]
SPOT = np.cumprod(1 + np.array(CURVE)) ** (1 / np.arange(1, 4)) - 1


def prices(time):
    """The level at times from the valuation date; the first rate also holds before it."""
    levels = np.cumsum(np.log1p([0.0, 0.08, *CURVE, *[0.03] * 20])) - np.log1p(0.08)
    return np.exp(np.interp(time, np.arange(-1, len(levels) - 1), levels))


@pytest.mark.parametrize(
    ("inflation", "rows"),
    [
        (str(CURVE), ""),
        ('{ file = "i.csv", unit = "percent" }', "1,8\n2,-1\n3,3"),
        (
            '{ file = "i.csv", quotes = "spot" }',
            "\n".join(f"{k},{rate}" for k, rate in enumerate([*SPOT], 1)),
        ),
    ],
)
def test_an_indexed_annuity_rises_on_its_anniversaries_within_limits(tmp_path, inflation, rows):
    product = 'template = "immediate_annuity"\nindexation = { floor = 0, cap = 0.05 }'
    policies = [{"term_years": 10, "duration_months": m, "premium": 1} for m in (27, 24)]
    basis, files = f"inflation = {inflation}", {"i.csv": f"year,rate\n{rows}"}
    values = valued(tmp_path, product, *policies, basis=basis, files=files)
    for times, found in zip(
        (np.arange(7) + 0.75, np.arange(8.0)), values.rows(named=True), strict=True
    ):
        amounts = 1000 * np.cumprod(np.clip(prices(times) / prices(times - 1), 1, 1.05))
        assert found["technical_reserve"] == close((amounts * (P * V) ** times).sum())


def test_inflation_by_calendar_year_reaches_premiums_and_expenses(tmp_path):
    basis = (
        'inflation.file = "i.csv"\nexpenses = { per_policy = 10, indexed = true, inflation = 0.01 }'
    )
    policy = {"term_years": 4, "duration_months": 9, "premium": 100, "benefit": 0}
    files = {"i.csv": "year,rate\n2025,0.3\n2026,0.1\n2027,0.05\n2028,0.02"}
    product = 'template = "term"\npremium_indexation = true'
    values = valued(tmp_path, product, policy, basis=basis, files=files)
    premiums = 100 * np.cumprod([1.1, 1.05, 1.02])  # on each 1 January
    costs = 10 * np.cumprod([1.11**0.25, 1.06, 1.03])
    expected = ((costs - premiums) * (P * V) ** (np.arange(3) + 0.25)).sum()
    assert values["technical_reserve"][0] == close(expected)


@pytest.mark.parametrize(
    ("basis", "rows", "message"),
    [
        ("", "", "basis has no inflation"),
        ('inflation.file = "i.csv"', "1,2.5", 'unit = "percent"'),
        ('inflation.file = "i.csv"', "1,0.02\n3,0.02", "no rate for year 2"),
        ('inflation.file = "i.csv"', "2028,0.02", "no rate for year 2026"),
    ],
)
def test_inflation_that_is_lacking_or_unclear_is_refused(tmp_path, basis, rows, message):
    product, files = 'template = "whole_life"\nindexation = true', {"i.csv": f"year,rate\n{rows}"}
    with pytest.raises(ultimo.InputError, match=message):
        valued(tmp_path, product, {}, basis=basis, files=files)


def tariff(age, sex):
    return 0.01 * 1.1 ** (age - 50) * (1 if sex == "M" else 0.7 + age / 1000)


TARIFF = "\n".join(f"{x},{sex},{tariff(x, sex)}" for x in range(45, 62) for sex in "MF")
RENEWABLE = 'template = "term"\npremium_table.file = "t.csv"'


@pytest.mark.parametrize(
    ("heading", "keys"),
    [("Attained age", ""), ("age", 'premium_table.columns.attained_age = "age"')],
)
def test_the_premium_follows_the_attained_age(tmp_path, heading, keys):
    lives = [(50, "M"), (51, "M"), (52, "M"), (50, "F")]
    policies = [
        {"issue_age": x, "sex": s, "term_years": 10, "duration_months": 30} for x, s in lives
    ]
    files = {"t.csv": f"{heading},sex,rate\n{TARIFF}"}
    values = valued(tmp_path, f"{RENEWABLE}\n{keys}", *policies, files=files)
    years = np.arange(3, 10)
    expected = [(1000 * tariff(x + years, s) * (P * V) ** (years - 2.5)).sum() for x, s in lives]
    assert values["pv_premiums"].to_list() == close(expected)


def test_a_policy_that_outgrows_its_premium_table_is_named(tmp_path):
    files = {"t.csv": f"attained_age,sex,rate\n{TARIFF}"}
    with pytest.raises(ultimo.InputError, match="no rate for this policy at attained age 62"):
        valued(tmp_path, RENEWABLE, {"sex": "M", "term_years": 13}, files=files)


def test_a_cash_refund_is_priced_and_reserved(tmp_path):
    def worth(premium, since, per_claim=30):
        years = np.arange(since, 40)
        refunds = np.maximum(premium - 1000 * years, 0)
        claims = (refunds + per_claim * (refunds > 0)) * (1 - P) * V
        return ((claims + 1000 * P * V) * (P * V) ** (years - since)).sum()

    product = 'template = "immediate_annuity"\ncash_refund = true\nbenefit_in_advance = false'
    policy = {"term_years": 40, "duration_months": 36}
    policies = [policy | {"premium": premium} for premium in (None, 12_500, 9000, 2000)]
    values = valued(tmp_path, product, *policies, basis="expenses.per_claim = 30")
    premiums = [brentq(lambda p: worth(p, 0) - p, 1, 1e5, xtol=1e-10), 12_500, 9000, 2000]
    assert values["premium"].to_list() == close(premiums)
    # The third instalment is due on the day after the valuation.
    assert values["technical_reserve"].to_list() == close([1000 + worth(p, 3) for p in premiums])


def test_a_guarantee_period_is_an_annuity_certain(tmp_path):
    policy = {"term_years": 30, "duration_months": 24, "premium": 1}
    product = 'template = "immediate_annuity"\nguarantee_years = 10'
    values = valued(tmp_path, product, policy, policy | {"state": "dead"})
    certain = (V ** np.arange(8)).sum()
    expected = [1000 * (certain + annuity(28, 8)), 1000 * certain]
    assert values["technical_reserve"].to_list() == close(expected)


def test_the_dead_are_in_force_only_until_their_guarantee_ends(tmp_path):
    product = 'template = "immediate_annuity"\nguarantee_years = { column = "GY" }'
    policies = ({"term_years": 30, "GY": years} for years in (0, 10))
    means = value(file_of(tmp_path, product, *policies)).table("portfolio_means")
    expected = [P**t + (1 if t < 10 else P**t) for t in range(15)]
    assert means["in_force"][:15].to_list() == close(expected)


def test_a_deferred_annuity_is_guaranteed_only_once_it_has_started(tmp_path):
    product = """template = "deferred_annuity"
    retirement_age = 60
    guarantee_years = 5
    transition_sums = [{ amount = 2 }]"""
    values = valued(tmp_path, product, {"term_years": 30})
    pension = (P * V) ** 10 * (V ** np.arange(5)).sum() + annuity(30, 15)
    on_death = 2 * (1 - P) * V * annuity(30)
    assert values["premium"][0] == close(1000 * (pension + on_death) / annuity(10))


@pytest.mark.parametrize(
    ("template", "key", "numbers"),
    [
        ('"term"', "loan_rate", [0.0, 0.04, 0.09]),
        ('"deferred_annuity"\nretirement_age = 58', "guarantee_years", [0.0, 2.5, 10.0]),
        ('"immediate_annuity"\ncash_refund = true', "growth", [0.0, 0.02, -0.03]),
    ],
)
def test_a_term_from_a_column_gives_what_the_plain_number_gives(tmp_path, template, key, numbers):
    policy, basis = {"term_years": 20, "duration_months": 31}, GERMAN + "per_claim = 30"
    product = f"template = {template}\n{key} = "
    policies = [policy | {"OWN": number} for number in numbers]
    together = valued(tmp_path / "all", product + '{ column = "OWN" }', *policies, basis=basis)
    for row, number in enumerate(numbers):
        alone = valued(tmp_path / str(row), f"{product}{number}", policy, basis=basis)
        for column in ("premium", "technical_reserve"):
            assert together[column][row] == close(alone[column][0])


GERMAN = """[bases.technical.expenses]
initial_per_total_premium = 0.025
per_premium = 0.04
per_benefit = 0.002
per_benefit_after_premiums = 0.003
"""


def endowment(years):
    return 1 - (1 - V) * annuity(years)


@pytest.mark.parametrize(
    ("keys", "alpha_years", "parts"),
    [("", 12, 1), ("total_premium_years = 10", 10, 1), ("initial_spread_years = 5", 12, 5)],
)
def test_german_expenses_give_the_textbook_premium_and_zillmer_reserve(
    tmp_path, keys, alpha_years, parts
):
    """A 20-year endowment with 12 premiums, three years after issue."""

    def outgo(time):
        gamma = 0.002 * annuity(12 - time) + 0.003 * annuity(20 - time, 12 - time)
        return 1000 * (endowment(20 - time) + gamma)

    def income(time):
        return 0.96 * annuity(12 - time) - 0.025 * alpha_years / parts * annuity(parts - time)

    premium = outgo(0) / income(0)
    reserve = outgo(3) - premium * income(3)
    product = 'template = "endowment"\nsurrender = true\nfree_policy = true'
    market = '[bases.market]\nextends = "technical"\n[bases.market.rates]\n'
    market += "surrender.intensity = 0.05\nfree_policy.intensity = 0.1"
    policy = {"term_years": 20, "premium_years": 12, "duration_months": 36}
    file = file_of(tmp_path, product, policy, basis=GERMAN + keys, more=market)
    version = value(file, stages=["reserves", "analysis"])
    values = version.table("policy_values").row(0, named=True)
    assert (values["premium"], values["technical_reserve"]) == close((premium, reserve))
    # Options on the terms of the reserve change no value on the technical basis.
    assert values["market_value"] == pytest.approx(reserve, rel=1e-6)
    terms = version.table("policy_terms").row(0, named=True)
    paid_up = reserve / (1000 * (endowment(17) + 0.003 * annuity(17)))
    assert (terms["surrender_value"], terms["paid_up_factor"]) == close((reserve, paid_up))
