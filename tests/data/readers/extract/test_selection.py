"""``where`` and ``derive``, and the columns that settings vary by."""

import datetime

import polars as pl
import pytest

from support.extracts import HEADER, PRODUCTS, ROW, reserves, row_counts, warned
from ultimo.schemas.settings.valuation import ValuationSettings

KEYS = """
where = "STATUS IN ('IF', 'PU') AND START < '2026-01-01'"
columns = { issue_date = "START", maturity_date = "END", benefit = "SA" }
constants = { product = "savings", issue_age = 40 }
dimensions = ["band"]
[portfolio.derive]
policy_id = "BRANCH || '-' || NO"
yearly = '"Modal prem" * MODE'
premium = "yearly + 0.5"
band = "CASE WHEN SA > 60000 THEN 'high' ELSE 'low' END"
"""
GERMAN = """BRANCH;NO;STATUS;START;END;SA;Modal prem;MODE
01;007;IF;01.06.2015;01.06.2035;100.000;350,25;12
01;008;LA;25.06.2015;kein;?;?;?
02;007;PU;02.01.2010;02.01.2035;50.000;1.700;01
02;009;IF;01.02.2026;01.02.2036;50.000;1.700;1
"""
TYPED = pl.DataFrame(
    {
        "BRANCH": ["01", "01", "02", "02"],
        "NO": ["007", "008", "007", "009"],
        "STATUS": ["IF", "LA", "PU", "IF"],
        "START": ["2015-06-01", "2015-06-25", "2010-01-02", "2026-02-01"],
        "END": ["2035-06-01", None, "2035-01-02", "2036-02-01"],
        "SA": [100000, None, 50000, 50000],
        "Modal prem": [350.25, float("nan"), 1700, 1700],
        "MODE": [12, None, 1, 1],
    }
).with_columns(pl.col("START", "END").str.to_date())


@pytest.mark.parametrize(
    ("name", "content"), [("a.csv", GERMAN), ("a.parquet", TYPED), ("a.xlsx", TYPED.fill_nan(None))]
)
def test_expressions_see_numbers_dates_and_codes_as_the_file_spells_them(extract, name, content):
    version = extract.value({name: content}, f'file = "{name}"' + KEYS)
    stored = pl.read_parquet(version.path / "inputs/portfolio.parquet")
    assert stored.select("policy_id", "issue_date", "benefit", "premium", "band").rows() == [
        ("01-007", datetime.date(2015, 6, 1), 100000, 4203.5, "high"),
        ("02-007", datetime.date(2010, 1, 2), 50000, 1700.5, "low"),
    ]
    assert not warned(version)
    counts = row_counts(version)
    assert counts["rows"] == (4, 2, 2) and counts["rows left out by where"] == (2, 2, 0)


@pytest.mark.parametrize(
    "keys",
    [
        'where = "X > 0"',
        'where = "COALESCE(X, 0) > 0"',
        'where = "CASE WHEN X > 0 THEN TRUE ELSE FALSE END"',
        'where = "X > 0 OR benefit > 0"',
        'derive.count = "COALESCE(X, 1)"',
        'derive.benefit = "X * benefit"',
    ],
)
def test_a_bad_cell_is_a_fault_and_never_drops_its_row(extract, keys):
    message = extract.refused(f"{HEADER},X\n1,{ROW},1\n2,{ROW},l\n", keys)
    assert message.splitlines()[1:] == [
        "  policies.csv, row 3 (policy 2), column X, value 'l': must be a number"
    ]


def test_a_row_that_is_left_out_whatever_its_bad_cell_holds_is_no_fault(extract):
    text = f"KIND,{HEADER},X\nA,1,{ROW},1\nC,2,{ROW},l\n"
    keys = "where = \"(KIND = 'A' AND X > 0) OR (KIND = 'B' AND X > 5)\""
    assert list(reserves(extract.value(text, keys))) == ["1"]
    assert list(reserves(extract.value(f"{text}TRAILER,2\n", "where = \"KIND = 'A'\""))) == ["1"]


def test_a_row_out_of_joint_is_not_left_out_by_its_shifted_cells(extract):
    text = f"{HEADER},S\n1,{ROW},IF\n2,{ROW},IF\n3,{ROW},50,IF\n"
    assert "row 4: has 9 fields" in extract.refused(text, "where = \"S = 'IF'\"")


