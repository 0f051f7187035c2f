"""The status column, which tells the policies in force from those that have ended."""

import datetime
from dataclasses import replace

import polars as pl

from ultimo.data.readers.extract.cells import cell_faults, column_number, has_rows, read_column
from ultimo.data.readers.extract.selection import without_rows
from ultimo.data.readers.grid import ROW
from ultimo.data.readers.headers import Table
from ultimo.schemas.faults import all_faults, listed, row_faults
from ultimo.schemas.settings.portfolio import PortfolioSettings, StatusSettings
from ultimo.schemas.sql.terms import Kind

BY_STATUS = "rows ended by their status"


def split_by_status(
    table: Table,
    source: PortfolioSettings,
    status: StatusSettings,
    numbers: dict[str, int],
    date: datetime.date | None,
) -> tuple[Table, pl.DataFrame]:
    """The table of the policies in force at ``date``, and the exits of the others.

    ``numbers`` has the columns of the policy_id, the currency and the kind of rider, where the
    file has them. A policy that ended after ``date`` is still in force. A row whose status, or
    whose exit's own cells, cannot be read stays in the table with its fault.
    """
    named = {"status": status.column, "date": status.date, "amount": status.amount}
    own = {n: column_number(table, theirs, "status") for n, theirs in named.items() if theirs}
    kinds: dict[str, Kind] = {"date": "date", "amount": "number"}
    rows = table.cells({}, allow_none=True)
    text = read_column(table, source, own["status"], "text")[0]
    word = text.str.to_lowercase().fill_null("")
    causes = {code.lower(): cause for code, cause in status.exits.items()}
    rows = rows.with_columns(
        cause=word.replace_strict(causes, default=None, return_dtype=pl.String)
    )
    is_known = rows["cause"].is_not_null() | word.is_in([code.lower() for code in status.in_force])
    rule = (
        f"must be under status.in_force ({listed(status.in_force)}) "
        f"or status.exits ({listed(status.exits) or 'none'})"
    )
    unknown = rows.select(ROW, cell=text).filter(~is_known)
    faults = [cell_faults(table.path, unknown, status.column, rule)]

    has_cause = rows["cause"].is_not_null()
    ended, exits = (
        replace(table, frame=table.frame.filter(pl.lit(has_cause))),
        rows.filter(has_cause),
    )
    exits = exits.with_columns(
        policy_id=pl.col(ROW).cast(pl.String),
        date=pl.lit(None, pl.Date),
        count=pl.lit(None, pl.Float64),
        amount=pl.lit(None, pl.Float64),
    )
    earlier = all_faults(table.faults)
    for name, number in {**numbers, **own}.items():
        if name != "status":
            codes = source.codes.get(name.removeprefix("read.")) if name in numbers else None
            values, unread = read_column(ended, source, number, kinds.get(name, "text"), codes)
            exits = exits.with_columns(values.alias(name))
            faults.append(unread)
            if number in table.derived.values():  # a bad cell may have left it empty
                empty = exits.filter(values.is_null())[ROW].cast(pl.Int64).implode()
                faults.append(earlier.filter(pl.col(ROW).is_in(empty)))
    faults += [
        row_faults(
            table.path,
            exits.filter(pl.col("policy_id").is_null()),
            "policy_id",
            "must not be empty",
        ),
        row_faults(table.path, exits.filter(pl.col("amount") < 0), "amount", "must be at least 0"),
    ]
    faults.append(earlier.filter(pl.col("column").is_null()))
    is_bad = pl.col(ROW).cast(pl.Int64).is_in(all_faults(faults)[ROW].implode())
    is_later = (pl.col("date") > date).fill_null(False) if date else pl.lit(False)
    notes = []
    if len(later := exits.filter(is_later)[ROW]):
        notes.append(has_rows(later, f"that ended after {date}, and so count as in force"))
    exits = exits.filter(~is_bad, ~is_later)
    gone = exits[ROW].cast(pl.Int64).implode()
    kept = all_faults([earlier.filter(~pl.col(ROW).is_in(gone)), *faults])
    table = replace(table, used=table.used.union(own.values()), notes=(*table.notes, *notes))
    leaving = rows[ROW].cast(pl.Int64).is_in(gone)
    return without_rows(table, leaving, BY_STATUS, kept.unique(maintain_order=True)), exits
