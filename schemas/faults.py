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
    file: str | Path, rows: pl.DataFrame, column: str, rule: str | pl.Expr
) -> pl.DataFrame:
    """A fault for each of ``rows``, which have a ``row`` number and perhaps the column."""

    def text(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.String) if name in rows.columns else pl.lit(None, pl.String)

    return rows.select(
        file=pl.lit(str(file)),
        row=pl.col("row").cast(pl.Int64),
        policy_id=text("policy_id"),
        column=pl.lit(column),
        value=text(column),
        rule=pl.lit(rule) if isinstance(rule, str) else rule,
    )


def nearest(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else all of them."""
    names = sorted(known)
    close = difflib.get_close_matches(word.lower(), names, n=1)
    return f"did you mean '{close[0]}'?" if close else f"known: {', '.join(names) or 'none'}"


class InputError(Exception):
    """Bad input. ``faults`` has a row for each fault: file, row, policy_id, column, value, rule."""

    def __init__(self, *faults: pl.DataFrame) -> None:
        super().__init__(*faults)
        self.faults = pl.concat([pl.DataFrame(schema=FAULT_COLUMNS), *faults]).sort(
            "file", "row", maintain_order=True
        )

    def __str__(self) -> str:
        total = len(self.faults)
        lines = [f"{total:,} fault{'s' * (total != 1)} in the input:"]
        if total <= SHOWN:
            return "\n".join([*lines, *(_line(*row) for row in self.faults.iter_rows())])
        kinds = self.faults.partition_by("file", "column", "rule", maintain_order=True)
        for kind in kinds[:SHOWN]:
            examples = kind.head(max(SHOWN // len(kinds), 1) if len(kinds) > 6 else 3)
            lines += [_line(*row) for row in examples.iter_rows()]
            if len(kind) > len(examples):
                lines.append(f"    and {len(kind) - len(examples):,} more of this kind")
        if len(kinds) > SHOWN:
            lines.append(f"  and {len(kinds) - SHOWN:,} other kinds")
        return "\n".join(lines)


def refuse(faults: Iterable[pl.DataFrame]) -> None:
    """Raise ``InputError`` if there is any fault."""
    found = [frame for frame in faults if len(frame)]
    if found:
        raise InputError(*found)


def _line(
    file: str, row: int | None, policy: str | None, column: str | None, value: str | None, rule: str
) -> str:
    place = [file]
    place += [f"row {row}" + (f" (policy {policy})" if policy else "")] if row is not None else []
    place += [column if row is None else f"column {column}"] if column else []
    place += [f"value '{value[:60]}'"] if value is not None else []
    return f"  {', '.join(place)}: {rule}"
