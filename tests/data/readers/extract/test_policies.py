"""End dates, instalments, statuses, riders, currencies, and columns under their usual names."""

import datetime

import polars as pl
import pytest

from harness import DATE, value
from support.extracts import BASIS, HEADER, PRODUCTS, ROW, reserves, row_counts, warned
from two_quarters import EARLIER, by_source, messages
from ultimo import InputError
from ultimo.tasks.inputs.end_dates import years_until
from ultimo.tasks.versions.explain import explain

DATED = """policy_id,product,birth_date,issue_date,{},benefit,premium
1,savings,1980-03-14,2015-06-01,{},100000,4200
2,savings,1975-11-02,2010-01-15,{},50000,1700
3,life,1975-11-02,2010-01-15,{},50000,700
"""


def test_a_maturity_date_gives_the_values_of_its_term(extract):
    twin = reserves(extract.value(DATED.format("term_years", 20, 25, "")))
    text = DATED.format("maturity_date", "2035-06-01", "2035-01-14", "2095-11-02")
    assert reserves(extract.value(text)) == twin
    shown = extract.value(
        text.replace("2035-06-01", "1 Jun 2035"), 'dimensions = ["maturity_date"]'
    )
    assert shown.table("policy_values")["maturity_date"][0] == "1 Jun 2035"
    early = extract.refused(text.replace("2035-06-01", "1935-06-01"))
    assert "row 2 (policy 1), column maturity_date, value '1935-06-01': must be after" in early


def test_a_given_term_goes_before_a_maturity_date(extract):
    text = DATED.format("term_years,maturity_date", "20,open", "25,2036-01-15", ",9999-12-31")
    version = extract.value(text)
    assert reserves(version) == reserves(extract.value(DATED.format("term_years", 20, 25, "")))
    assert "term_years and maturity_date differ by more than a month (2)" in warned(version)


@pytest.mark.parametrize(
    ("issue", "end", "months"),
    [
        ("2015-03-01", "2035-02-28", 240),
        ("2016-02-29", "2035-02-28", 228),
        ("2016-02-29", "2035-03-01", 228),
        ("2015-01-31", "2035-04-30", 243),
        ("2015-01-01", "2034-12-31", 240),
        ("2015-06-10", "2035-06-20", 240 + 10 / 31),
        (135, "2035-06-15", 240),
        (136, "2035-06-15", 240),
        (136, "2035-12-01", 246),
    ],
)
def test_years_until(issue, end, months):
    dated = isinstance(issue, str)
    frame = pl.select(
        issue_date=pl.lit(issue if dated else None, pl.String).str.to_date(),
        duration_months=pl.lit(None if dated else issue, pl.Float64),
    )
    years = frame.select(years_until(pl.lit(end).str.to_date(), datetime.date(2026, 9, 30))).item()
    assert years == (months // 12 if months % 12 == 0 else pytest.approx(months / 12, abs=1e-14))


@pytest.mark.parametrize(
    ("keys", "cells"),
    [
        ('date_format = "DDMMYYYY"', "2111975,1062015,01062035"),
        ('date_format = "%Y%j"', "1975306,2015152,2035152"),
        ("year_pivot = 1940", "02-Nov-75,1 jun 15,01JUN35"),
        ('date_order = "month_first"\nyear_pivot = 1940', "11/2/75,6/1/15,6/1/2035"),
        (
            'date_format = { DOB = "%y%m%d", maturity_date = "MM/YY" }\n'
            "year_pivot = { birth_date = 1900, maturity_date = 2000 }",
            "751102,2015-06-01,06/35",
        ),
    ],
)
def test_date_formats(extract, keys, cells):
    text = f"policy_id,product,benefit,DOB,issue_date,maturity_date\n1,savings,1,{cells}\n"
    stored = extract.stored(text, f'columns.birth_date = "DOB"\n{keys}')
    dates = stored.select(pl.col("birth_date", "issue_date", "maturity_date").cast(pl.String))
    assert dates.row(0) == ("1975-11-02", "2015-06-01", "2035-06-01")


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('date_format = "DDMMYY"', "has a two-digit year; set year_pivot"),
        ('date_format = "DDMMYYYY"', "value '021175': must be a date in the date_format DDMMYYYY"),
        ('date_format = "%d%M%Y"', "must show year, month and day once"),
        ('date_format.brith_date = "DDMMYY"', "but is no column; did you mean 'birth_date'?"),
    ],
)
def test_date_formats_refused(extract, keys, expected):
    text = "policy_id,product,benefit,birth_date,duration_months\n1,life,1,021175,12\n"
    assert expected in extract.refused(text, keys)


MONTHLY = '[products.savings]\ntemplate = "endowment"\npremium_frequency = 12\n'


