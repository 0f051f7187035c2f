"""Faults in the input, and the error that carries all of them."""

import difflib
from collections.abc import Iterable
from pathlib import Path

import polars as pl

FAULT_COLUMNS = pl.Schema(
    {
        "file": pl.String,
        "row": pl.Int64,
        "policy_id": pl.String,
        "column": pl.String,
        "value": pl.String,
        "rule": pl.String,
    }
)
SHOWN = 20
"""The most faults that a message lists."""


def fault(
    file: str | Path, rule: str, column: str | None = None, value: object = None
) -> pl.DataFrame:
    """One fault of a whole file, column or key."""
    row = (str(file), None, None, column, None if value is None else str(value), rule)
    return pl.DataFrame([row], schema=FAULT_COLUMNS, orient="row")


def row_faults(
    file: str | Path, rows: pl.DataFrame, column: str | None, rule: str | pl.Expr
) -> pl.DataFrame:
    """A fault for each of ``rows``, which have a ``row`` number and perhaps the column."""

    def text(name: str | None) -> pl.Expr:
        if name is None or name not in rows.columns:
            return pl.lit(None, pl.String)
        shown = pl.col(name).cast(pl.String)
        return shown.str.strip_suffix(".0") if rows[name].dtype.is_float() else shown

    return rows.select(
        file=pl.lit(str(file)),
        row=pl.col("row").cast(pl.Int64),
        policy_id=text("policy_id"),
        column=pl.lit(column, pl.String),
        value=text(column),
        rule=pl.lit(rule) if isinstance(rule, str) else rule,
    )


def nearest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else all of them."""
    names = sorted(known)
    lower = {name.lower(): name for name in names}
    if close := difflib.get_close_matches(word.lower(), lower, n=1):
        return f"did you mean '{lower[close[0]]}'?"
    return f"known: {listed(names, 60) or 'none'}"


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names for a message, cut short if they are many."""
    every = names if isinstance(names, pl.Series) else list(names)
    more = len(every) - most
    return ", ".join(every[:most]) + (f" and {more} more" if more > 0 else "")


class InputError(Exception):
    """Bad input. ``faults`` has a row for each fault: file, row, policy_id, column, value, rule."""

    def __init__(self, *faults: pl.DataFrame) -> None:
        """Gather frames of faults, as ``fault`` and ``row_faults`` make them, by file and row."""
        super().__init__(*faults)
        self.faults = all_faults(faults).sort("file", "row", maintain_order=True)

    def __str__(self) -> str:
        """List the faults, or a few of each kind where they are many."""
        total = len(self.faults)
        lines = [f"{total:,} fault{'s' * (total != 1)} in the input:"]
        if total <= SHOWN:
            return "\n".join([*lines, *(_line(*row) for row in self.faults.iter_rows())])
        # Rules that differ only in a number, such as an age, are of one kind.
        kind_of = pl.col("rule").str.replace_all(r"\d+", "")
        kinds = self.faults.with_columns(kind=kind_of).partition_by("file", "column", "kind")
        kinds = [kind.drop("kind") for kind in kinds]
        for kind in kinds[:SHOWN]:
            examples = kind.head(max(SHOWN // len(kinds), 1) if len(kinds) > 6 else 3)
            lines += [_line(*row) for row in examples.iter_rows()]
            if len(kind) > len(examples):
                lines.append(f"    and {len(kind) - len(examples):,} more of this kind")
        if len(kinds) > SHOWN:
            lines.append(f"  and {len(kinds) - SHOWN:,} other kinds")
        return "\n".join(lines)


def all_faults(faults: Iterable[pl.DataFrame]) -> pl.DataFrame:
    """Stack frames of faults into one, which has the right columns even if there are none."""
    return pl.concat([pl.DataFrame(schema=FAULT_COLUMNS), *faults])


def first_causes(faults: pl.DataFrame) -> pl.DataFrame:
    """Drop those of one file's faults that merely result from another in the same cell or row.

    A cell that could not be read is not also reported as empty, and the cells of a malformed row
    are not judged.
    """
    row, column = pl.col("row"), pl.col("column")
    place = column.replace({"birth_date": "issue_age", "duration_months": "issue_date"})
    whole_row = row.is_in(row.filter(column.is_null()).implode()) & column.is_not_null()
    whole_column = place.is_in(place.filter(row.is_null()).implode())
    unread = pl.col("value").is_null() & ~pl.struct(row, place).is_first_distinct()
    again = ~pl.struct(row, column, "value").is_first_distinct()
    follows = whole_row | whole_column | unread | again
    return faults.filter(row.is_null() | ~follows.fill_null(False))


def refuse(faults: Iterable[pl.DataFrame]) -> None:
    """Raise ``InputError`` if there is any fault."""
    found = [frame for frame in faults if len(frame)]
    if found:
        raise InputError(*found)


def _line(
    file: str, row: int | None, policy: str | None, column: str | None, value: str | None, rule: str
) -> str:
    """Write one fault as a line: its place, its value and the rule that it breaks."""
    place = [file]
    place += [f"row {row}" + (f" (policy {policy})" if policy else "")] if row is not None else []
    place += [column if row is None else f"column {column}"] if column else []
    place += [f"value '{value[:60]}'"] if value is not None else []
    line = f"  {', '.join(place)}: {rule}"
    # A cell may contain line breaks or terminal codes; show them, and do not let them act.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
