"""Finding a grid's header, and the columns and rows under it."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl

from ultimo.data.readers.dates import DateColumn
from ultimo.data.readers.files import open_file, reading
from ultimo.data.readers.grid import ROW, Grid, Line, is_number, key, lines
from ultimo.data.readers.numbers import NumberColumn
from ultimo.data.readers.tallies import Tally
from ultimo.schemas.faults import InputError, fault, listed, nearest, refuse, row_faults
from ultimo.schemas.limits import TEXT_FILE_BYTES
from ultimo.schemas.settings.sources import TableFile
from ultimo.schemas.sql.grammar import read_expression

_TOTAL = r"(grand |sub ?)?(totals?|sum|summe|summa|gesamt|i alt|totaal|totale) ?:?"


@dataclass(frozen=True)
class Side:
    """A joined file, with how it is read. The joined table has its row numbers in ``rows``."""

    table: "Table"
    source: TableFile
    rows: str


@dataclass(frozen=True)
class Table:
    """Unparsed columns "1", "2"... with their ``names``, and the lines ``above`` the header.

    ``faults`` are of whole rows, whose cells mean nothing. ``notes`` are warnings.

    The fields from ``derived`` on are filled by ``where``, ``derive`` and ``join``: the numbers of
    the derived columns, of those that have been ``used``, and of those that come from ``sides``;
    the rows ``left_out`` for each reason; and ``peers``, the numbers and dates of all the file's
    rows, which may settle a spelling that the rows kept leave in doubt.

    A table that is one piece of a file collects what it has ``seen``, for ``piecewise``.
    """

    path: Path
    names: Line
    frame: pl.LazyFrame
    above: tuple[Line, ...] = ()
    faults: tuple[pl.DataFrame, ...] = ()
    notes: tuple[str, ...] = ()
    separator: str | None = None
    encoding: str | None = None
    derived: Mapping[str, int] = field(default_factory=dict)
    used: frozenset[int] = frozenset()
    sides: Mapping[int, Side] = field(default_factory=dict)
    left_out: Mapping[str, int] = field(default_factory=dict)
    peers: tuple[NumberColumn | DateColumn, ...] = ()
    seen: set[tuple[str, object]] | None = None

    def saw(self, question: str, *answers: object) -> None:
        """Note what these rows show about something that the whole file settles."""
        if self.seen is not None:
            self.seen.update((question, answer) for answer in answers if answer is not None)

    def saw_spelling(self, column: NumberColumn | DateColumn) -> None:
        """Note the decimal marks, or the orders of day and month, that a column's cells show."""
        if self.seen is not None:
            question = "decimal" if isinstance(column, NumberColumn) else "date_order"
            self.saw(question, *(answer for answer, votes in column.votes.items() if votes))

    def find(self, name: str | int) -> int | None:
        """The number of the column with this number or name, exactly or else loosely spelt."""
        if isinstance(name, int):
            # A number beyond the last column can only be a name, such as a year.
            return name if name <= len(self.names) else self.find(str(name))
        if name in self.derived:
            return self.derived[name]
        numbered = list(enumerate(self.names, 1))
        if alike := [k for own, k in self.derived.items() if key(own) == key(name) != ""]:
            return next((k for k, own in numbered if own == name), alike[0])
        loose = [k for k, own in numbered if key(own) == key(name) != ""]
        exact = [k for k, own in numbered if own == name]
        # In a life table, lx and Lx differ. A longer name in two cases is one name twice.
        found = exact if exact and len(key(name)) <= 2 else loose or exact
        if len(found) > 1:
            rule = (
                f"is the name of the columns {listed(map(str, found))}; "
                "give the number of one of them under 'columns'"
            )
            if self.sides.keys() & found:
                rule += ", or rename the joined file's under its own 'columns'"
            raise InputError(fault(self.path, rule, name))
        return found[0] if found else None

    def mapped(self, columns: Mapping[str, str | int], known: Collection[str]) -> dict[str, int]:
        """The numbers of the ``known`` columns that ``columns`` names or ``derive`` defines."""
        faults = [
            fault(self.path, f"is mapped, but is no column of this table; {nearest(n, known)}", n)
            for n in columns
            if n not in known
        ]
        found = {ours: self.find(theirs) for ours, theirs in columns.items()}
        for theirs in (columns[ours] for ours, number in found.items() if number is None):
            remedy = nearest(str(theirs), filter(None, self.names))
            faults.append(fault(self.path, f"is not in the file; {remedy}", str(theirs)))
        derived = {n: self.find(n) for n in known if key(n) in map(key, self.derived)}
        rule = "is both under 'columns' and under 'derive'; give it once"
        faults += [fault(self.path, rule, n) for n, k in derived.items() if found.get(n, k) != k]
        refuse(faults)
        return {ours: number for ours, number in {**derived, **found}.items() if number}

    def matched(
        self, columns: Mapping[str, str | int], known: Collection[str], skip: Collection[str] = ()
    ) -> dict[str, int]:
        """The mapped columns, and those of the ``known`` that the file has under their own name."""
        found = self.mapped(columns, known)
        for name in known:
            number = None if name in found or key(name) in skip else self.find(name)
            if number and number not in found.values():
                found[name] = number
        return found

    def unused(self, found: Mapping[str, int]) -> dict[str, int]:
        """The names and numbers of the other columns."""
        taken = self.used.union(found.values())
        return {name: k for k, name in enumerate(self.names, 1) if name and k not in taken}

    def cells(self, columns: Mapping[str, int], allow_none: bool = False) -> pl.DataFrame:
        """The row numbers, and some columns under new names."""
        with reading(self.path):
            frame = self.frame.select(ROW, **{n: str(k) for n, k in columns.items()}).collect()
        if frame.is_empty() and not allow_none:
            raise InputError(fault(self.path, "has no rows"))
        return frame