def test_an_instalment_gives_the_values_of_the_yearly_premium(extract):
    text = f"{HEADER}_instalment\n1,savings,40,61,20,100000,350\n2,savings,40,61,20,100000,4200\n"
    version = extract.value(text, "", MONTHLY)
    twin = extract.value(f"{HEADER}\n1,savings,40,61,20,100000,4200\n", "", MONTHLY)
    assert reserves(version)["1"] == reserves(twin)["1"]
    assert "for 1 of 2 policies compared: 2 (" in warned(version)
    explained = explain(version, "1")
    assert explained.policy["premium"] == 4200 and all(d.agrees for d in explained.derivations)


STATUSES = f"{HEADER},status\n" + "".join(
    f"{k},{ROW},{status}\n" for k, status in enumerate(("Active", "Lapsed", "Death", "Surrendered"))
)
STATUS = """[portfolio.status]
in_force = "active"
exits = { Lapsed = "lapse", Death = "death", Surrendered = "surrender" }
"""


def test_ended_policies_stop_the_run_until_a_key_tells_them_apart(extract):
    assert "status: has the values Active, Death, Lapsed, Surrendered" in extract.refused(STATUSES)
    version = extract.value(STATUSES.replace("1,savings,40", "1,gone,?"), STATUS)
    assert reserves(version) == reserves(extract.value(f"{HEADER}\n0,{ROW}\n"))
    assert row_counts(version)["rows"] == (4, 3, 1) and not warned(version)
    message = extract.refused(STATUSES.replace("Death", "Claim"), STATUS)
    assert "row 4 (policy 2), column status, value 'Claim': must be under status.in_f" in message
    coded = extract.value(f"{HEADER},POL_STAT\n1,{ROW},IF\n2,{ROW},PU\n")
    assert "POL_STAT, which has the values IF, PU" in warned(coded)


def movement(extract, keys, first, second, files=None):
    """Value the rows ``first`` and then ``second``, with the movement between them."""
    header = HEADER.replace("duration_months", "issue_date") + "_instalment,status,LEFT\n"
    extracts = {f"{date}.csv": header + rows for date, rows in ((EARLIER, first), (DATE, second))}
    file = extract.write(extracts | (files or {}), f'file = "{{date}}.csv"\n{keys}', MONTHLY)
    value(file, EARLIER)
    return value(file, stages="reserves,movement")


def test_the_status_supplies_the_exits(extract):
    def rows(**ends):
        return "".join(
            f"{n},savings,40,2020-01-01,20,100000,350,{end}\n" for n, end in ends.items()
        )

    active = "Active,"
    first = rows(A=active, B=active, C="Death,2026-08-15", D="Lapsed,", E=active)
    second = rows(A=active, B="Lapsed,2026-07-31", C="Death,2026-08-15", D="Lapsed,", E=active)
    second = second.replace(
        "E,savings,40,2020-01-01,20,100000,350", "E,savings,40,2020-01-01,20,100000,360"
    )
    version = movement(extract, STATUS + 'date = "LEFT"', first, second)
    assert not messages(version)
    exits = {"x.csv": "policy_id,cause,date\nB,lapse,2026-07-31\nC,death,2026-08-15\n"}
    listed = "where = \"status = 'Active' OR LEFT > '{date}'\"\n[movement.exits]\nfile = "
    twin = by_source(movement(extract, listed + '"x.csv"', first, second, exits))
    assert by_source(version) == twin
    assert twin["policy_changes"] != 0
    same_file = (
        '"{date}.csv"\nwhere = "LEFT IS NOT NULL"\ncolumns = { cause = "status", date = "LEFT" }'
    )
    same_file += '\ncauses = { Lapsed = "lapse" }'
    assert by_source(movement(extract, listed + same_file, first, second)) == twin
    parts = {"x1.csv": exits["x.csv"], "x2.csv": "policy_id,cause\nA,flight\n"}
    with pytest.raises(InputError, match=r"x2.csv, row 2 \(policy A\), column cause"):
        movement(extract, listed + '"x?.csv"', first, second, parts)


WITH_RIDER = PRODUCTS.replace(
    '"endowment"', '"endowment"\ntransition_sums = [{ per = "extra_sum" }]'
)
RIDERS = 'riders = { column = "COVER", main = "BASE", amounts = { TERM = "extra_sum" } }'
COVERS = f"""{HEADER},COVER
1,rider,,,,30000,90,TERM
1,{ROW},BASE
2,{ROW},BASE
1,rider,40,60,20,20000,,TERM
"""


