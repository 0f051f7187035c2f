"""Several files, patterns, gzip and side files."""

import gzip
import hashlib
import io

import polars as pl
import pytest

from harness import DATE, value
from support.extracts import HEADER, ROW, reserves, row_counts, warned
from ultimo import InputError
from ultimo.tasks.runtime.request import Request
from ultimo.tasks.schedule import check_arrived

FIRST = f"{HEADER}\n9,{ROW}\n2,savings,50,12,10,5000,450.5\n"
SECOND = "Title\npremium;benefit;term_years;duration_months;issue_age;product;policy_id\n"
SECOND += "900,5;20.000;20;24;30;savings;3\n"
WHOLE = f"{FIRST}3,savings,30,24,20,20000,900.5\n"


@pytest.mark.parametrize("names", ['["a-2026Q3.csv", "b-{quarter}.gz"]', '"?-{quarter}.*"'])
def test_files_of_different_forms_give_the_result_of_one(extract, names):
    files = {"a-2026Q3.csv": FIRST.encode(), "b-2026Q3.gz": gzip.compress(SECOND.encode())}
    version = extract.value(files, f"file = {names}")
    listed = version.manifest["inputs"]["portfolio"]["files"]
    assert [own["sha256"] for own in listed] == [
        hashlib.sha256(c).hexdigest() for c in files.values()
    ]
    assert version.table("policy_values").equals(extract.value(WHOLE).table("policy_values"))


def test_a_fault_names_its_own_file_and_row(extract):
    files = {"a.csv": FIRST, "b.csv": f"{SECOND}1;x;20;24;30;savings;4\n1;1;20;24;30;savings;9\n"}
    lines = extract.refused(files, 'file = "*.csv"').splitlines()[1:]
    assert [line.split(":")[0].strip() for line in lines] == [
        "a.csv, row 2 (policy 9), column policy_id, value '9'",
        "b.csv, row 4 (policy 4), column benefit, value 'x'",
        "b.csv, row 5 (policy 9), column policy_id, value '9'",
    ]
    version = extract.value(files, 'file = "*.csv"\nset_aside_share = 0.7')
    assert version.table("set_aside").select("file", "row").rows() == [
        ("a.csv", 2),
        ("b.csv", 4),
        ("b.csv", 5),
    ]
    assert list(reserves(version)) == ["2", "3"] and row_counts(version)["rows"] == (5, 3, 2)


def test_a_file_without_a_column_or_without_rows_is_named(extract):
    lacking = HEADER.removesuffix(",premium") + "\n5,savings,40,60,20,1000\n"
    version = extract.value({"a.csv": FIRST, "b.csv": lacking, "c.csv": HEADER}, 'file = "*.csv"')
    assert "b.csv lacks columns that the other files have: premium" in warned(version)
    assert "c.csv has no rows" in warned(version)


def test_a_checkpoint_does_not_hide_a_changed_or_further_file(extract, monkeypatch, tmp_path):
    monkeypatch.setenv("ULTIMO_CACHE", str(tmp_path / "cache"))
    file = extract.write({"a.csv": FIRST}, 'file = "*.csv"')
    assert len(reserves(value(file))) == 2
    (file.parent / "b.csv").write_text(SECOND)
    before = reserves(value(file))["3"]
    (file.parent / "b.csv").write_text(SECOND.replace("900,5;20.000", "1801,0;40.000"))
    assert reserves(value(file))["3"] == pytest.approx(2 * before, rel=1e-12)


def test_the_schedule_waits_for_every_file(extract):
    keys = (
        'file = ["a.csv", "b-*.csv"]\nfile_count = 3\njoin = { file = "s.csv", on = "policy_id" }'
    )
    file = extract.write({"a.csv": FIRST}, keys)
    for name, awaited in [
        ("b-1.csv", r"b-\*.csv: has not arrived"),
        ("s.csv", "s.csv: has not arrived"),
        ("b-2.csv", "file_count = 3, but 2 are there: a.csv, b-1.csv"),
    ]:
        with pytest.raises(InputError, match=awaited):
            check_arrived(Request.of(file, DATE))
        (file.parent / name).touch()
    check_arrived(Request.of(file, DATE))


def test_gzip_holds_any_format_and_must_be_whole(extract):
    typed = io.BytesIO()
    pl.read_csv(WHOLE.encode()).write_parquet(typed)
    assert reserves(extract.value(gzip.compress(typed.getvalue()))) == reserves(
        extract.value(WHOLE)
    )
    assert "is cut short or damaged" in extract.refused(gzip.compress(WHOLE.encode())[:-6])


MAIN = "policy_id,product,CLIENT,issue_date,term_years,benefit\n"
MAIN += "1,savings,007,06/25/2015,20,1000.5\n2,savings,7,06/01/2015,20,2000\n"
MAIN += "3,savings,007,06/01/2015,20,1\n"
CLIENTS = "ID;DOB;LOAD;ROLE\n7;25.03.1980;1,5;A\n007;01.02.1970;1;A\n007;?;?;B\n8;?;?;A\n"
JOIN = """columns.birth_date = "DOB"
derive.mortality_loading = "LOAD * 2"
[[portfolio.join]]
file = "clients.csv"
on = { CLIENT = "ID" }
where = "ROLE = 'A'"
"""


def test_a_side_file_is_read_in_its_own_spelling(extract):
    version = extract.value({"policies.csv": MAIN, "clients.csv": CLIENTS}, JOIN)
    stored = pl.read_parquet(version.path / "inputs/portfolio.parquet")
    assert stored.select(pl.col("birth_date").cast(pl.String), "mortality_loading").rows() == [
        ("1970-02-01", 2),
        ("1980-03-25", 3),
        ("1970-02-01", 2),
    ]
    assert len(version.manifest["inputs"]["portfolio"]["files"]) == 2 and not warned(version)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("25.03", "32.03", "clients.csv, row 2 (policy 2), column birth_date, value '32.03.1980'"),
        ("25.03.1980", "25.03.2016", "clients.csv, row 2 (policy 2), column birth_date"),
        ("1,5", "x", "clients.csv, row 2 (policy 2), column LOAD, value 'x': must be a number"),
        ("7;25", "9;25", "policies.csv, row 3 (policy 2), column CLIENT, value '7': has no row in"),
        ("8;?", "7;?", "value '7': has several rows in clients.csv, such as 2 and 5"),
    ],
)
def test_a_side_files_faults(extract, old, new, expected):
    files = {"policies.csv": MAIN, "clients.csv": CLIENTS.replace(old, new) + "6;13.01.1950;1;A"}
    assert expected in extract.refused(files, JOIN)


def test_an_optional_side_file_leaves_blanks(extract):
    files = {"policies.csv": FIRST, "extra.csv": "policy_id,factor\n2,1.5\n"}
    keys = (
        'join = { file = "extra.csv", on = "policy_id", optional = true, columns.count = "factor" }'
    )
    assert extract.stored(files, keys)["count"].to_list() == [None, 1.5]
