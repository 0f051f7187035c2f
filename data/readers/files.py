"""Opening a file by its content, not by its name."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import polars as pl

from ultimo.data.files import sha256
from ultimo.data.readers.delimited import read_delimited
from ultimo.data.readers.grid import TOP, Grid
from ultimo.data.readers.text import decode, is_gzip, read_bytes
from ultimo.schemas.faults import InputError, fault, listed
from ultimo.schemas.settings.sources import TableFile

if TYPE_CHECKING:
    from ultimo.data.readers.workbook import Workbook

Format = Literal["parquet", "arrow", "arrow_stream", "workbook", "xml", "text"]

_STARTS: dict[bytes, Format] = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"\xff\xff\xff\xff": "arrow_stream",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
}
_ANY_SIZE = 1 << 62


def format_of(path: Path) -> Format:
    """Tell a file's format by its first bytes. A folder is taken to contain Parquet files."""
    if path.is_dir():
        return "parquet"
    start = read_bytes(path, _ANY_SIZE, first=200)
    if not start:
        raise InputError(fault(path, "is empty"))
    found = next((name for mark, name in _STARTS.items() if start.startswith(mark)), None)
    is_xml = start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")
    return found or ("xml" if is_xml else "text")


def content_hash(path: Path) -> str:
    """The SHA-256 of a file, or of the names and hashes of a folder's Parquet files."""
    if not path.is_dir():
        return sha256(path)
    parts = (f"{p.relative_to(path).as_posix()} {sha256(p)}\n" for p in folder_parts(path))
    return hashlib.sha256("".join(parts).encode(errors="replace")).hexdigest()


def open_file(
    source: TableFile, path: Path, limit: int, has_table: Callable[[Grid], bool]
) -> Grid | pl.LazyFrame:
    """A text file's or a sheet's cells, or the typed columns of Parquet or Arrow.

    Without the setting ``sheet``, the workbook's one sheet that ``has_table`` is taken.
    """
    kind = format_of(path)
    if kind == "xml":
        raise InputError(fault(path, "is XML or HTML; save the table as CSV or as a workbook"))
    if kind == "workbook":
        return choose_sheet(open_workbook(path, limit), source, has_table)
    if kind == "text":
        text = decode(read_bytes(path, limit), path, source.encoding)
        return read_delimited(text, path, source.separator)
    with reading(path):
        if path.is_dir():
            return pl.concat(scan_parts(path), how="diagonal_relaxed")
        content = read_bytes(path, limit) if is_gzip(path) else path
        if kind == "arrow_stream":
            return pl.read_ipc_stream(content).lazy()
        return (pl.scan_ipc if kind == "arrow" else pl.scan_parquet)(content, glob=False)


def open_workbook(path: Path, limit: int) -> "Workbook":
    """Open a workbook of at most ``limit`` bytes. Its library is only now imported."""
    from ultimo.data.readers.workbook import Workbook

    return Workbook(read_bytes(path, limit), path)


def choose_sheet(book: "Workbook", source: TableFile, has_table: Callable[[Grid], bool]) -> Grid:
    """Return the sheet that the source names, or else the only one that ``has_table``.

    If none has, the only sheet that is not empty is taken. Several candidates are refused.
    """
    if source.sheet is not None:
        return book.grid(book.named(source.sheet))
    sheets = book.sheets
    if len(sheets) > 1:
        tops = {name: book.grid(name, TOP) for name in sheets}
        filled = [name for name in sheets if tops[name].top]
        sheets = [name for name in filled if has_table(tops[name])] or filled
    if not sheets:
        raise InputError(fault(book.path, "is empty"))
    if len(sheets) > 1:
        raise InputError(
            fault(book.path, f"has several sheets; set sheet to one of {listed(sheets)}")
        )
    return book.grid(sheets[0])


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a damaged Parquet or Arrow file as a fault of the input."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = (str(error) or type(error).__name__).splitlines()[0]
        raise InputError(fault(path, f"cannot be read; it may be cut short ({cause})")) from None


def folder_parts(folder: Path) -> list[Path]:
    """The files of a folder, without the markers and checksums that Spark leaves."""
    return sorted(
        path
        for path in folder.rglob("*")
        if path.is_file()
        and not any(p.startswith(("_", ".")) for p in path.relative_to(folder).parts)
    )


def scan_parts(folder: Path) -> list[pl.LazyFrame]:
    """Scan each of a folder's Parquet files, which must have the same columns."""
    parts = folder_parts(folder)
    if not parts:
        raise InputError(fault(folder, "is a folder without Parquet files"))
    scans = []
    for part in parts:
        if format_of(part) != "parquet":
            raise InputError(fault(part, "is in a folder of Parquet files, but is not Parquet"))
        scans.append(_with_partitions(pl.scan_parquet(part, glob=False), part.relative_to(folder)))
    names = [set(scan.collect_schema()) for scan in scans]
    for part, own in zip(parts, names, strict=True):
        if differing := sorted(own ^ names[0]):
            rule = f"has other columns than {parts[0].name}: {listed(differing)}"
            raise InputError(fault(part, rule))
    return scans


def _with_partitions(scan: pl.LazyFrame, part: Path) -> pl.LazyFrame:
    """Folders named column=value stand for columns. They stay text, so that 007 is kept."""
    from urllib.parse import unquote

    pairs = (map(unquote, name.split("=", 1)) for name in part.parts[:-1] if "=" in name)
    return scan.with_columns(
        pl.lit(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pl.String).alias(name)
        for name, value in pairs
        if name not in scan.collect_schema()
    )
