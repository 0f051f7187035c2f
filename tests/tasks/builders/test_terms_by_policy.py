"""Settings that come from a policy's columns: their values, their faults and their explanation."""

import math

import polars as pl
import pytest

from harness import cli, valuation, value
from ultimo.schemas.faults import InputError

BASIS = """
[bases.technical]
interest.effective = {interest}
rates.mortality = {mortality}

[products.p]
template = "pure_endowment"
{terms}
"""
BY_CLASS = '{ by = "SMK", cases = { S = { intensity = 0.03 }, N = { intensity = 0.01 } } }'
ROW = {"product": "p", "issue_age": 40, "duration_months": 0, "term_years": 10, "benefit": 1000}


def book(folder, rows, interest=0.0, mortality="{ intensity = 0.01 }", terms=""):
    text = BASIS.format(interest=interest, mortality=mortality, terms=terms)
    return valuation(folder, text, [{**ROW, "premium": 0, **row} for row in rows])


def reserves(file):
    return value(file, stages=["reserves"]).table("policy_values")["technical_reserve"].to_list()


def faults(file):
    with pytest.raises(InputError) as error:
        value(file)
    return error.value.faults


def test_each_policy_gets_its_own_interest_and_mortality(tmp_path):
    rows = [{"SMK": "S", "I": 0.02}, {"SMK": "n", "I": 0.04}, {"SMK": "S", "I": None}]
    file = book(tmp_path, rows, '{ column = "I", default = 0.01 }', BY_CLASS)
    expected = [
        1000 * math.exp(-10 * mu) / i**10 for mu, i in ((0.03, 1.02), (0.01, 1.04), (0.03, 1.01))
    ]
    assert reserves(file) == pytest.approx(expected, rel=1e-10)
    shown = cli("explain", "P2", "--store", tmp_path / "store").out
    assert "bases.technical.interest.effective" in shown
    assert "0.04, from I" in shown


def test_cases_nest_and_need_only_the_columns_that_decide(tmp_path):
    mortality = f'{{ by = "sex", cases = {{ M = {BY_CLASS}, F = {{ intensity = 0.005 }} }} }}'
    file = book(tmp_path, [{"sex": "F", "SMK": None}, {"sex": "M", "SMK": "S"}], 0, mortality)
    assert reserves(file) == pytest.approx([1000 * math.exp(-0.05), 1000 * math.exp(-0.3)])


def test_a_tables_classes_are_matched_to_the_policies(tmp_path):
    table = '{ file = "q.csv", kind = "probability" }'
    file = book(tmp_path, [{"smoker": "yes", "sex": "F"}, {"smoker": "No", "sex": "M"}], 0, table)
    rates = {("M", "yes"): 0.04, ("M", "no"): 0.02, ("F", "yes"): 0.03, ("F", "no"): 0.01}
    lines = (f"{s},{c},{age},{q}" for (s, c), q in rates.items() for age in range(30, 60))
    (tmp_path / "q.csv").write_text("\n".join(["sex,smoker,age,qx", *lines]))
    assert reserves(file) == pytest.approx([1000 * 0.97**10, 1000 * 0.98**10])
    book(tmp_path, [{"smoker": "pipe", "sex": "F"}], 0, table)
    assert faults(file).select("policy_id", "column", "value").rows() == [("P1", "smoker", "pipe")]


@pytest.mark.parametrize(
    ("settings", "cell", "words"),
    [
        ({"mortality": BY_CLASS.replace("SMK", "X")}, "Q", "has no case in bases.technical.rates"),
        ({"terms": 'premium_frequency = { column = "X" }'}, "0", "products.p.premium_frequency"),
        ({"terms": 'premium_frequency = { column = "X" }'}, None, "has no default"),
        ({"terms": 'growth = { column = "X" }'}, "3", "must be a number from -0.99 to 1"),
        ({"terms": 'growth = { column = "X" }'}, "some", "products.p.growth"),
        ({"interest": '{ column = "X" }'}, "2.5", "bases.technical.interest.effective"),
        ({"terms": 'growth = { column = "X" }'}, None, "has no default"),
    ],
)
def test_a_value_that_fits_no_setting_is_a_fault_of_its_policy(tmp_path, settings, cell, words):
    good = "S" if "mortality" in settings else "0.02" if "interest" in settings else "1"
    found = faults(book(tmp_path, [{"X": good}, {"X": cell}], **settings))
    assert found.select("policy_id", "column", "value").rows() == [("P2", "X", cell)]
    assert words in found["rule"][0]


def test_a_fault_in_a_case_is_found_although_no_policy_has_it(tmp_path):
    mortality = BY_CLASS.replace("intensity = 0.03", "intensity = 0.03, scael = 2")
    assert "scale" in faults(book(tmp_path, [{"SMK": "N"}], 0, mortality))["rule"][0]


def test_a_column_of_frequencies_is_used_by_its_name(tmp_path):
    rows = [{"premium": 120, "premium_frequency": m} for m in (1, 2, 4, 12, None)]
    premiums = [
        120 / m * sum(math.exp(-0.01 * k / m) for k in range(10 * m)) for m in (1, 2, 4, 12, 1)
    ]
    expected = [1000 * math.exp(-0.1) - paid for paid in premiums]
    assert reserves(book(tmp_path, rows)) == pytest.approx(expected, rel=1e-10)


