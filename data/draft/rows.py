"""The drafted keys that choose the policies in force: ``first_row``, ``where``, ``status``."""

import re
from collections.abc import Iterator

import polars as pl

from ultimo.data.draft.lines import decide, setting, sql_name, sql_text
from ultimo.data.draft.survey import DATE_ROLES, NUMBER_ROLES, Survey
from ultimo.data.readers.grid import ROW, key
from ultimo.data.readers.open_decisions import BLANK
from ultimo.schemas.settings.movement import EXIT_CAUSES

_TESTS = r"(?i)^(test|dummy)([\W_]*\d*)$"
_MOST_FOOTERS = 5
_IN_FORCE = "if|inforce|active|aktiv|actif|live|current|open|premiumpaying|inpayment|envigueur"
_PAID_UP = "pu|pup|paidup|beitragsfrei|fripolice"
_CAUSES = {
    "death": "death.*|dead|died|deceased|dth|de|tod|verstorben|deces|død",
    "lapse": "laps.*|la|lap|storn.*",
    "surrender": "surr.*|su|sur|ruckkauf|rachat|genkøb",
    "maturity": "matur.*|ma|mat|expir.*|ablauf|abgelaufen|udløb.*",
    "other": "cancel.*|void|ntu|nottaken.*",
}


def row_after_units(survey: Survey) -> int | None:
    """Return the file's row of the first policy, if a line of units comes between header and it."""
    numeric = [c for role, c in survey.roles.items() if role in DATE_ROLES + NUMBER_ROLES]
    rows = survey.table.cells({})[ROW]
    if len(rows) < 2 or not any(column.cells[0] for column in numeric):
        return None
    first, second = (
        any(re.search(r"\d", column.cells[k] or "") for column in numeric) for k in (0, 1)
    )
    return int(rows[1]) if second and not first else None


def first_row_lines(row: int) -> Iterator[str]:
    """Write the proposed first row, which skips a line of units."""
    advice = "It has words in place of numbers. A later extract must have as many title lines."
    yield from decide("first_row", "Confirm that the line under the header is no policy.", advice)
    yield setting("first_row", row)


def proposed_where(survey: Survey) -> str | None:
    """Return a condition that leaves out test records and closing lines, if the file has any."""
    first = survey.columns[0]
    cells = pl.DataFrame({str(column.number): column.cells for column in survey.columns})
    filled = cells.select(pl.sum_horizontal(pl.all().is_not_null())).to_series()
    # A closing line, such as a count of the records, follows the last row that is well filled.
    is_policy = filled * 2 > filled.max()
    footers = first.cells[int(is_policy.arg_true()[-1]) + 1 :] if is_policy.any() else first.cells
    left_out = []
    if len(footers) <= _MOST_FOOTERS:
        left_out += [(first.name, value) for value in footers.drop_nulls()]
    for role in ("policy_id", "product", "status"):
        if column := survey.roles.get(role):
            tests = column.distinct.filter(column.distinct.str.contains(_TESTS))
            if len(tests) < len(column.distinct):
                left_out += [(column.name, value) for value in tests]
    # Unlike <>, this keeps a row whose cell is empty, so that its fault is reported.
    conditions = (f"{sql_name(n)} IS DISTINCT FROM {sql_text(v)}" for n, v in left_out)
    return " AND ".join(dict.fromkeys(conditions)) or None


def where_lines(where: str, rows: int) -> Iterator[str]:
    """Write the proposed condition, which leaves out this many ``rows``."""
    advice = f"This leaves out what looks like test records or closing lines. Rows: {rows:,}."
    yield from decide("where", "Confirm that the rows left out are no policies.", advice)
    yield setting("where", where)


def status_lines(survey: Survey) -> Iterator[str]:
    """Write the statuses that look in force, and a cause of exit or a blank for each other one."""
    if not (column := survey.roles.get("status")):
        return
    in_force = [v for v in column.classes if re.fullmatch(f"{_IN_FORCE}|{_PAID_UP}", key(v))]
    exits = {value: _cause(value) for value in column.classes if value not in in_force}
    advice = (
        f"Rows: {column.tally}. Put each value under in_force, or under exits with its cause: "
        f"{', '.join(EXIT_CAUSES)}."
    )
    if any(re.fullmatch(_PAID_UP, key(value)) for value in in_force):
        advice += " A paid-up policy needs a premium of 0: an empty one is found by equivalence."
    yield from decide("status", f"Say which values of {column.name} are in force.", advice)
    yield setting("status.column", column.name)
    yield setting("status.in_force", in_force)
    if exits:
        yield setting("status.exits", exits)
    if date := survey.roles.get("exit_date"):
        yield setting("status.date", date.name, "the last day in force")


def _cause(status: str) -> str:
    return next((c for c, words in _CAUSES.items() if re.fullmatch(words, key(status))), BLANK)
