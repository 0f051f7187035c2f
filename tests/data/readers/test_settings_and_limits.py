"""The valuation file as editors save it, its unknown keys, and the limits on every input."""

import os
import subprocess
import sys
import zipfile

import pytest
import xlsxwriter

from harness import DATE, example
from ultimo.data.readers import workbook
from ultimo.data.readers.valuation_file import read_settings
from ultimo.schemas import limits

RATE, INTEREST = 'mortality = "standard_select"', "effective = 0.05"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(textbook, write, encoding, end):
    file = textbook()
    text = "# Søren's\n" + file.read_text().replace("law =", "law\xa0=")
    saved = write("saved.toml", text.replace("\n", end).encode(encoding))
    assert read_settings(saved) == read_settings(file)


def test_a_windows_path_finds_its_file(textbook, refused):
    file = textbook(replace={'file = "portfolio.csv"': r"file = 'in\{quarter}.csv'"})
    assert f"{file.parent / 'in' / '2026Q3.csv'}: does not" in refused(
        "validate", file, "--date", DATE
    )


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (
            'law = "makeham"',
            'lwa = "makeham"',
            "standard_select.lwa: unknown key; did you mean 'law'",
        ),
        (RATE, 'mortality = { fiel = "q", kind = "probability" }', "did you mean 'file'"),
        (RATE, "mortality = { intensty = 0.1 }", "did you mean 'intensity'"),
        (RATE, "mortality = { probabilites = [0.1] }", "did you mean 'probabilities'"),
        (RATE, 'mortality = { mael = "a", femal = "b" }', "did you mean 'female'"),
        (RATE, "mortality = { scale = 2 }", "a table with one of the keys law, intensity"),
        ("c = 1.124", "c = 1.124\nimprovement = { fle = 'r', base_year = 2020 }", "mean 'file'"),
        (INTEREST, "efective = 0.05", "interest.efective: unknown key; did you mean 'effective'"),
        (INTEREST, 'File = "c", compounding = "effective"', "did you mean 'file'"),
        (INTEREST, 'modle = "vasicek", drift = 1, reversion = 1', "did you mean 'model'"),
        (INTEREST, 'model = "vasicec"', 'model = "vasicek" or "ar1"'),
        (INTEREST, 'effective = "0.05"', "must be a number, without quotes"),
        (INTEREST, "effective = 3.2", "must be between -0.3 and 1, not 3.2"),
        (INTEREST, "effective = 5%", "write 0.03 for 3%"),
        ("c = 1.124", "c = 1,124", "numbers take a decimal point"),
        ('"portfolio.csv"', r'"C:\data\book.csv"', "in a path, write / for"),
        ('"portfolio.csv"', '"portfolio.csv"\nencoding = "ansi1"', "is no known encoding"),
        ('"portfolio.csv"', '"portfolio.csv"\ncolumns.benfit = "x"', "did you mean 'benefit'"),
        ("c = 1.124", "c = " + "[" * 40 + "]" * 40, "nests deeper than the limit"),
        ("c = 1.124", "c = 1.124\nuntil_age = 131", "less than or equal to 130"),
        ('name = "textbook"', 'name = "a"\nsteps_per_year = 1000', "less than or equal to 365"),
        ('name = "textbook"', 'name = "a"\nscenarios.count = 2000000', "equal to 1000000"),
        ('template = "term"', f"states = {list(map(str, range(33)))}", "at most 32 items"),
    ],
)
def test_a_fault_of_the_valuation_file_names_its_remedy(textbook, refused, old, new, expected):
    file = textbook()
    file.write_text(file.read_text().replace(old, new))
    assert expected in refused("validate", file, "--date", DATE)


def test_a_file_above_its_limit_is_refused_unread(tmp_path, refused):
    with (tmp_path / "large").open("wb") as file:
        file.write(b"age,qx\n")
        file.truncate(limits.TABLE_FILE_BYTES + 1)
    assert "above the limit of 100 MB" in refused("rates", tmp_path / "large")
    assert "above the limit of 5 MB" in refused("validate", tmp_path / "large", "--date", DATE)


def test_a_workbook_that_unpacks_to_too_much_is_refused(tmp_path, refused, monkeypatch):
    monkeypatch.setattr(workbook, "UNPACKED_WORKBOOK_BYTES", limits.MEGABYTE)
    with zipfile.ZipFile(tmp_path / "q.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(3 * limits.MEGABYTE))
    assert "unpacks to 3 MB, above the limit" in refused("rates", tmp_path / "q.xlsx")


@pytest.mark.parametrize("stray", ["x", None])
def test_a_far_cell_is_refused_unless_it_is_only_formatted(tmp_path, refused, rates, stray):
    with xlsxwriter.Workbook(tmp_path / "q.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["age", "qx"])
        sheet.write_row(1, 0, [40, 0.1])
        sheet.write("DZ1000000", stray, book.add_format({"bold": True}))
    if stray:
        assert "delete stray cells" in refused("rates", tmp_path / "q.xlsx")
    else:
        assert rates(tmp_path / "q.xlsx") == {(40, None, None, None): 0.1}


def test_a_file_without_line_ends_is_refused(write, refused):
    assert "check its line ends" in refused("rates", write("q.csv", "1," * 20_000))


@pytest.mark.parametrize(
    "setting",
    [{"PANDERA_VALIDATION_ENABLED": "False"}, {"PANDERA_VALIDATION_DEPTH": "SCHEMA_ONLY"}],
)
def test_panderas_own_settings_turn_no_check_off(tmp_path, setting):
    policy = {"product": "term", "issue_age": 40, "duration_months": 0, "term_years": 9}
    file = example(tmp_path, "textbook", [policy | {"benefit": -1}])
    command = [sys.executable, "-m", "ultimo", "validate", file, "--date", DATE]
    ran = subprocess.run(command, env=os.environ | setting, capture_output=True, text=True)
    assert ran.returncode == 2
    assert "must be at least 0" in ran.stderr
