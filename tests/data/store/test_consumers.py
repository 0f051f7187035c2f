"""Other programs read the store, and spreadsheets its exports."""

import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import openpyxl
import polars as pl
import pytest

import ultimo
from harness import cli, example, value
from ultimo.data.store import export, tables

TEXTS = [
    "=1+1",
    "+45 12",
    "-2",
    "@SUM(A1)",
    "007",
    "1E5",
    "{=A1}",
    "<r>x</r>",
    "http://a.example",
    "Ærø",
]


def test_duckdb_pandas_and_pyarrow_read_the_store_without_ultimo(history):
    script = Path(__file__).with_name("read_without_ultimo.py")
    ran = subprocess.run([sys.executable, script, history], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    expected = {
        date: ultimo.open_store(history)
        .version(date=date, number=number)
        .table("policy_values")["market_value"]
        .sum()
        for date, number in (("2026-06-30", 1), ("2026-09-30", 2))
    }
    assert json.loads(ran.stdout) == dict.fromkeys(
        ("pandas", "pyarrow", "duckdb"), pytest.approx(expected, rel=1e-14)
    )


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A version whose ids and dimension look like formulas and numbers, in small batches."""
    policy = {
        "product": "term",
        "issue_age": 50,
        "duration_months": 0,
        "term_years": 5,
        "benefit": 1e3,
        "premium": 90,
    }
    policies = [{"policy_id": text, "channel": text, **policy} for text in TEXTS]
    dimension = {"[portfolio]": '[portfolio]\ndimensions = ["channel"]'}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "ROWS_A_BATCH", 3)
        return value(
            example(tmp_path_factory.mktemp("awkward"), "textbook", policies, replace=dimension)
        )


def test_both_formats_hold_all_batches_in_the_portfolios_order(awkward):
    assert awkward.table("policy_values")["policy_id"].to_list() == TEXTS
    assert pl.read_parquet(awkward.path / "policy_values.parquet").equals(
        awkward.table("policy_values")
    )
    assert (
        b"dimension" in awkward.arrow("policy_values").schema.field("channel").metadata[b"meaning"]
    )


def test_excel_gets_text_as_text_and_numbers_as_numbers(awkward, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "ROWS_A_SHEET", 6)
    assert cli("show", awkward.path, "--output", tmp_path / "all.xlsx").code == 0
    book = openpyxl.load_workbook(tmp_path / "all.xlsx")
    assert set(book.sheetnames) == {*awkward.tables, "policy_values 2"}
    sheets = [list(book[name].iter_rows()) for name in ("policy_values", "policy_values 2")]
    rows = [
        {head.value: cell for head, cell in zip(sheet[0], row, strict=True)}
        for sheet in sheets
        for row in sheet[1:]
    ]
    for column in ("policy_id", "channel"):
        assert [(row[column].value, row[column].data_type) for row in rows] == [
            (t, "s") for t in TEXTS
        ]
        assert not any(row[column].hyperlink for row in rows)
    published = awkward.table("policy_values")["market_value"].to_list()
    assert [row["market_value"].value for row in rows] == pytest.approx(published, rel=1e-15)


def test_csv_defuses_formulas_and_leaves_negative_numbers_exact(awkward, tmp_path):
    assert cli("show", "policy_values", awkward.path, "-o", tmp_path / "values.csv").code == 0
    text = (tmp_path / "values.csv").read_text(encoding="utf-8")
    assert cli("show", awkward.path, "policy_values", "--format", "csv").out == text
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [row["channel"] for row in rows] == [*(f"'{text}" for text in TEXTS[:4]), *TEXTS[4:]]
    published = awkward.table("policy_values")["market_value"]
    assert published.max() < 0
    assert [float(row["market_value"]) for row in rows] == published.to_list()


@pytest.mark.parametrize(
    ("table", "file", "message"),
    [
        (["checks"], "{tmp}/values.xls", "must end in .csv or .xlsx"),
        ([], "{tmp}/values.csv", "holds one table; name one of"),
        (["checks"], "{tmp}/none/values.csv", "in a folder that exists"),
        (["checks"], "{version}/values.csv", "is inside a published version"),
        (["cheks"], "{tmp}/values.csv", "did you mean 'checks'"),
    ],
)
def test_a_bad_export_is_refused(awkward, tmp_path, table, file, message):
    ran = cli("show", *table, awkward.path, "-o", file.format(tmp=tmp_path, version=awkward.path))
    assert (ran.code, message in ran.err) == (2, True)
    assert not any(tmp_path.iterdir())
    assert awkward.check() == []
