"""The sheets of an Excel or OpenDocument workbook, as grids."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import fastexcel
import polars as pl
from defusedxml import ElementTree

from ultimo.data.readers.grid import TYPED, Grid, filled_rows, key
from ultimo.schemas.faults import InputError, fault, nearest
from ultimo.schemas.limits import MEGABYTE, SHEET_CELLS, UNPACKED_WORKBOOK_BYTES

_ERRORS = {"Div0": "#DIV/0!", "NA": "#N/A", "Name": "#NAME?", "Null": "#NULL!"}
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_FILLED = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)><(?:v|is|f)')


class Workbook:
    """An opened workbook: the names of its ``sheets``, each of which can be read as a grid."""

    def __init__(self, data: bytes, path: Path) -> None:
        """Open the bytes of the file ``path``, and refuse a damaged or oversized one."""
        self.path = path
        self._parts: dict[str, str] = {}
        with self._refusing():
            if data.startswith(b"PK"):
                self._archive = zipfile.ZipFile(io.BytesIO(data))
                self._refuse_large()
                self._parts = self._sheet_parts()
            self._reader = fastexcel.read_excel(data)
        self.sheets: list[str] = self._reader.sheet_names

    def named(self, name: str) -> str:
        """The sheet of this name, whatever its case and spacing."""
        found = [name] if name in self.sheets else [s for s in self.sheets if key(s) == key(name)]
        if len(found) != 1:
            raise InputError(
                fault(self.path, f"has no such sheet; {nearest(name, self.sheets)}", "sheet", name)
            )
        return found[0]

    def grid(self, sheet: str, rows: int | None = None) -> Grid:
        """A sheet's cells; with ``rows``, only the first, for a look at what is in it."""
        with self._refusing():
            self._refuse_sheet(sheet, whole=rows is None)
            text, errors = self._load(sheet, "string", rows).to_arrow_with_errors()
            columns = pl.DataFrame(text).get_columns()
            places: dict[tuple[int, str], list[int]] = {}
            for error in errors.errors if errors else ():
                # An error cell would otherwise be empty, and an empty premium has a meaning.
                name = (re.findall(r"Error\((\w+)", error.detail) or ["Value"])[0]
                row, column = error.offset_position
                places.setdefault((column, _ERRORS.get(name, f"#{name.upper()}!")), []).append(row)
            for (column, shown), at in places.items():
                columns[column] = columns[column].scatter(at, shown)
            if rows is None and columns:
                # As text, numbers come rounded to nine decimals. Only they convert to booleans.
                numbers = self._load(sheet, "float", rows).to_polars()
                typed = self._load(sheet, "boolean", rows).to_polars()
                columns = list(map(_exact, columns, numbers, typed))
        numbered = pl.int_range(1, len(text) + 1, eager=True)
        return Grid(self.path, filled_rows(numbered, columns), sheet=sheet)

    def _load(
        self, sheet: str, kind: Literal["string", "float", "boolean"], rows: int | None
    ) -> fastexcel.ExcelSheet:
        loaded = self._reader.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind)
        if rows is None or loaded.total_height <= rows:
            return loaded
        return self._reader.load_sheet(
            sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=kind
        )

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        """Report any failure to read the workbook as a fault of the input."""
        damage = (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, KeyError, ValueError)
        try:
            yield
        except (fastexcel.FastExcelError, RuntimeError, EOFError, *damage) as error:
            cause = (str(error) or type(error).__name__).splitlines()[0]
            rule = "cannot be read as a workbook; it is damaged, protected by a password, or "
            raise InputError(fault(self.path, f"{rule}another kind of archive ({cause})")) from None

    def _refuse_large(self) -> None:
        size = sum(part.file_size for part in self._archive.infolist())
        if size > UNPACKED_WORKBOOK_BYTES:
            rule = (
                f"unpacks to {size // MEGABYTE:,} MB, above the limit of "
                f"{UNPACKED_WORKBOOK_BYTES // MEGABYTE:,} MB; save the table as CSV or Parquet"
            )
            raise InputError(fault(self.path, rule))

    def _sheet_parts(self) -> dict[str, str]:
        """Where an .xlsx archive keeps each sheet."""
        if "xl/workbook.xml" not in self._archive.namelist():
            return {}
        links = ElementTree.fromstring(self._archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        book = ElementTree.fromstring(self._archive.read("xl/workbook.xml"))
        return {
            sheet.get("name", ""): "xl/" + targets[link].removeprefix("/").removeprefix("xl/")
            for sheet in book.iterfind("{*}sheets/{*}sheet")
            for name, link in sheet.items()
            if name.endswith("}id")
        }

    def _refuse_sheet(self, sheet: str, whole: bool) -> None:
        """Refuse a sheet that spans too many cells or, if read ``whole``, has uncalculated ones."""
        if sheet not in self._parts:
            return
        xml = self._archive.read(self._parts[sheet])
        if whole and b"<f" in xml and (found := _UNCALCULATED.search(xml)):
            rule = (
                f"has formulas without results, first in {sheet}!{found[1].decode()}; "
                "open it in a spreadsheet program and save it again"
            )
            raise InputError(fault(self.path, rule))
        # The stated extent includes cells that are only formatted, so it is only an upper bound.
        stated = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', xml[:5000])
        if stated and _area([(stated[1], stated[2])]) <= SHEET_CELLS:
            return
        if (area := _area(_FILLED.findall(xml))) > SHEET_CELLS:
            rule = (
                f"spans {area:,} cells in the sheet {sheet}, above the limit of {SHEET_CELLS:,}; "
                "delete stray cells far from the table"
            )
            raise InputError(fault(self.path, rule))


def _area(cells: list[tuple[bytes, bytes]]) -> int:
    """Count the cells from A1 to the last column and row among these (letters, number)."""
    letters = max((letters for letters, _ in cells), key=lambda s: (len(s), s), default=b"")
    width: int = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))
    return width * max((int(row) for _, row in cells), default=0)


def _exact(text: pl.Series, number: pl.Series, typed: pl.Series) -> pl.Series:
    """Write a column's numbers with all their digits, and mark fractions as ``TYPED``."""
    cell, value = pl.col("text"), pl.col("number")
    whole = (value % 1 == 0) & (value.abs() < 1e15)
    return (
        pl.DataFrame({"text": text, "number": number, "typed": typed})
        .select(
            pl.when(pl.col("typed").is_null() | value.is_null() | cell.is_in(["true", "false"]))
            .then(cell)
            .when(whole)
            .then(value.cast(pl.Int64, strict=False).cast(pl.String))
            .otherwise(TYPED + value.cast(pl.String))
        )
        .to_series()
    )
