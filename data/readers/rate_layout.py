"""From a rate table as it is laid out, long or wide, to one value a row."""

import re
from dataclasses import dataclass, replace

import polars as pl

from ultimo.data.readers.grid import ROW, TYPED, Grid, Line, is_number, key, trimmed
from ultimo.data.readers.headers import Table, headed
from ultimo.data.readers.rate_headings import Heading, Quantity, heading, key_column, sex_in
from ultimo.data.readers.units import unit_in
from ultimo.schemas.faults import InputError, fault, listed
from ultimo.schemas.settings.rates import RateSource

_KEYS = ("age", "duration", "year", "sex")
_VALUES = {"value": None, "male": "M", "female": "F"}
_NO_VALUE = [".", "..", "-", "–", "—", "NA"]
_PREFERRED: dict[str | None, tuple[Quantity | None, ...]] = {
    None: ("probability", "intensity", "central_rate", None, "survivors"),
    "probability": ("probability", None, "survivors"),
    "intensity": ("intensity", "central_rate", None),
    "central_rate": ("central_rate", "intensity", None),
    "survivors": ("survivors", None),
}


@dataclass(frozen=True)
class Layout:
    """Unparsed ``cells``, with ``later``: the years by which an ultimate rate is ahead of its row.

    ``later`` is -1 where the file does not say. ``label`` is the name of a column of values.
    A value that the file leaves blank is null.
    """

    cells: pl.DataFrame
    quantity: Quantity | None = None
    label: str = ""
    notes: tuple[str, ...] = ()


def header_of(grid: Grid, source: RateSource) -> int | None:
    """The first row with the name of a key, and whole numbers below that name."""
    mapped = {key(str(name)) for name in source.columns.values() if isinstance(name, str)}
    rows = list(grid.top.items())
    for k, (row, line) in enumerate(rows):
        for column, name in enumerate(line if sum(map(bool, line)) > 1 else ()):
            if name and (key_column(name) in _KEYS[:3] or key(name) in mapped):
                below = [later[column] for _, later in rows[k + 1 : k + 5] if later[column]]
                if any(cell[0].isdigit() for cell in below[:2]) and not key_column(below[0]):
                    return row
    return None


def rate_table(grid: Grid, source: RateSource) -> Table:
    """The table under the header; lines of names or units below the header are part of it."""
    header = source.header_row if source.header_row is not None else header_of(grid, source)
    if header is None and source.columns:
        numeric = (row for row, line in grid.top.items() if _is_data(line))
        first = next(numeric, 0)
        header = max((row for row in grid.top if row < first), default=0)
    if header is None:
        first_line = next((line for line in grid.top.values() if sum(map(bool, line)) > 1), ())
        rule = (
            "has no column named as an age or a duration with values under it; give columns = "
            "{ age = ..., value = ... } by name or number, and header_row = 0 if it has no header"
        )
        raise InputError(fault(grid.path, rule, value=", ".join(first_line) or None))
    names, start = list(grid.line(header)), header + 1
    keys = [k for k, name in enumerate(names) if key_column(name)] or [0]
    for row, line in grid.top.items():
        if header and row > header:
            cells = [cell for cell in line if cell]
            numbered = not line[keys[0]] and len(cells) > 1 and all(map(str.isdecimal, cells[:-1]))
            if any(is_number(cell) for cell in cells) and not numbered:
                break
            for k, (span, cell) in enumerate(zip(_spread(tuple(names)), line, strict=True)):
                if cell and numbered and key_column(span):
                    names[k] = cell  # "Duration" over 1, 2, 3 is no column of durations
                elif cell and k not in keys:
                    names[k] = f"{span} {cell}".strip()
            start = row + 1
    source = source.model_copy(update={"first_row": source.first_row or start})
    return replace(headed(grid, source, header, short_rows=True), names=tuple(names))


def _is_data(line: Line) -> bool:
    cells = [cell for cell in line if cell]
    return len(cells) > 1 and is_number(cells[0]) and is_number(cells[-1])


def _spread(line: Line) -> Line:
    """Each cell, or the nearest filled one to its left, as over merged cells."""
    cells: list[str] = []
    for cell in line:
        cells.append(cell or (cells[-1] if cells else ""))
    return tuple(cells)


def long_cells(table: Table, source: RateSource, kind: str | None) -> Layout:
    mapped = table.mapped(source.columns, [*_KEYS, *_VALUES])
    keys = {ours: [mapped[ours]] if ours in mapped else [] for ours in _KEYS}
    others = {}
    for number, name in enumerate(table.names, 1):
        if number not in mapped.values():
            if (ours := key_column(name)) and ours not in mapped:
                keys[ours].append(number)
            elif name:
                others[number] = heading(name)
    if not (keys["age"] or keys["duration"] or keys["year"]):
        rule = "has no column of ages or durations; give columns = { age = ... }: "
        raise InputError(fault(table.path, rule + _choices(table, others)))
    cells = table.cells({str(k): k for k in range(1, len(table.names) + 1)})
    cells = cells.with_columns(trimmed(cells[n]) for n in cells.columns if n != ROW)
    notes: tuple[str, ...] = ()
    if named := {n: k for n, k in mapped.items() if n in _VALUES}:
        values = {
            k: Heading(quantity=heading(table.names[k - 1]).quantity, sex=_VALUES[ours])
            for ours, k in named.items()
        }
    else:
        numeric = {k: h for k, h in others.items() if cells[str(k)].str.contains(r"\d").any()}
        values = _value_columns(table, numeric or others, kind)
        if left := [k for k, own in numeric.items() if not own.known and k not in values]:
            notes = (f"has columns that are not used: {_choices(table, left)}",)
        if blank := [k for k, own in others.items() if own.ultimate and k not in numeric]:
            raise InputError(fault(table.path, "has no values", table.names[blank[0] - 1]))
    if not keys["duration"] and len(keys["year"]) == 1 and "year" not in mapped:
        years = cells[str(keys["year"][0])].cast(pl.Float64, strict=False)
        if not (years > 200).any():
            keys["duration"], keys["year"] = keys["year"], []
    select = any(own.number is not None or own.duration is not None for own in values.values())
    long = pl.concat(
        (_column(cells, number, own, keys, select) for number, own in values.items()),
        how="diagonal",
    )
    if "age" in long:
        long = long.with_columns(pl.col("age").str.replace(r"^(\d+) ?\+$", "${1}"))
    if "duration" in long:
        ultimate = pl.col("duration").str.contains(r"(?i)^ult(imate|\.)?$|^\d+ ?\+$")
        long = long.with_columns(duration=pl.when(~ultimate).then("duration"))
    first = next(iter(values))
    labels = [table.names[k - 1] for k in values]
    if len({unit_in(label) for label in labels} - {None}) > 1:
        raise InputError(fault(table.path, f"has columns in several units: {listed(labels)}"))
    label = next((label for label in labels if unit_in(label)), labels[0])
    long = long.with_columns(value=pl.when(~pl.col("value").is_in(_NO_VALUE)).then("value"))
    return Layout(long, values[first].quantity, label, notes)