def test_a_trailer_is_left_out_by_its_first_cell_beside_other_conditions(extract):
    text = f"{HEADER},S\n1,{ROW},IF\n2,{ROW},TEST\nEND,2\n"
    both = "where = \"S IS DISTINCT FROM 'TEST' AND policy_id <> 'END'\""
    assert list(reserves(extract.value(text, both))) == ["1"]
    assert "row 4: has 2 fields" in extract.refused(text, both.replace(" AND ", " OR "))
    assert "row 5: has 9 fields" in extract.refused(f"{text}3,{ROW},TEST,IF\n", both)


def test_rows_that_may_be_left_out_by_mistake_are_named(extract):
    text = f"{HEADER},S\n1,{ROW},IF\n2,{ROW},if\n3,{ROW},\n"
    warnings = warned(extract.value(text, "where = \"S = 'IF'\""))
    assert "has 'if' in S in row 3, which is not the text" in warnings
    assert "has row 4 that where leaves out only for an empty cell in S" in warnings
    assert list(reserves(extract.value(text, "where = \"S = ''\""))) == ["3"]


def test_half_a_calculation_does_not_lead_to_a_default_in_silence(extract):
    text = f"{HEADER},MODE\n1,{ROW},1\n2,{ROW},\n"
    version = extract.value(text, 'derive.premium = "premium * MODE"')
    assert "has row 3 where derive leaves premium empty" in warned(version)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('where = "STATE_ = 1 AND MODUS = 1"', "STATE_: is named by where, but is not in the file"),
        ('derive.count = "MOD * 1"', "MOD: is named by derive.count, but is not in the file; did"),
        ('derive.count = "1 / (MODE - 1)"', "row 2 (policy 1), column count, value 'inf': is no"),
        ('derive.count = "CAST(LEFT(product, 1) AS INT)"', "value 's': is cast to a number"),
        ('derive.row = "MAKE_DATE(2021, MODE + 1, 30)"', "row 2 (policy 1), column derive.row"),
        ('derive.row = "MODE / 0"', "row 2 (policy 1), column row, value 'inf'"),
        ('where = "MODE = 2"', "has no rows to value (rows left out by where: 1)"),
        ('where = "MODE IN (SELECT 1)"', "portfolio.where, value 'MODE IN (SELECT 1)': may not"),
        ('derive.count = "2"\ncolumns.count = "MODE"', "is both under 'columns' and under"),
        ('derive.cont = "MODE * 2"', "count: is missing, but the file has 'cont'"),
    ],
)
def test_refusals(extract, keys, expected):
    assert expected in extract.refused(f"{HEADER},MODE\n1,{ROW},1\n", keys)


def test_a_derived_name_hides_the_files_only_where_they_are_spelt_alike(extract):
    keys = 'derive = { premium = "PREMIUM * 2", count = "PREMIUM + premium" }'
    stored = extract.stored(f"{HEADER.upper()}\n1,{ROW}\n", keys)
    assert stored.select("premium", "count").row(0) == (8400, 12600)


def test_numeric_codes_and_the_valuation_date_reach_an_expression(extract):
    text = f"{HEADER},MODE,LEFT\n1,{ROW},H,\n2,{ROW},Y,2026-10-01\n3,{ROW},Y,2026-09-30\n"
    keys = """where = "LEFT IS NULL OR LEFT > '{date}'"
codes.MODE = { H = 2, Y = 1 }
derive.premium = "premium * MODE"
"""
    assert extract.stored(text, keys)["premium"].to_list() == [8400, 4200]


def test_dates_are_never_ordered_as_text_or_subtracted_as_digits(extract):
    text = f"{HEADER},A,B\n1,{ROW},20260301,20260228\n"
    files, keys = {"a.parquet": pl.read_csv(text.encode())}, 'file = "a.parquet"\n'
    assert extract.stored(files, keys + 'derive.count = "A - B"')["count"].to_list() == [1]
    short = f"{HEADER},A,B\n1,{ROW},01/03/26,28/02/26\n"
    assert "column A, value '01/03/26'" in extract.refused(short, 'where = "A > B"')
    assert len(extract.stored(short, 'where = "A > B"\nyear_pivot = 2000')) == 1


