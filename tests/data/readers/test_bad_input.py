"""Bad input stops a run with all its faults, before anything is valued or stored."""

import subprocess
import sys

import polars as pl
import pytest

import ultimo
from harness import DATE, value

HEADER = "policy_id,product,sex,issue_age,issue_date,term_years,benefit,premium"
GOOD = {
    "product": "term",
    "sex": "M",
    "issue_age": "40",
    "issue_date": "2016-10-01",
    "term_years": "20",
    "benefit": "100000",
    "premium": "",
}


def book(*changes):
    """A portfolio with a row for each of the changes to a valid policy."""
    rows = [{"policy_id": f"P{k}", **GOOD, **own} for k, own in enumerate(changes, 1)]
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, *([row.get(name, "") for name in names] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


@pytest.mark.parametrize(
    ("column", "cell", "rule"),
    [
        ("benefit", "abc", "must be a number"),
        ("benefit", "5 MIO", "must be a number"),
        ("premium", "5%", "must be a number"),
        ("benefit", "-5", "must be at least 0"),
        ("benefit", "inf", "must be a finite number"),
        ("benefit", "NaN", "must be a finite number"),
        ("benefit", "1e300", "must be at most 1e+15"),
        ("benefit", "", "must not be empty"),
        ("premium", "#N/A", "must be a number"),
        ("premium", "NULL", 'must be a number; if it stands for no value, set empty = ["NULL"]'),
        ("issue_age", "forty", "must be a number"),
        ("issue_age", "131", "must be at most 130"),
        ("issue_age", "", "give issue_age or birth_date"),
        ("issue_date", "2016-02-30", "must be a date"),
        ("issue_date", "2016", "must be a date"),
        ("issue_date", "01/10/16", "must be a date with a four-digit year"),
        (
            "issue_date",
            "2026-10-02",
            'starts after the valuation date; set future_policies = "value"',
        ),
        ("term_years", "5", "ended before the valuation date"),
        ("term_years", "0", "must be above 0"),
        ("term_years", "", "must be given for the product term"),
        ("term_years", "1e9", "must be at most 130"),
        ("product", "trem", "must be a product of the valuation file: endowment, term"),
        ("product", "term+", "must be a product"),
        ("product", "", "must not be empty"),
        ("sex", "1", "must be M or F"),
        ("state", "dead", "must be one of"),
        ("count", "-1", "must be at least 0"),
        ("premium_years", "21", "must not exceed term_years"),
        ("birth_date", "2017-01-01", "must be 0 to 130 years before issue"),
        ("duration_months", "12", "must be within a month of what issue_date gives"),
    ],
)
def test_a_fault_names_file_row_column_value_and_rule(textbook, faults, column, cell, rule):
    message = faults(textbook(book({}, {column: cell}, {})))
    assert "portfolio.csv, row 3 (policy P2), " + f"column {column}" in message
    assert rule in message
    if column != "birth_date":  # which also contradicts issue_age
        assert message.startswith("1 fault in")
    if cell not in ("", "1e300", "1e9"):
        assert f"value '{cell}" in message


TABLE = {
    'mortality = "standard_select"': 'mortality = { file = "q.csv", kind = "probability" }',
    "effective = 0.05": 'file = "curve.csv", compounding = "effective"',
}


def test_the_faults_of_all_files_come_at_once(textbook, faults):
    file = textbook(book({"benefit": "x"}, {"product": "y"}, {"term_years": "5"}), replace=TABLE)
    (file.parent / "q.csv").write_text("age,qx\n40,0.01\n41,oops\n41,0.02\n43,1.5\n")
    message = faults(file)
    for expected in (
        "curve.csv: does not exist",
        "q.csv, row 3, column value, value 'oops': must be a number",
        "q.csv, row 4, column age, value '41': repeats another row",
        "q.csv, row 5, column value, value '1.5': is a probability above 1",
        "portfolio.csv, row 2 (policy P1), column benefit",
        "portfolio.csv, row 3 (policy P2), column product",
        "portfolio.csv, row 4 (policy P3), column term_years",
    ):
        assert expected in message


def test_a_long_list_is_summarised_on_screen_and_complete_in_a_file(textbook, faults, tmp_path):
    message = faults(textbook(book(*[{"benefit": "-1"}] * 500, {"sex": "X"})))
    assert message.startswith("501 faults")
    assert len(message.splitlines()) < 25
    assert "more of this kind" in message
    assert "row 502 (policy P501), column sex" in message
    assert str(tmp_path / "ultimo-faults.csv") in message
    assert pl.read_csv("ultimo-faults.csv", columns=["row"])["row"].to_list() == list(range(2, 503))


def test_the_program_exits_with_2_and_no_traceback(textbook):
    file = textbook(book({"benefit": "\x1b[31mé"}))
    command = [sys.executable, "-m", "ultimo", "validate", file, "--date", DATE]
    ran = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ran.returncode == 2
    assert "Traceback" not in ran.stderr
    assert r"value '\x1b[31m" in ran.stderr


def test_python_callers_get_the_faults_as_a_table(textbook):
    with pytest.raises(ultimo.InputError) as caught:
        value(textbook(book({}, {"benefit": "x"})))
    assert caught.value.faults.row(0)[1:] == (3, "P2", "benefit", "x", "must be a number")


def test_duplicate_ids_are_refused_with_all_their_rows(textbook, faults):
    message = faults(textbook(book({}, {}, {"policy_id": "P1"}, {"policy_id": " P1"})))
    assert [row for row in range(2, 6) if f"row {row} (policy P1)" in message] == [2, 4, 5]


@pytest.mark.parametrize("name", ["premum", "Premiums", "preimum", "Premium (EUR)"])
def test_a_misspelt_optional_column_does_not_give_way_to_its_default(textbook, faults, name):
    text = book({"premium": "300"}).replace("premium", name)
    assert f"premium: is missing, but the file has '{name}'" in faults(textbook(text))
    mapped = value(textbook(text, f'columns.premium = "{name}"'))
    assert mapped.table("policy_values")["premium"].item() == 300


@pytest.mark.parametrize("cells", [("Kent", "Region 3"), ("DK01", "")])
def test_a_column_of_words_is_no_misspelt_column_of_numbers(textbook, cells):
    version = value(textbook(book(*({"county": cell} for cell in cells))))
    assert version.table("policy_values")["count"].to_list() == [1, 1]
    assert "not used: county" in version.table("warnings")["message"].item()


@pytest.mark.parametrize("cells", [("2", "3"), ("n/a", "3"), ("", "1 250")])
def test_a_single_number_makes_it_one(textbook, faults, cells):
    message = faults(textbook(book(*({"county": cell} for cell in cells))))
    assert "count: is missing, but the file has 'county'" in message
    assert "list it under 'ignore'" in message


def test_any_other_unused_column_is_a_warning_until_it_is_ignored(textbook):
    text = book({"agent_number": "3", "country": "DK"})
    (warning,) = value(textbook(text)).table("warnings")["message"]
    assert "not used: agent_number, country" in warning
    assert (
        value(textbook(text, 'ignore = ["Agent number", "country"]')).table("warnings").is_empty()
    )


@pytest.mark.parametrize("column", ["premium", "benefit", "state"])
def test_nan_in_parquet_is_refused_with_its_remedy(textbook, faults, tmp_path, column):
    frame = pl.read_csv(book({}).encode()).with_columns(pl.lit(float("nan")).alias(column))
    frame.write_parquet(tmp_path / "book.parquet")
    assert faults(textbook(), "--portfolio", tmp_path / "book.parquet").splitlines()[1:] == [
        f"  {tmp_path / 'book.parquet'}, row 1 (policy P1), column {column}, value 'NaN': "
        'is not a number; use null for an empty value, or set empty = ["NaN"]'
    ]


def test_nan_may_be_declared_empty(textbook, tmp_path):
    policy = {"product": "endowment", "issue_age": "50", "benefit": "500000"}
    frame = pl.read_csv(book(policy).encode()).with_columns(premium=float("nan"))
    frame.write_parquet(tmp_path / "book.parquet")
    version = value(textbook(keys='empty = ["NaN"]'), portfolio=tmp_path / "book.parquet")
    # Dhaene's example 7.1.
    assert version.table("policy_values")["premium"].item() == pytest.approx(15_114.33, abs=0.005)


def test_rows_that_are_not_read_are_a_warning(textbook):
    version = value(textbook(book({}, {}) + "Total,,,,,,200000,\n"))
    assert len(version.table("policy_values")) == 2
    assert "has totals in row 4" in version.table("warnings")["message"].item()
    version = value(textbook(book({}, {}, {}), "last_row = 2"))
    assert "2 filled rows after last_row" in version.table("warnings")["message"].item()


def test_a_missing_column_is_one_fault_beside_those_of_the_others(textbook, faults):
    message = faults(textbook(book({}, {"sex": "X"}, {}).replace("benefit", "sum_assured")))
    assert message.startswith("2 faults")
    assert "benefit: is missing; map it under 'columns' (unused: sum_assured)" in message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        (HEADER + "\n", "has no rows"),
        (book({}, {}, {})[:-6], "row 4: has 7 fields where the header has 8"),
        (book({}, {"benefit": "100,000"}, {}), "row 3: has 9 fields where the header has 8"),
        (
            book({"note": "a"}, {"note": '"5 ft'}, {"note": "b"}),
            'row 3: has a quote (") that is not',
        ),
        (book({}).replace("\n", "\n,,,years,,years,EUR,EUR\n", 1), "set first_row = 3"),
        (book({}, {"premium": "5"}).replace("sex", "Premium"), "is the name of the columns 3, 8"),
        ("\n".join(book({}, {}).splitlines()[k] for k in (1, 0, 2)), "has data in row 1, above"),
        (book({"policy_id": "1.23457E+11"}), "has been lost in a spreadsheet"),
        (b"PAR1" + bytes(100), "cannot be read; it may be cut short"),
        (b"PK\x03\x04" + bytes(100), "cannot be read as a workbook"),
        (b"\xd0\xcf\x11\xe0" + bytes(1000), "cannot be read as a workbook"),
        (bytes(range(1, 256)), "is neither text, a workbook, Parquet nor Arrow"),
        ("<html><table></table></html>", "is XML or HTML"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(textbook, faults, content, cause):
    assert cause in faults(textbook(content))


def test_a_parquet_column_of_the_wrong_type_is_named(textbook, faults, tmp_path):
    frame = pl.read_csv(book({}).encode()).with_columns(benefit=pl.lit([1, 2]), issue_age=True)
    frame.write_parquet(tmp_path / "book.parquet")
    message = faults(textbook(), "--portfolio", tmp_path / "book.parquet")
    assert message.startswith("2 faults")
    assert "benefit: holds List(Int64), but must hold numbers" in message


MIXED = book({}, {"benefit": "x"}, {"benefit": "7000", "count": "2", "term_years": "5"}, *[{}] * 7)


def test_invalid_policies_are_set_aside_published_and_reconciled(textbook):
    version = value(textbook(MIXED, "set_aside_share = 0.2"))
    aside = version.table("set_aside").select("row", "policy_id", "column", "benefit").rows()
    assert aside == [(3, "P2", "benefit", None), (4, "P3", "term_years", 14_000)]
    assert not {"P2", "P3"} & set(version.table("policy_values")["policy_id"])
    totals = {row[0]: row[1:4] for row in version.table("reconciliation").rows()}
    assert (totals["rows"], totals["count"]) == ((10, 2, 8), (11, 3, 8))
    assert totals["benefit"] == (814_000, 14_000, 800_000)
    assert "2 of 10 rows (20.00%) are invalid" in version.manifest["warnings"][0]["message"]


def test_more_than_the_stated_share_stops_the_run(textbook, faults):
    message = faults(textbook(MIXED, "set_aside_share = 0.19"))
    assert "set_aside_share, value '0.19': 2 of 10 rows (20.00%) are invalid" in message
    assert "row 4 (policy P3)" in message


def test_a_fault_of_a_whole_column_is_never_set_aside(textbook, faults):
    text = book({}, {}).replace("premium", "premum")
    assert "premum" in faults(textbook(text, "set_aside_share = 0.9"))
