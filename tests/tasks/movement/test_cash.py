"""Each payment of the period counts once, on its own date and under its own source."""

import pytest

from two_quarters import by_source, changed, close_with, messages, open_with

NOTHING = """
bases.technical.interest.effective = 0
bases.technical.rates.mortality.intensity = 0
[products.p]
"""
STAYS = {
    "policy_id": "STAYS",
    "product": "p",
    "issue_age": 40,
    "issue_date": "2020-01-01",
    "term_years": 20,
    "benefit": 1000.0,
    "premium": 50.0,
}
GOES = {**STAYS, "policy_id": "GOES", "issue_date": "2016-08-01", "benefit": 100_000.0}
CONVENTIONS = ['due_next_day = "unpaid"', 'due_next_day = "paid"']
NO_COSTS = [{"investment_return": 0.0, "expenses": 0.0}]


def quarter(folder, text, goes, exits=(), stays=()):
    open_with(folder, text, [STAYS, {**GOES, **goes}])
    exits = [{"policy_id": "GOES", **row} for row in exits]
    closing = [STAYS, *({**GOES, **goes, **row} for row in stays)]
    return close_with(folder, text, closing, exits, NO_COSTS)


def profits(version):
    return {s: round(v, 6) for s, v in by_source(version, "profit").items() if abs(v) > 1e-6}


@pytest.mark.parametrize("issued", ["2016-08-01", "2016-09-30", "2016-10-01", "2016-07-01"])
@pytest.mark.parametrize("exits", [[], [{"cause": "maturity"}]])
def test_a_premium_due_at_the_term_is_a_premium(tmp_path, issued, exits):
    text = NOTHING + 'template = "endowment"\npremium_in_advance = false'
    ends = {"issue_date": issued, "term_years": 10, "premium": 10_000}
    version = quarter(tmp_path, text, ends, exits)
    steps = by_source(version)
    assert (steps["maturities"], steps["expected_premiums"]) == pytest.approx((-100_000, 10_000))
    assert profits(version) == {}


@pytest.mark.parametrize("key", CONVENTIONS)
def test_an_annuitys_last_instalment_is_no_maturity(tmp_path, key):
    text = key + NOTHING + 'template = "immediate_annuity"\nbenefit_in_advance = false'
    version = quarter(tmp_path, text, {"term_years": 10})
    steps = by_source(version)
    assert (steps["maturities"], steps["expected_benefits"]) == pytest.approx((0, -100_000))
    assert profits(version) == {}


@pytest.mark.parametrize("key", CONVENTIONS)
@pytest.mark.parametrize(
    ("last_day", "profit"), [("2026-07-30", 20_000), ("2026-07-31", 20_000), ("2026-08-01", 0)]
)
def test_nothing_is_paid_after_the_last_day_in_force(tmp_path, key, last_day, profit):
    product = """template = "endowment"
    premium_frequency = "single"
    lump_sums = [{ amount = 0.2, at = { years = 10 } }]"""
    version = quarter(tmp_path, key + NOTHING + product, {}, [{"cause": "death", "date": last_day}])
    assert profits(version) == ({"benefits": profit} if profit else {})


def test_a_death_reported_late_gets_the_benefit_of_its_own_day_and_pays_no_premium(tmp_path):
    text = NOTHING + 'template = "term"\nincrease = 0.1'
    goes = {"issue_date": "2016-07-01", "term_years": 11, "premium": 700}
    version = quarter(tmp_path, text, goes, [{"cause": "death", "date": "2026-06-20"}])
    assert profits(version) == {"premiums": -700, "deaths": -190_000}


@pytest.mark.parametrize(("amount", "is_named"), [(None, True), (40_000, False)])
def test_a_surrender_that_the_contract_has_no_value_for_is_named(tmp_path, amount, is_named):
    exits = [{"cause": "surrender", "date": "2026-07-15", "amount": amount}]
    version = quarter(tmp_path, NOTHING + 'template = "endowment"', {"premium": 5000}, exits)
    assert ("no surrender value (1: GOES)" in messages(version)) == is_named


def test_a_lapse_gets_its_sum_though_the_basis_expects_none(tmp_path):
    product = 'template = "term"\ntransition_sums = [{ target = "lapsed", amount = 0.01 }]'
    version = quarter(tmp_path, NOTHING + product, {"premium": 0}, [{"cause": "lapse"}])
    assert profits(version) == {"lapses": -1000}


def test_a_policy_that_matured_on_the_valuation_date_is_paid_once(tmp_path):
    text = NOTHING + 'template = "endowment"'
    version = quarter(tmp_path, text, {"issue_date": "2016-09-30", "term_years": 10}, stays=[{}])
    assert by_source(version)["maturities"] == pytest.approx(-100_000)
    assert profits(version) == {}
    assert version.table("policy_changes").is_empty()
    exits = [{"policy_id": "GOES", "cause": "maturity", "date": "2026-10-01"}]
    later = close_with(tmp_path, text, [STAYS], exits, NO_COSTS, date="2026-12-31")
    assert (by_source(later)["maturities"], profits(later)) == (0, {})


def test_a_change_of_convention_is_a_model_change(tmp_path):
    text = NOTHING + 'template = "immediate_annuity"'
    book = [{**STAYS, "issue_date": "2020-07-01"}]
    open_with(tmp_path, CONVENTIONS[1] + text, book)
    version = close_with(tmp_path, text, book)
    assert by_source(version)["expected_benefits"] == pytest.approx(-1000)
    assert profits(version) == {"model_change": -1000}


def test_reaching_the_end_of_the_table_leaves_nothing_unexplained(tmp_path):
    (tmp_path / "table.csv").write_text("age,qx\n97,0.4\n98,0.4\n99,0.4\n100,1\n")
    text = """
    bases.technical.interest.effective = 0.03
    bases.technical.rates.mortality = { file = "table.csv", kind = "probability" }
    products.p = { template = "immediate_annuity", benefit_frequency = 12 }
    """
    book = [
        {**STAYS, "policy_id": str(age), "issue_age": age - 6.5, "term_years": None}
        for age in (98.9, 99.7, 99.9, 100.3)
    ]
    open_with(tmp_path, text, book)
    assert by_source(close_with(tmp_path, text, book))["unexplained"] == pytest.approx(0, abs=1e-6)


def test_policy_changes_are_listed_and_the_implausible_ones_are_named(tmp_path):
    text = NOTHING + 'template = "endowment"'
    stale = {**STAYS, "issue_date": None, "duration_months": 11}
    names = ("TYPO", "RAISED", "SAME")
    book = [*({**STAYS, "policy_id": name} for name in names), {**stale, "policy_id": "STALE"}]
    open_with(tmp_path, text, book)
    today = changed(book, TYPO={"benefit": 10_000}, RAISED={"benefit": 1100, "premium": 55})
    version = close_with(tmp_path, text, today)
    rows = version.table("policy_changes").select("policy_id", "fields", "amount").rows()
    assert rows == [
        ("RAISED", "benefit, premium", pytest.approx(100 - 13 * 5)),
        ("STALE", "duration_months", pytest.approx(-50)),
        ("TYPO", "benefit", pytest.approx(9000)),
    ]
    assert by_source(version)["policy_changes"] == pytest.approx(35 - 50 + 9000)
    assert "benefit has changed by a factor of 3 or more (1: TYPO)" in messages(version)
    assert "has not kept up with the valuation date (1: STALE)" in messages(version)
    assert "RAISED" not in messages(version)
