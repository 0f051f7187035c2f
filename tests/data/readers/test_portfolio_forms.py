"""A portfolio gives the same policies as its clean twin, however it was saved."""

import csv
import datetime
import io
import unicodedata

import polars as pl
import pytest
import xlsxwriter

from harness import DATE, cli

ROWS = [
    ["policy_id", "product", "sex", "birth_date", "issue_date", "term_years", "benefit", "premium"],
    ["007", "term", "M", "1980-03-15", "2016-10-01", "20", "100000", "1250.5"],
    ["Søren-2", "endowment", "F", "1975-11-02", "2020-02-29", "25", "2500000.25", ""],
    ["0009", "whole_life", "M", "1960-01-31", "2001-05-06", "", "50000", "900"],
]
EXPECTED = {
    "policy_id": ["007", "Søren-2", "0009"],
    "product": ["term", "endowment", "whole_life"],
    "sex": ["M", "F", "M"],
    "birth_date": [datetime.date.fromisoformat(row[3]) for row in ROWS[1:]],
    "issue_date": [datetime.date.fromisoformat(row[4]) for row in ROWS[1:]],
    "term_years": [20, 25, None],
    "benefit": [100000, 2500000.25, 50000],
    "premium": [1250.5, None, 900],
}


def text(rows=ROWS, separator=",", end="\n", **options):
    file = io.StringIO()
    csv.writer(file, delimiter=separator, lineterminator=end, **options).writerows(rows)
    return file.getvalue()


def changed(columns, change):
    body = [[change(c) if k in columns and c else c for k, c in enumerate(r)] for r in ROWS[1:]]
    return [ROWS[0], *body]


def dated(form):
    return text(changed((3, 4), lambda cell: datetime.date.fromisoformat(cell).strftime(form)))


def money(group, mark, form="{}", separator=";"):
    def written(cell):
        return form.format(f"{float(cell):,.2f}".translate({44: group, 46: mark}))

    return text(changed((6, 7), written), separator)


def serial(cell):
    return str((datetime.date.fromisoformat(cell) - datetime.date(1899, 12, 30)).days)