def test_riders_rows_and_blank_amounts(extract):
    def wide(blank):
        text = f"{HEADER},extra_sum\n1,savings,40,60,20,100000,4290,50000\n2,{ROW},{blank}\n"
        return reserves(extract.value(text, "", WITH_RIDER))

    version = extract.value(COVERS, RIDERS, WITH_RIDER)
    assert reserves(version) == wide(0) == wide("")
    assert row_counts(version)["rows"] == (4, 2, 2) and not warned(version)
    assert "extra_sum: must be given" in extract.refused(f"{HEADER}\n1,{ROW}\n", "", WITH_RIDER)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (
            "40,60,20,20000",
            "40,60,10,20000",
            "row 5 (policy 1), column term_years, value '10': dif",
        ),
        ("1,rider,,", "3,rider,,", "row 2 (policy 3), column COVER, value 'TERM': is a rider, but"),
        ("90,TERM", "90,CI", "value 'CI': must be under riders.main (BASE) or riders.amounts"),
        ("30000", "-3", "row 2 (policy 1), column benefit, value '-3': must be at least 0"),
        (
            "1,savings,40,60,20",
            "1,life,40,60,",
            "is a rider that the policy's product does not pay",
        ),
        ("4200,BASE\n2", ",BASE\n2", "value '90': is given for a rider, so the main row needs one"),
    ],
)
def test_riders_faults(extract, old, new, expected):
    assert expected in extract.refused(COVERS.replace(old, new), RIDERS, WITH_RIDER)


def test_a_policy_is_set_aside_with_its_invalid_rider(extract):
    keys = f"{RIDERS}\nset_aside_share = 0.6"
    text = COVERS.replace("30000", "x") + f"3,{ROW},BASE\n4,{ROW},BASE\n"
    assert list(reserves(extract.value(text, keys, WITH_RIDER))) == ["2", "3", "4"]


def test_currencies_are_converted_or_refused(extract):
    text = f"{HEADER},CCY\n1,{ROW},EUR\n2,{ROW},usd\n"
    for keys in ("", 'dimensions = ["CCY"]', "where = \"CCY <> 'GBP'\""):
        assert "currency: holds EUR, USD, which cannot be summed" in extract.refused(text, keys)
    apart = {"a.csv": f"{HEADER},CCY\n1,{ROW},EUR\n", "b.csv": f"{HEADER},Currency\n2,{ROW},USD\n"}
    assert "holds EUR, USD" in extract.refused(apart, 'file = "?.csv"')
    for rate in ("0.5", "{ 2026Q2 = 0.9, 2026Q3 = 0.5 }"):
        values = reserves(extract.value(text, f'currency = "EUR"\nexchange_rates.USD = {rate}'))
        assert values["2"] == values["1"] / 2
    message = extract.refused(text, 'currency = "EUR"\nexchange_rates.USD = { 2026Q2 = 0.9 }')
    assert "row 3 (policy 2), column currency, value 'usd': must be EUR, or have a rate" in message
    assert list(reserves(extract.value(text, "where = \"CCY = 'EUR'\""))) == ["1"]


def test_the_signs_of_two_currencies_are_not_summed(extract):
    def files(sign):
        return {f"{n}.csv": f"{HEADER}\n{n},{ROW} {own}\n" for n, own in enumerate(("€", sign))}

    assert "has amounts in $, €, which cannot" in extract.refused(files("$"), 'file = "?.csv"')
    assert len(reserves(extract.value(files("EUR"), 'file = "?.csv"'))) == 2


def test_a_pensions_maturity_date_ends_it_only_if_it_is_mapped(extract):
    product = '[products.old_age]\ntemplate = "deferred_annuity"\nretirement_age = 65\n'
    text = "policy_id,product,issue_age,issue_date,benefit,maturity_date\n"
    text += "1,old_age,40,2020-01-01,1000,2055-01-01\n"
    version = extract.value(text, "", product)
    assert reserves(version) == reserves(extract.value(text, 'ignore = ["maturity_date"]', product))
    assert "has a maturity_date for old_age, which is valued for life" in warned(version)
    mapped = extract.stored(text, 'columns.maturity_date = "maturity_date"', product)
    assert mapped["term_years"].to_list() == [35]


FOR_LIFE = f"""{HEADER},count
1,life,40,120,{{}},100000,1500,1
2,savings,40,120,20,50000,0,1
3,savings,40,120,20,50000,2100,0
"""


@pytest.mark.parametrize("term", [0, 99, 9999])
def test_a_number_that_stands_for_life(extract, term):
    remedy = f'codes.term_years = {{ {term} = "" }}'
    assert remedy in extract.refused(FOR_LIFE.format(term))
    twin = reserves(extract.value(FOR_LIFE.format("")))
    assert reserves(extract.value(FOR_LIFE.format(term), remedy)) == twin