def open_table(source: TableFile, path: Path, names: Collection[str]) -> Table:
    """The table whose header has most of ``names``, or of what the source maps them to."""
    matches = _matcher(source, names)

    def has_table(grid: Grid) -> bool:
        return any(matches(line) >= 2 for line in grid.top.values())

    grid = open_file(source, path, TEXT_FILE_BYTES, has_table)
    if not isinstance(grid, Grid):
        return typed_table(grid, path)
    if is_prophet(grid):
        return _prophet_table(grid, source)
    return headed(grid, source, header_of(grid, source, names))


def _matcher(source: TableFile, names: Collection[str]) -> Callable[[Line], int]:
    """Return a function that counts the wanted names in a line."""
    expressions = filter(None, (source.where, *source.derive.values()))
    names = [*names, *(m.column for text in expressions for m in read_expression(text).mentions)]
    wanted = {key(str(name)) for name in (*names, *source.columns.values())}
    return lambda line: len(wanted.intersection(map(key, filter(None, line))))


def is_prophet(grid: Grid) -> bool:
    """Whether a grid has the header of a Prophet model-point file."""
    return any(line[0] == "!" for line in grid.top.values())


def header_of(grid: Grid, source: TableFile, names: Collection[str]) -> int:
    """Return the number of the header's row: the source's, or the one with most of ``names``."""
    if not grid.top:
        raise InputError(fault(grid.path, "is empty"))
    if source.header_row is not None:
        return source.header_row
    matches = _matcher(source, names)
    header = max(grid.top, key=lambda r: (matches(grid.top[r]), sum(map(bool, grid.top[r]))))
    if not matches(grid.top[header]):
        header = next((r for r, line in grid.top.items() if sum(map(bool, line)) > 1), header)
    _refuse_data_above(grid, header)
    return header


def typed_table(frame: pl.LazyFrame, path: Path, first_row: int = 1) -> Table:
    """Make a table of columns that have names and types already, such as those of Parquet."""
    with reading(path):
        names = tuple(frame.collect_schema())
    numbered = frame.rename({name: str(k) for k, name in enumerate(names, 1)})
    return Table(path, names, numbered.with_row_index(ROW, first_row))


