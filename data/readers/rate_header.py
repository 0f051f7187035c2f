"""Finding the header of a rate table, which may span lines or leave its corner blank."""

from dataclasses import replace
from itertools import pairwise, takewhile

from ultimo.data.readers.grid import Grid, Line, is_number, key
from ultimo.data.readers.headers import Table, headed
from ultimo.data.readers.rate_headings import heading, key_column, whole_age
from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.settings.sources import Source

_OLD_AGE = 60
"""Unnamed row labels that reach this number are ages, as few tables have so many durations."""


def rate_table(grid: Grid, source: Source) -> Table:
    """Return the table under the header. Lines of names or units below it are part of it."""
    header = source.header_row
    if header is None:
        header = named_header(grid, source) or _blank_corner(grid)
    if header is None and source.columns:
        numeric = (row for row, line in grid.top.items() if _is_data(line))
        first = next(numeric, 0)
        header = max((row for row in grid.top if row < first), default=0)
    if header is None:
        raise _no_keys(grid)
    names, start = list(grid.line(header)), header + 1
    keys = [k for k, name in enumerate(names) if key_column(name)] or [0]
    for row, line in grid.top.items():
        if header and row > header:
            cells = [cell for cell in line if cell]
            numbered = not line[keys[0]] and len(cells) > 1 and all(map(str.isdecimal, cells[:-1]))
            has_age = whole_age(line[keys[0]]).isdecimal()
            if has_age or (any(is_number(cell) for cell in cells) and not numbered):
                break
            for k, (span, cell) in enumerate(zip(filled_right(tuple(names)), line, strict=True)):
                if cell and numbered and key_column(span):
                    names[k] = cell  # "Duration" over 1, 2, 3 is no column of durations
                elif cell and k not in keys:
                    names[k] = f"{span} {cell}".strip()
            start = row + 1
    notes: tuple[str, ...] = ()
    is_mapped = 1 in source.columns.values() or {"age", "duration"} & set(source.columns)
    if header and not (names[0] or is_mapped or any(map(key_column, names))):
        names[0], notes = _corner(grid, start, names)
    source = source.model_copy(update={"first_row": source.first_row or start})
    table = headed(grid, source, header, short_rows=True)
    return replace(table, names=tuple(names), notes=(*table.notes, *notes))


def filled_right(line: Line) -> Line:
    """Return each cell, or the nearest filled one to its left, as over merged cells."""
    cells: list[str] = []
    for cell in line:
        cells.append(cell or (cells[-1] if cells else ""))
    return tuple(cells)


def named_header(grid: Grid, source: Source) -> int | None:
    """Find the first row with the name of a key, and whole numbers below that name."""
    mapped = {key(name) for name in source.columns.values() if isinstance(name, str)}
    rows = list(grid.top.items())
    for k, (row, line) in enumerate(rows):
        for column, name in enumerate(line if sum(map(bool, line)) > 1 else ()):
            if name and (key_column(name) not in (None, "sex") or key(name) in mapped):
                below = [later[column] for _, later in rows[k + 1 : k + 5] if later[column]]
                counts = any(cell[0].isdigit() or whole_age(cell).isdecimal() for cell in below[:2])
                if counts and not key_column(below[0]):
                    return row
    return None


def _blank_corner(grid: Grid) -> int | None:
    """Find a line with a blank first cell over rows that count up by one.

    Of several such lines, the header is the last that names a quantity, or else the last.
    """
    rows = [(row, line) for row, line in grid.top.items() if any(line[1:])]
    for k, ((_, line), (_, following)) in enumerate(pairwise(rows)):
        first, second = whole_age(line[0]), whole_age(following[0])
        if first.isdecimal() and second == str(int(first) + 1):
            above = list(takewhile(lambda item: not item[1][0], reversed(rows[:k])))
            naming = [item for item in above if any(heading(name).quantity for name in item[1])]
            return (naming or above)[0][0] if above else None
    return None


def _corner(grid: Grid, start: int, names: list[str]) -> tuple[str, tuple[str, ...]]:
    """Name an unnamed first column by its content, with a warning if that is a guess."""
    cells = [line[0] for row, line in grid.top.items() if row >= start and any(line[1:])]
    labels = [int(age) for age in map(whole_age, cells) if age.isdecimal()]
    if labels and min(labels) >= 1500:
        return "year", ()
    by_year = any((heading(name).number or 0) >= 1500 for name in names)
    if not labels or not (by_year or max(labels) >= _OLD_AGE):
        raise _no_keys(grid)
    if by_year or min(labels) > 1 or not all(map(str.isdecimal, cells)):
        return "age", ()
    note = (
        "has no name over its first column, which was read as ages; "
        "give columns = { age = ... } or { duration = ... } as 1 to say what it holds"
    )
    return "age", (note,)


def _no_keys(grid: Grid) -> InputError:
    first_line = next((line for line in grid.top.values() if sum(map(bool, line)) > 1), ())
    rule = (
        "has no column named as an age or a duration with values under it; give columns = "
        "{ age = ..., value = ... } by name or number, and header_row = 0 if it has no header"
    )
    return InputError(fault(grid.path, rule, value=", ".join(first_line) or None))


def _is_data(line: Line) -> bool:
    cells = [cell for cell in line if cell]
    return len(cells) > 1 and whole_age(cells[0])[0].isdigit() and is_number(cells[-1])
