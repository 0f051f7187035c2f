"""Exporting tables for spreadsheets. Users' text stays text, and never becomes a formula."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from ultimo.data.files import replacing
from ultimo.data.store.layout import MANIFEST, is_version_folder
from ultimo.schemas.faults import InputError, fault

ROWS_A_SHEET = 1_048_575
"""The rows that Excel allows below a header. A longer table goes on in further sheets."""

_LIKE_A_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"  # noqa: RUF001
_LONGEST_SHEET_NAME = 31


def for_csv(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before text that a spreadsheet would calculate, as CSV has no types."""
    names = pl.Series(frame.columns).str.replace(_LIKE_A_FORMULA, "'$1")
    guarded = frame.with_columns(pl.col(pl.String).str.replace(_LIKE_A_FORMULA, "'$1"))
    return guarded.rename(dict(zip(frame.columns, names, strict=True)))


def check_destination(path: Path) -> None:
    """Refuse a file that cannot be written, or that would change a published version."""
    if path.is_dir() or not path.absolute().parent.is_dir():
        raise InputError(fault(path, "must be a file in a folder that exists"))
    if any(
        is_version_folder(folder) and (folder / MANIFEST).exists()
        for folder in path.resolve().parents
    ):
        raise InputError(fault(path, "is inside a published version, which never changes"))


def export(path: Path, tables: Mapping[str, pl.DataFrame]) -> None:
    """Write one table as ``.csv``, or any number as the sheets of an ``.xlsx``."""
    kind = path.suffix.lower()
    if kind not in (".csv", ".xlsx"):
        raise InputError(fault(path, "must end in .csv or .xlsx"))
    if kind == ".csv" and len(tables) > 1:
        raise InputError(fault(path, f"holds one table; name one of {', '.join(tables)}"))
    check_destination(path)
    with replacing(path) as draft:
        if kind == ".csv":
            for_csv(*tables.values()).write_csv(draft)
        else:
            _write_workbook(draft, tables)


def _write_workbook(path: Path, tables: Mapping[str, pl.DataFrame]) -> None:
    import xlsxwriter

    options = {"constant_memory": True, "use_zip64": True, "default_date_format": "yyyy-mm-dd"}
    with path.open("wb") as file, xlsxwriter.Workbook(file, options) as book:
        bold = book.add_format({"bold": True})
        for name, frame in tables.items():
            for part, start in enumerate(range(0, max(len(frame), 1), ROWS_A_SHEET)):
                number = f" {part + 1}" if part else ""
                sheet = book.add_worksheet(name[: _LONGEST_SHEET_NAME - len(number)] + number)
                sheet.add_write_handler(str, _write_text)
                sheet.freeze_panes(1, 0)
                sheet.set_column(0, frame.width - 1, 18)
                sheet.write_row(0, 0, frame.columns, bold)
                for row, cells in enumerate(frame.slice(start, ROWS_A_SHEET).iter_rows(), 1):
                    sheet.write_row(row, 0, cells)


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any = None) -> int:
    styles = [style] if style else []
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for markup
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *styles)
    else:
        sheet.write_string(row, column, text, *styles)
    return 0  # anything else would end the row