def headed(
    grid: Grid, source: TableFile, header: int, *, short_rows: bool = False, is_last: bool = True
) -> Table:
    """The rows under ``header``, which is 0 if there is none. ``short_rows`` end in blanks.

    Only a grid that ``is_last`` of its file may end with totals.
    """
    names = grid.line(header)
    if header and not any(names):
        raise InputError(fault(grid.path, "is an empty row", "header_row", header))
    first, last = max(header + 1, source.first_row or 0), source.last_row or 1 << 31
    start, stop = grid.frame[ROW].search_sorted(pl.Series([first, last + 1]))
    body = grid.frame[start:stop]
    notes: list[str] = []
    if left := len(grid.frame) - stop:
        notes.append(f"has {left:,} filled rows after last_row = {last}, which were not read")
    if is_last and _ends_with_totals(body):
        notes.append(
            Tally.once("file: totals", f"has totals in row {body[ROW][-1]}, which was not read")
        )
        body = body.head(-1)
    faults = []
    if grid.separator and grid.uneven:
        faults.append(_uneven_rows(grid, body, header, short_rows and grid.separator != " "))
    return Table(
        grid.path,
        names,
        body.lazy(),
        tuple(line for number, line in grid.top.items() if number < header),
        tuple(frame for frame in faults if len(frame)),
        tuple(notes),
        grid.separator,
        grid.encoding,
    )


def _ends_with_totals(body: pl.DataFrame) -> bool:
    """Whether the last row is the word for a total and then only numbers."""
    if len(body) < 2:
        return False
    (line,) = lines(body.tail(1)).values()
    label, *amounts = filter(None, line)
    return bool(re.fullmatch(_TOTAL, label, re.IGNORECASE)) and all(map(is_number, amounts))


def _uneven_rows(grid: Grid, body: pl.DataFrame, header: int, short_rows: bool) -> pl.DataFrame:
    """Return a fault for each row whose number of fields does not fit the header.

    A separator too many or too few moves the later values into other columns.
    """
    names, fields = grid.line(header), pl.col("fields")
    expected = grid.uneven.get(header, grid.width)
    counts = pl.col(ROW).replace_strict(grid.uneven, default=grid.width, return_dtype=pl.Int64)
    beyond = [pl.col(str(k)).is_not_null() for k in range(expected + 1, len(names) + 1)]
    rows = body.select(ROW, fields=counts, beyond=pl.any_horizontal(False, *beyond))
    named = max((k for k, name in enumerate(names, 1) if name), default=expected)
    fits = (fields == expected) | (fields >= named) & (fields.n_unique() == 1)
    if short_rows:
        fits |= fields < expected
    rule = pl.format(
        f"has {{}} fields where the header has {expected}; look for a missing or stray "
        f"{grid.separator!r}, or set last_row if notes follow the table",
        fields,
    )
    return row_faults(grid.path, rows.filter(~fits | pl.col("beyond")), None, rule)


def _refuse_data_above(grid: Grid, header: int) -> None:
    """Refuse rows of data above the header, where sorting a sheet can put them."""
    filled = sum(map(bool, grid.top[header]))
    for row, line in grid.top.items():
        cells = list(filter(None, line))
        if row < header and len(cells) >= max(0.6 * filled, 3) and any(map(is_number, cells)):
            rule = (
                f"has data in row {row}, above the header in row {header}; move the header to "
                f"the top, or set header_row = {header} to skip what is above it"
            )
            raise InputError(fault(grid.path, rule))


def _prophet_table(grid: Grid, source: TableFile) -> Table:
    """Read a Prophet model-point file, which marks its header with ! and its data with *."""
    header = next(row for row, line in grid.top.items() if line[0] == "!")
    marker = pl.col("1").fill_null("")
    others = marker.is_in(["&", "VARIABLE_TYPES"]) | marker.str.starts_with("#")
    grid = replace(grid, frame=grid.frame.filter(~others | (pl.col(ROW) <= header)))
    table = headed(grid, source, header)
    rows = table.frame.select(ROW, "1").collect()
    rule = "does not start with *, as a row of a Prophet model-point file does"
    unmarked = row_faults(grid.path, rows.filter(marker != "*"), None, rule)
    refuse([unmarked])
    for line in table.above:
        stated = re.fullmatch(r"NUMLINES[\s,]*(\d+)[\s,]*", " ".join(line), re.IGNORECASE)
        if stated and int(stated[1]) != len(rows) and not (source.first_row or source.last_row):
            rule = f"has {len(rows):,} model points, but its NUMLINES says {int(stated[1]):,}"
            raise InputError(fault(grid.path, rule))
    return replace(table, names=("", *table.names[1:]))
