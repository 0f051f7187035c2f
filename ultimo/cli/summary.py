"""Tables and a version's totals, as the terminal shows them."""

from typing import TextIO

import polars as pl
from rich.cells import cell_len

from ultimo.data.store.version import Version
from ultimo.tasks.report.headlines import headlines
from ultimo.tasks.report.listing import Listing, money_format
from ultimo.tasks.report.official_status import standing

_WARNINGS_SHOWN = 10


def print_listing(listing: Listing) -> None:
    """Print every cell in full, however narrow the terminal is."""
    rows = [[_printable(cell) for cell in row] for row in (listing.header, *listing.cells())]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * width for width in widths]
    rows.insert(1, rule)
    if listing.has_total:
        rows.insert(-1, rule)
    if listing.title:
        print(_printable(listing.title))
    for row in rows:
        padded = (
            " " * (width - cell_len(cell)) + cell
            if right
            else cell + " " * (width - cell_len(cell))
            for cell, width, right in zip(row, widths, listing.is_number, strict=True)
        )
        print(f"  {'  '.join(padded)}".rstrip())
    print(f"  {listing.note}\n" if listing.note else "")


def print_frame(frame: pl.DataFrame, title: str = "", note: str = "") -> None:
    """Print any frame, each column of numbers with the digits that suit it."""
    formats = {column.name: _format_for(column) for column in frame if column.dtype.is_float()}
    print_listing(Listing(title, frame, note, formats))


def print_heading(version: Version, file: TextIO | None = None) -> None:
    """Print which version this is, and whatever its reader must know before using it."""
    title = f"{version.name} at {version.date}, version {version.number}"
    print(title, *map(_printable, standing(version)), "", sep="\n", file=file)


def print_summary(version: Version) -> None:
    """Print the main totals of each stage, the checks and warnings, and the results' folder."""
    print_heading(version)
    for listing in headlines(version):
        print_listing(listing)
    rows = next(row for row in version.manifest["reconciliation"] if row["measure"] == "rows")
    aside = f", {rows['set_aside']:,.0f} set aside" if rows["set_aside"] else ""
    print(f"Portfolio rows: {rows['input']:,.0f} read, {rows['output']:,.0f} valued{aside}")
    if len(passed := version.table("checks")["passed"]):
        failed = "" if passed.all() else f", {(~passed).sum():,} FAILED"
        print(f"Checks: {passed.sum():,} passed{failed}")
    warnings = version.manifest["warnings"]
    for warning in warnings[:_WARNINGS_SHOWN]:
        print(_printable(f"Warning, {warning['subject']}: {warning['message']}"))
    if len(warnings) > _WARNINGS_SHOWN:
        print(f"... and {len(warnings) - _WARNINGS_SHOWN:,} more warnings, in the report")
    print(f"Results: {version.path}\nReport: {version.report}")


def _format_for(column: pl.Series) -> str:
    """Choose a number format by the size of the column's largest value."""
    largest = max((abs(value) for value in column if value), default=0.0)
    if (column % 1 == 0).all():
        return "z,.0f"
    return "z.3g" if largest < 1e-4 else money_format(largest)


def _printable(text: str) -> str:
    """Blank out control characters, so that users' text cannot move the cursor or recolour."""
    return "".join(c if c.isprintable() else " " for c in text)