def test_a_publishers_table_has_ultimos_columns(extract):
    def table(rate):
        rows = "".join(f"{age},{rate(age)}\n" for age in range(30, 70))
        return f"Table Name:,Made up\n\nTable # ,1\nAxisName:,Age\nRow\\Column,1\n{rows}"

    def valued(rate, keys=""):
        basis = "[bases.technical]\ninterest.effective = 0.02\n[bases.technical.rates.mortality]\n"
        basis += f'file = "q.csv"\nkind = "probability"\n{keys}'
        files = {"policies.csv": f"{HEADER}\n1,{ROW}\n", "q.csv": table(rate)}
        return reserves(extract.value(files, "", PRODUCTS + basis))

    keys = 'where = "age > 35"\nderive.value = "IF(age > 50, 2 * value, value)"'
    doubled = valued(lambda age: age / 8192 * (1 + (age > 50)))
    assert valued(lambda age: age / 8192 if age > 35 else "x", keys) == doubled


def test_rate_tables_and_curves_take_the_same_keys(extract):
    def table(rows, header):
        return "\n".join([header, *rows])

    ages, policy = range(30, 70), f"{HEADER}\n1,{ROW}\n"
    basis = PRODUCTS + "[bases.technical.interest]\n{}\n[bases.technical.rates.mortality]\n{}"
    rate, curve = (
        'file = "q.csv"\nkind = "probability"\n',
        'file = "c.csv"\ncompounding = "effective"\n',
    )
    plain = {
        "policies.csv": policy,
        "q.csv": table((f"{age},{age / 8192}" for age in ages), "age,qx"),
        "c.csv": "term,rate\n1,0.015625\n30,0.03125\n",
    }
    rows = (
        f"{age};{kind};{age * k};1.024,0" for age in ages for kind, k in (("N", 0.125), ("S", 1))
    )
    untidy = {
        "policies.csv": policy,
        "q.csv": table(
            (row.replace(".", ",").replace("1,024", "1.024") for row in rows),
            "age;class;deaths;lives",
        ),
        "c.csv": "term,ccy,rate\n1,EUR,0.03125\n1,USD,x\n30,EUR,0.0625\n",
    }
    chosen = basis.format(
        curve + 'where = "ccy = \'EUR\'"\nderive.rate = "rate / 2"',
        rate + 'decimal = "comma"\nwhere = "class = \'N\'"\nderive.value = "deaths / lives"',
    )
    expected = reserves(extract.value(plain, "", basis.format(curve, rate)))
    assert reserves(extract.value(untidy, "", chosen)) == expected


@pytest.fixture
def terms(extract, monkeypatch):
    """The stored columns for these names, under further keys."""

    def terms(names, files, keys="", read=extract.stored):
        monkeypatch.setattr(ValuationSettings, "term_columns", property(lambda _: names))
        return read(files, keys)

    return terms


def test_term_columns_are_stored_as_plain_text(terms, extract):
    rows = [
        f"{HEADER},sex,MODE,GUAR,SMK,CLASS,BIG,FREQ".replace(",", ";"),
        "1;savings;40;60;20;100.000,00;4200;male;12,0;3,5%; S ;01;1.234,5;M",
        "2;SAVINGS;40;60;20,5;100000;4200;F;1;0,0275;;1E5;1.000;q",
    ]
    names = ("MODE", "GUAR", "SMK", "CLASS", "BIG", "FREQ", "half", "sex", "term_years", "office")
    keys = 'codes.FREQ = { M = 12, Q = 4.0 }\nderive.half = "MODE / 2"\nconstants.office = 7'
    version = terms(names, "\n".join(rows), keys, extract.value)
    stored = pl.read_parquet(version.path / "inputs/portfolio.parquet")
    assert stored.select(f"terms.{name}" for name in names).rows() == [
        ("12", "0.035", "S", "01", "1234.5", "12", "6", "M", "20", "7"),
        ("1", "0.0275", None, "1E5", "1000", "4", "0.5", "F", "20.5", "7"),
    ]
    assert not warned(version)


@pytest.mark.parametrize("name", ["a.parquet", "a.xlsx"])
def test_term_columns_of_typed_files(terms, name):
    frame = pl.read_csv(f"{HEADER},MODE,GUAR,CODE\n1,{ROW},12.0,1.125,x\n".encode())
    files = {name: frame.with_columns(CODE=pl.lit("01"))}
    stored = terms(("MODE", "GUAR", "CODE"), files, f'file = "{name}"\ndecimal = "comma"')
    assert stored.select("^terms.*$").row(0) == ("12", "1.125", "01")


def test_a_missing_term_column_is_a_fault(terms, extract):
    text = f"{HEADER},SMOKER\n1,{ROW},S\n"
    message = terms(("SMOKE",), text, read=extract.refused)
    assert "SMOKE: is named by the valuation file, but is not in the file; did you mean" in message
    assert "sex: is missing" in terms(("sex",), text, read=extract.refused)
