"""The drafted keys for how an extract spells its dates, its numbers and its empty cells."""

import datetime
from collections.abc import Iterator

from ultimo.data.draft.lines import comment, decide, setting, toml_key
from ultimo.data.draft.survey import DATE_ROLES, NUMBER_ROLES, FileColumn, Survey
from ultimo.data.readers.dates import DateColumn
from ultimo.data.readers.numbers import NumberColumn
from ultimo.data.readers.open_decisions import BLANK
from ultimo.schemas.faults import listed

_FORMATS = (
    *("DDMMYYYY", "MMDDYYYY", "DDMMYY", "MMDDYY", "YYMMDD"),
    *("YYYYMM", "YYYY-MM", "MM/YYYY", "MM.YYYY"),
)
_YEARS_BACK = {"birth_date": 99, "maturity_date": 20, "premium_end_date": 40}
"""How far back a two-digit year is proposed to reach. Other dates may lie a little ahead."""


def spelling_lines(survey: Survey) -> Iterator[str]:
    """Write the keys for dates, decimal marks and words that stand for no value."""
    dated = {r: c for r, c in survey.roles.items() if r in DATE_ROLES and not c.is_typed}
    readings = []
    for role, column in dated.items():
        pivot = datetime.date.today().year - _YEARS_BACK.get(role, 95)
        best = _best_readings(column, pivot)
        readings.append(best[0])
        yield from _format_lines(role, column, best)
    yield from _order_lines(readings)
    yield from _decimal_lines([c for r, c in survey.roles.items() if r in NUMBER_ROLES])
    yield from _empty_lines([c for r, c in survey.roles.items() if r in DATE_ROLES + NUMBER_ROLES])


def _dates_read(dates: DateColumn) -> int:
    return max(dates.values(order).count() for order in dates.votes)


def _best_readings(column: FileColumn, pivot: int) -> list[DateColumn]:
    """The reading that needs the fewest keys, or else all the formats that read the most cells."""
    plain = DateColumn(column.filled)
    if _dates_read(plain) == len(column.filled):
        return [plain]
    tried = [plain, DateColumn(column.filled, pivot=pivot)]
    tried += (DateColumn(column.filled, f, None if "YYYY" in f else pivot) for f in _FORMATS)
    counts = list(map(_dates_read, tried))
    best = [dates for dates, count in zip(tried, counts, strict=True) if count == max(counts)]
    return best if best[0].format else best[:1]


def _format_lines(role: str, column: FileColumn, best: list[DateColumn]) -> Iterator[str]:
    """A column's format and pivot, and for an end date the values that may stand for no end."""
    name, first = toml_key(column.name), best[0]
    pivot = next((dates.pivot for dates in best if dates.pivot), None)
    if first.format or pivot:
        formats = [dates.format for dates in best if dates.format]
        advice = f"Formats that fit: {listed(formats)}. " if formats else ""
        advice += "A two-digit year is one of the hundred from year_pivot on." if pivot else ""
        yield from decide(f"{role}_format", f"Say how to read the dates in {column.name}.", advice)
        if formats:
            yield setting(f"date_format.{name}", formats[0] if len(formats) == 1 else BLANK)
        if pivot:
            yield setting(f"year_pivot.{name}", pivot)
    if role in ("maturity_date", "premium_end_date"):
        fillers = column.filled.filter(column.filled.str.contains(r"^([0\W]+|[9\W]+)$")).to_list()
        if fillers:
            yield from decide(f"{role}_none", f"Confirm that these in {column.name} mean no end.")
            yield setting(f"codes.{role}", dict.fromkeys(fillers, ""))


def _order_lines(readings: list[DateColumn]) -> Iterator[str]:
    """The order of day and month, which is a question unless the dates show exactly one."""
    shown = {order for dates in readings for order, votes in dates.votes.items() if votes}
    example = next((dates.in_doubt for dates in readings if dates.in_doubt), None)
    if len(shown) == 1:
        yield ""
        yield setting("date_order", shown.pop(), "some dates can be read in no other order")
    elif example or shown:
        question = f"Say whether the day or the month comes first in {example or 'the dates'}."
        advice = 'Write "day_first" or "month_first".'
        advice += " The file has both: give each column a date_format instead." if shown else ""
        yield from decide("date_order", question, advice)
        yield setting("date_order", BLANK)


def _decimal_lines(columns: list[FileColumn]) -> Iterator[str]:
    """The decimal mark, which is a question if a number such as 1.250 is all that shows it."""
    numbers = [NumberColumn(column.filled) for column in columns if not column.is_typed]
    shown = {own.shown for own in numbers} - {None}
    doubtful = [own.in_doubt[0] for own in numbers if not own.shown and len(own.in_doubt)]
    if doubtful and len(shown) != 1:
        question = f"Say whether the mark in {doubtful[0]} is for decimals or for thousands."
        yield from decide("decimal", question, 'Write the decimal mark: "point" or "comma".')
        yield setting("decimal", BLANK)
    elif shown == {"comma"}:
        yield ""
        yield from comment("The numbers have a decimal comma, which the reader sees for itself.")


def _empty_lines(columns: list[FileColumn]) -> Iterator[str]:
    words = {c.name: c.distinct.filter(~c.distinct.is_in(c.filled.implode())) for c in columns}
    if names := [name for name, found in words.items() if len(found)]:
        question = f"Confirm that these words in {listed(names)} stand for no value."
        advice = "An empty term is for life, and an empty premium is worked out by equivalence."
        yield from decide("empty", question, advice)
        yield setting("empty", sorted({word for found in words.values() for word in found}))