def test_a_number_under_empty_that_blanks_a_premium_or_count_is_a_warning(extract):
    warnings = warned(extract.value(FOR_LIFE.format(0), 'empty = ["0"]'))
    assert "has 0 for premium in row 3, which empty makes blank" in warnings
    assert "has 0 for count in row 4" in warnings


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("annual_premium", "premium"),
        ("gross_premium", "premium"),
        ("OfficePrem", "premium"),
        ("policy_count", "count"),
        ("No of policies", "count"),
        ("premium_term", "premium_years"),
        ("PREM_PAYING_YRS", "premium_years"),
    ],
)
def test_a_usual_name_does_not_fall_to_the_default(extract, theirs, ours):
    text = f"{HEADER.removesuffix('premium')}{theirs}\n1,savings,40,60,20,100000,10\n"
    remedy = f'columns = {{ {ours} = "{theirs}" }}'
    message = extract.refused(text)
    assert message.startswith("1 fault") and remedy in message
    assert extract.stored(text, remedy)[ours].to_list() == [10]


def test_a_usual_name_is_no_fault_where_the_default_is_right(extract):
    names = "policy_count,premium_term,premium_mode,account,gross_premium"
    text = f"{HEADER.removesuffix('premium')}{names}\n1,savings,40,60,20,100000,1,20,1,5,\n"
    assert f"not used: {names.replace(',', ', ')}" in warned(extract.value(text))


REAL = {
    "census.csv": (
        """empty = ["NA"]
where = "issue_date <= '{date}'"
columns = { policy_id = "pol_num", issue_age = "age", sex = "gender" }
codes.product = { a = "life", b = "life", c = "life" }
derive.benefit = "premium * CASE WHEN inc_guar AND NOT qual THEN 40 ELSE 30 END"
[portfolio.status]
in_force = "Active"
exits = { Death = "death", Surrender = "surrender" }
date = "term_date"
""",
        ("wd_age", "inc_guar"),
    ),
    "cv_mp_samples.xlsx": (
        """codes.term_years = { 9999 = "" }
derive.product = "IF(policy_term = 9999, 'life', 'savings')"
derive.premium = "premium_pp * CASE WHEN spec_id IN ('C', 'D') THEN 12 ELSE 1 END"
[portfolio.columns]
policy_id = "poind_id"
issue_age = "age_at_entry"
term_years = "policy_term"
count = "policy_count"
benefit = "sum_assured"
duration_months = "duration_mth"
""",
        ("av_pp_init",),
    ),
    "uk_term_mp.csv": (
        """constants.product = "savings"
derive.duration_months = "duration_inforce * 12"
derive.benefit = "CASE shape WHEN 'fib' THEN fib_income * 12 ELSE sum_assured END"
[portfolio.columns]
issue_age = "age_at_entry"
term_years = "policy_term"
premium_instalment = "premium_mth"
count = "pols_if_init"
""",
        ("smoker", "sched_rate", "joint_age", "joint_sex", "premium_mode"),
    ),
    "uk_annuity_mp.csv": (
        """constants.product = "life"
derive.issue_date = "MAKE_DATE(start_year, 1, 1)"
[portfolio.columns]
issue_age = "annuitant_age"
sex = "annuitant_sex"
benefit = "annual_income"
premium = "purchase_price"
mortality_loading = "rating_multiplier"
count = "pols_if_init"
""",
        ("frequency", "timing", "escalation_rate", "guarantee_months", "dependant_age", "overlap"),
    ),
}


@pytest.mark.parametrize(
    ("name", "benefit"),
    [
        ("census.csv", pl.col("premium") * (30 + 10 * (pl.col("inc_guar") & ~pl.col("qual")))),
        ("cv_mp_samples.xlsx", pl.col("sum_assured")),
        ("uk_term_mp.csv", pl.col("sum_assured") + 12 * pl.col("fib_income")),
        ("uk_annuity_mp.csv", pl.col("annual_income")),
    ],
)
def test_published_extracts_are_read_as_they_are(extract, shared, monkeypatch, name, benefit):
    path, (keys, terms) = shared(f"real_files/second_set/{name}"), REAL[name]
    settings = "ultimo.schemas.settings.valuation.ValuationSettings.term_columns"
    monkeypatch.setattr(settings, property(lambda _: terms))
    stored = extract.stored({name: path.read_bytes()}, f'file = "{name}"\n{keys}', PRODUCTS + BASIS)
    rows = pl.read_excel(path) if name.endswith("xlsx") else pl.read_csv(path)
    rows = rows.filter(status="Active") if "status" in rows else rows
    assert stored["benefit"].to_list() == rows.select(benefit).to_series().to_list()
    for term in terms:
        own = stored[f"terms.{term}"]
        own = own == "True" if rows[term].dtype == pl.Boolean else own.cast(rows[term].dtype)
        assert own.to_list() == rows[term].to_list()