def test_a_products_own_frequency_holds_against_such_a_column(tmp_path):
    version = value(book(tmp_path, [{"premium_frequency": 4}], terms="premium_frequency = 12"))
    assert "products.p.premium_frequency" in version.table("warnings")["subject"]


def test_a_product_takes_the_keys_of_the_one_that_it_extends(tmp_path):
    terms = 'growth = 0.1\n[products.q]\nextends = "p"\nend_age = 45'
    file = book(tmp_path, [{"product": "q", "term_years": 5}, {"term_years": 5}], terms=terms)
    first, second = reserves(file)
    assert first == pytest.approx(second)
    assert first > 1400 * math.exp(-0.05)
    circle = book(tmp_path, [{}], terms='extends = "q"\n[products.q]\nextends = "p"')
    assert "circle" in faults(circle)["rule"][0]


@pytest.mark.parametrize("change", ["class", "starts to vary", "stops varying"])
def test_the_movement_tells_a_new_class_from_new_assumptions(tmp_path, change):
    plain = "{ intensity = 0.01 }"
    before, after = {"starts to vary": (plain, BY_CLASS), "stops varying": (BY_CLASS, plain)}.get(
        change, (BY_CLASS, BY_CLASS)
    )
    first = "N" if change == "class" else "S"
    value(book(tmp_path, [{"SMK": first}], 0, before), "2026-06-30")
    file = book(tmp_path, [{"SMK": "S", "duration_months": 3}], 0, after)
    movement = value(file, stages=["reserves", "movement"]).table("movement")
    amounts = dict(movement.group_by("source").agg(pl.sum("amount")).iter_rows())
    gap = 1000 * (math.exp(-0.03 * 9.75) - math.exp(-0.01 * 9.75))
    source = "policy_changes" if change == "class" else "assumptions"
    assert amounts[source] == pytest.approx(-gap if change == "stops varying" else gap)
    assert amounts["unexplained"] == pytest.approx(0, abs=1e-8)


def test_a_column_names_a_basis_whatever_its_capitals(tmp_path):
    terms = 'technical_basis = { column = "B" }\n'
    terms += '[bases.dear]\nextends = "technical"\ninterest.effective = 0.1'
    values = reserves(book(tmp_path, [{"B": "Technical"}, {"B": "dear"}], terms=terms))
    assert values == pytest.approx([1000 * math.exp(-0.1), 1000 * math.exp(-0.1) / 1.1**10])
    found = faults(book(tmp_path, [{"B": "dear"}, {"B": "deer"}], terms=terms))
    assert found.select("policy_id", "column", "value").rows() == [("P2", "B", "deer")]


def test_settings_that_cannot_be_valued_together_name_a_policy(tmp_path):
    file = book(tmp_path, [{"S": "true"}, {"S": "true"}], terms='surrender = { column = "S" }')
    assert "S = true, such as P1" in faults(file)["rule"][0]


def test_each_annuity_has_either_a_refund_or_a_guarantee(tmp_path):
    terms = """[products.a]
template = "immediate_annuity"
cash_refund = { column = "CR" }
guarantee_years = { column = "GY" }
"""
    cells = [("true", 0), ("false", 10), ("false", 0)]
    rows = [{"product": "a", "premium": 9000, "CR": cr, "GY": gy} for cr, gy in cells]
    values = value(book(tmp_path, rows, terms=terms)).table("policy_values")["pv_benefits"]
    alive = [math.exp(-0.01 * k) for k in range(11)]
    refunds = sum((alive[k] - alive[k + 1]) * (8000 - 1000 * k) for k in range(8))
    plain = 1000 * sum(alive[:10])
    assert values.to_list() == pytest.approx([plain + refunds, 10_000, plain])


def test_a_table_shifted_by_policy_still_improves_each_january(tmp_path):
    table = '{{ file = "q.csv", kind = "probability", age_shift = {} }}'
    rate = f"{{{{ rate = {table}, improvement = {{{{ yearly = 0.02, base_year = 2020 }}}} }}}}"
    (tmp_path / "q.csv").write_text("age,qx\n" + "".join(f"{x},{x / 900}\n" for x in range(99)))
    own = reserves(book(tmp_path, [{"SH": 3}], 0, rate.format('{ column = "SH" }')))
    assert own == pytest.approx(reserves(book(tmp_path, [{}], 0, rate.format(3))), rel=1e-12)


def test_the_last_policy_of_a_book_has_not_changed(tmp_path):
    row = {"issue_age": None, "duration_months": None, "term_years": 12}
    dated = {**row, "birth_date": "1968-02-03", "issue_date": "2021-09-17"}
    value(book(tmp_path, [dated, {**dated, "birth_date": "1975-04-12"}, dated]), "2026-06-30")
    version = value(book(tmp_path, [dated]), stages=["reserves", "movement"])
    assert version.table("policy_changes").is_empty()