def _column(
    cells: pl.DataFrame, number: int, own: Heading, keys: dict[str, list[int]], select: bool
) -> pl.DataFrame:
    """One column of values with its keys. Of two tables side by side, each has its own ages."""
    parts = {
        ours: pl.col(str(max((k for k in found if k < number), default=found[0])))
        for ours, found in keys.items()
        if found
    }
    for outer, inner in (("age", "duration"), ("year", "age")):
        if outer in parts and inner in parts:
            parts[outer] = parts[outer].forward_fill()  # given once for a group of rows
    later = own.later or 0
    if own.ultimate and select:
        if beside := [k for k in keys["age"][1:] if abs(k - number) == 1]:
            parts["age"], later = pl.col(str(beside[-1])), 0
        elif own.later is None:
            later = -1
    if own.number is not None and own.number >= 1500:
        parts["year"], later = pl.lit(str(own.number)), 0
    elif own.number is not None and not keys["age"]:
        parts["age"], later = pl.lit(str(own.number)), 0
    elif own.number is not None and not own.ultimate:
        parts["duration"] = pl.lit(str(own.number))
    elif own.duration is not None:
        parts["duration"] = pl.lit(str(own.duration))
    if own.sex:
        parts["sex"] = pl.lit(own.sex)
    return cells.select(ROW, value=pl.col(str(number)), later=pl.lit(later), **parts)


def _value_columns(table: Table, found: dict[int, Heading], kind: str | None) -> dict[int, Heading]:
    """The columns to read, which must differ in sex, duration or year."""
    names = {k: table.names[k - 1] for k in found}
    # Beside lx and Dx, the capitals Lx and Mx are years lived and a commutation function.
    beside = {re.sub(r"\W", "", name) for name in names.values()}
    capitals = [a for a, b in (("Lx", "lx"), ("Mx", "Dx")) if b in beside]
    rates = {
        k: own
        for k, own in found.items()
        if own.quantity != "other" and re.sub(r"\W", "", names[k]) not in capitals
    }
    if [key(name) for k, name in names.items() if rates.get(k, Heading()).sex] == ["m"]:
        rates = {k: Heading(quantity="central_rate") if h.sex else h for k, h in rates.items()}
    if "qy" in map(key, names.values()):
        rates = {k: replace(h, sex="M") if key(names[k]) == "qx" else h for k, h in rates.items()}
    known = {k: own for k, own in rates.items() if own.known} or rates
    groups = ({k: h for k, h in known.items() if h.quantity == q} for q in _PREFERRED[kind])
    chosen = next(filter(None, groups), {})
    if known and not chosen:
        number, own = next(iter(known.items()))
        rule = f'is not what the column {names[number]} holds; set kind = "{own.quantity}"'
        raise InputError(fault(table.path, rule, "kind", kind))
    if wide := {k: h for k, h in known.items() if h.number is not None or h.ultimate}:
        plain = {k: replace(h, ultimate=h.duration is None) for k, h in chosen.items()}
        chosen = chosen if set(wide) <= set(chosen) else {**plain, **wide}
    for line in reversed(table.above):
        sexes = {k: sex_in(_spread(line)[k - 1]) for k in chosen}
        if set(sexes.values()) == {"M", "F"} and not any(own.sex for own in chosen.values()):
            chosen = {k: replace(own, sex=sexes[k]) for k, own in chosen.items()}
    places = {(h.sex, h.duration, h.number, h.ultimate) for h in chosen.values()}
    by_sex = {own.sex is None for own in chosen.values()}
    if not chosen or len(places) < len(chosen) or len(by_sex) > 1:
        rule = (
            f"has {'several columns that could be' if chosen else 'no column of'} the rates; give "
            "columns = { value = ... } or { male = ..., female = ... }, by name or number: "
        )
        raise InputError(fault(table.path, rule + _choices(table, chosen or found)))
    return chosen


def _choices(table: Table, numbers: "dict[int, Heading] | list[int]") -> str:
    """Columns by number, with all that the lines above say about each."""
    groups = [_spread(line) for line in table.above[-3:] if sum(map(bool, line)) > 1]

    def label(k: int) -> str:
        return " / ".join(filter(None, (line[k - 1] for line in (*groups, table.names))))

    return listed((f"{k} ({label(k).replace(TYPED, '')})" for k in numbers), 24) or "there is none"