FORMS = {
    "clean": text(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "Excel's Unicode text": text(separator="\t", end="\r\n").encode("utf-16"),
    "old Mac line ends": text(end="\r"),
    "doubled line ends": text(end="\r\r\n"),
    "pipes": text(separator="|"),
    "separator line": "sep=;\r\n" + text(separator=";"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "spaces after commas": text(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "padding": text(changed(range(8), lambda cell: f"\xa0{cell}  ")),
    "trailing separators": text([ROWS[0], *([*row, ""] for row in ROWS[1:])]),
    "titles": "Policies, 30 September\nExported by:,admin\n\n" + text(),
    "empty rows": text([ROWS[0], [], ROWS[1], [""] * 8, ["  "], *ROWS[2:], [], [""] * 3]),
    "header in words": text([[name.replace("_", " ").title() for name in ROWS[0]], *ROWS[1:]]),
    "reversed columns": text([row[::-1] for row in ROWS]),
    "words": text().replace(",M,", ",male,").replace(",F,", ",FEMALE,"),
    "product case": text(changed((1,), lambda cell: cell.replace("_", " ").upper())),
    "ids as formulas": text(changed((0,), lambda cell: f'="{cell}"')),
    "decimal comma": money("", ","),
    "thousands points": money(".", ","),
    "thousands commas": money(",", ".", separator=","),
    "thousands spaces": money("\u202f", ","),
    "thousands apostrophes": money("\u2019", "."),
    "currency": money(",", ".", "${}"),
    "kroner": money(".", ",", "{} kr."),
    **{form: dated(form) for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%Y/%m/%d")},
    **{form: dated(form) for form in ("%d %b %Y", "%B %d, %Y", "%d%b%Y", "%Y-%m-%dT00:00:00")},
    "Excel's days": text(changed((3, 4), serial)),
    "Prophet": "NUMLINES, 3\r\nVARIABLE_TYPES,T1\r\n"
    + text([["!", *ROWS[0]], ["&", *ROWS[0]], *(["*", *row] for row in ROWS[1:])], end="\r\n"),
}


def assert_twin(frame):
    assert frame.select(list(EXPECTED)).to_dict(as_series=False) == EXPECTED


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(write, policies, form):
    assert_twin(policies(write("book.txt", FORMS[form])))


def workbook(path, sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 1, row)
    return path


TYPED = [ROWS[0], *map(list, zip(*EXPECTED.values(), strict=True))]


def test_a_workbook_with_notes_titles_and_excel_dates(tmp_path, policies):
    sheets = {"Notes": [["Read me"]], "Data": [[], ["Extract"], [], *TYPED], "Empty": []}
    assert_twin(policies(workbook(tmp_path / "book.XLSX", sheets)))


def test_a_workbook_keeps_every_digit_and_its_numbers_are_not_in_doubt(tmp_path, policies):
    rows = [TYPED[0], [12, *TYPED[1][1:6], 1.255, 1 / 3], [13, *TYPED[1][1:6], "1.250,5", 1e-12]]
    book = policies(workbook(tmp_path / "book.xlsx", {"Data": rows}))
    assert book.select("policy_id", "benefit", "premium").rows() == [
        ("12", 1.255, 1 / 3),
        ("13", 1250.5, 1e-12),
    ]


@pytest.mark.parametrize(
    ("result", "cause"),
    [("#N/A", "row 3 (policy Søren-2), column premium, value '#N/A'"), ("", "first in Data!H3")],
)
def test_a_failed_formula_is_not_an_empty_premium(tmp_path, textbook, faults, result, cause):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet("Data")
        for number, row in enumerate(ROWS):
            sheet.write_row(number, 0, row)
        sheet.write_formula("H3", "=NA()", None, result)
    assert cause in faults(textbook(), "--portfolio", tmp_path / "book.xlsx")


def test_two_sheets_of_policies_need_a_choice(tmp_path, textbook, faults, policies):
    path = workbook(tmp_path / "book.xlsx", {"June": TYPED[:2], "September": TYPED})
    assert "set sheet to one of June, September" in faults(textbook(), "--portfolio", path)
    assert_twin(policies(path, 'sheet = "september"'))


@pytest.mark.parametrize("method", ["write_parquet", "write_ipc", "write_ipc_stream"])
def test_typed_files(tmp_path, policies, method):
    frame = pl.DataFrame(EXPECTED, strict=False).cast(
        {"product": pl.Categorical, "issue_date": pl.Datetime, "benefit": pl.Decimal(12, 2)}
    )
    getattr(frame.rename(str.upper), method)(tmp_path / "book [1]")
    assert_twin(policies(tmp_path / "book [1]"))


def test_a_partitioned_folder_of_parquet(tmp_path, policies, textbook, faults):
    frame, folder = pl.DataFrame(EXPECTED, strict=False), tmp_path / "book"
    for number, row in enumerate(frame.iter_slices(1)):
        part = folder / str(number) / f"product={row['product'][0]}"
        part.mkdir(parents=True)
        row.drop("product").write_parquet(part / "0.parquet")
    (folder / "_SUCCESS").touch()
    assert_twin(policies(folder))
    assert "Policies: 3" in cli("validate", textbook(), "--date", DATE, "--portfolio", folder).out
    frame.drop("premium").write_parquet(folder / "late.parquet")
    assert "has other columns than 0.parquet: premium" in faults(textbook(), "--portfolio", folder)


def simple(separator, *cells, column="benefit"):
    names = {"policy_id": "", "product": "term", "issue_age": 40, "issue_date": "2020-01-01"}
    rows = [
        {**names, "term_years": 20, "benefit": 5, "policy_id": k, column: cell}
        for k, cell in enumerate(cells)
    ]
    return text([list(rows[0]), *(row.values() for row in rows)], separator)


@pytest.mark.parametrize("separator", [";", ","])
@pytest.mark.parametrize("cell", ["1.250", "1,250"])
def test_1_250_is_never_guessed(write, textbook, faults, policies, cell, separator):
    content = simple(separator, cell, "800")
    assert f"benefit, value '{cell}': may have a decimal mark" in faults(textbook(content))
    as_point, as_comma = (1.25, 1250) if "." in cell else (1250, 1.25)
    assert policies(write("a.csv", content), 'decimal = "point"')["benefit"][0] == as_point
    assert policies(write("a.csv", content), 'decimal = "comma"')["benefit"][0] == as_comma
    assert policies(write("a.csv", simple(separator, cell, "2.5")))["benefit"][0] == as_point
    assert policies(write("a.csv", simple(separator, cell, "1.000.000")))["benefit"][0] == as_comma


def test_a_column_with_both_decimal_marks_is_refused(textbook, faults):
    message = faults(textbook(simple(";", "1,5", "2,5", "3.5")))
    assert (
        "row 4 (policy 2), column benefit, value '3.5': must be a number with a decimal comma"
        in message
    )


def test_day_and_month_are_never_guessed(write, textbook, faults, policies):
    def issued(*cells, keys=""):
        path = write("a.csv", simple(",", *cells, column="issue_date"))
        return policies(path, keys)["issue_date"][0].isoformat()

    assert "set date_order" in faults(textbook(simple(",", "01/02/2020", column="issue_date")))
    assert issued("01/02/2020", keys='date_order = "month_first"') == "2020-01-02"
    assert issued("01/02/2020", "13/02/2020") == "2020-02-01"
    assert issued("01/02/2020", "02/13/2020") == "2020-01-02"
    mixed = simple(",", "01/02/2020", "13/02/2020", "02/13/2020", column="issue_date")
    assert "set date_order" in faults(textbook(mixed))


def test_columns_codes_and_words_for_nothing_are_mapped(write, policies):
    content = "No;Plan;Sex;Age;Months;Term;SA;State\n1;10;1;40;12;NULL;5;TX\n2;20;2;40;12;9;5;NY\n"
    keys = """
        empty = ["null"]
        ignore = ["state"]
        ids_from_rows = true
        columns = { product = "plan", issue_age = "Age", duration_months = 5, term_years = "Term", benefit = "SA" }
        codes = { product = { 10 = "whole_life", 20 = "term" }, sex = { 1 = "M", 2 = "F" } }
    """  # noqa: E501
    book = policies(write("a.csv", content), keys)
    assert book.select("policy_id", "product", "sex", "term_years", "state").rows() == [
        ("2", "whole_life", "M", None, None),
        ("3", "term", "F", 9, None),
    ]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Петров Иван Сергеевич", "cp1251"),
        ("山田さんの生命保険", "cp932"),
        ("Åse Müller", "cp1252"),
    ],
)
def test_a_code_page_is_detected_and_the_guess_is_shown(textbook, name, encoding):
    file = textbook(text().replace("Søren-2", name).encode(encoding))
    assert (
        f"was read as {encoding}, which gives '{name}'" in cli("validate", file, "--date", DATE).out
    )


def test_accents_are_one_spelling(textbook, faults):
    content = text().replace("007", "Åse").replace("0009", unicodedata.normalize("NFD", "Åse"))
    assert "must be unique" in faults(textbook(content))


def test_a_prophet_file_cut_short_is_refused(textbook, faults):
    content = FORMS["Prophet"].replace("NUMLINES, 3", "NUMLINES, 4")
    assert "has 3 model points, but its NUMLINES says 4" in faults(textbook(content))
