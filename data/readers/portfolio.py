"""Reading one file of the portfolio: its columns, the user's mapping, and those left unused."""

import datetime
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.pieces import Shelf, spans
from ultimo.data.readers.extract import unmapped
from ultimo.data.readers.extract.cells import has_cells, parse_columns
from ultimo.data.readers.extract.joins import open_extract
from ultimo.data.readers.extract.portfolio_columns import (
    CURRENCY,
    RIDER,
    Wanted,
    with_text_columns,
)
from ultimo.data.readers.extract.selection import expression_columns, selected, with_peers
from ultimo.data.readers.extract.status import split_by_status
from ultimo.data.readers.grid import ROW, TYPED, is_number, key, spelling
from ultimo.data.readers.headers import Table
from ultimo.data.readers.parsed import Parsed, Piece
from ultimo.data.readers.parsing import SEXES, refuse_unknown_codes
from ultimo.data.readers.piecewise import DisagreementError, piecewise
from ultimo.data.readers.spelling import misspelt
from ultimo.data.readers.table_pieces import table_pieces
from ultimo.schemas.faults import all_faults, fault, listed, nearest, refuse
from ultimo.schemas.portfolio import STAND_INS
from ultimo.schemas.settings.portfolio import PortfolioSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import Column

_EITHER = (("issue_age", "birth_date"), ("issue_date", "duration_months"))


def read_portfolio(
    settings: ValuationSettings,
    path: Path,
    states: Iterable[str] = (),
    date: datetime.date | None = None,
    wanted: Wanted | None = None,
) -> Parsed:
    """The policies of one file that are in force at ``date``; there may be none.

    Products, funds and ``states`` get the valuation file's spelling, whatever their case. Stand-ins
    such as ``maturity_date`` are among the columns only if the file has them.
    """
    wanted = wanted or Wanted.by(settings)
    table = open_extract(settings.portfolio, path, wanted.columns, wanted.texts)
    return _policies(table, settings, states, date, wanted)


def shelve_portfolio(
    settings: ValuationSettings,
    path: Path,
    states: Collection[str],
    date: datetime.date,
    wanted: Wanted,
    shelf: Shelf,
) -> Parsed:
    """Do what ``read_portfolio`` does, a piece at a time, and leave the rows on the shelf.

    A file is read whole if it has side files, or if its pieces disagree.
    """
    source = settings.portfolio
    kept: list[Piece] = []

    def read(table: Table) -> Parsed:
        return _policies(selected(table, source, wanted.columns), settings, states, date, wanted)

    def keep(frames: Iterator[pl.DataFrame]) -> None:
        parts = (frame.slice(*span) for frame in frames for span in spans(len(frame)))
        kept[:] = (Piece(shelf.put(part), part[ROW][-1]) for part in parts if len(part))

    if not source.join:
        with suppress(DisagreementError):
            parsed = piecewise(
                read,
                table_pieces(source, path, [*(c.name for c in wanted.columns), *wanted.texts]),
                keep,
            )
            return replace(parsed, pieces=tuple(kept))
    parsed = piecewise(
        lambda own: read_portfolio(settings, own, states, date, wanted), [path], keep
    )
    return replace(parsed, pieces=tuple(kept))


def _policies(
    table: Table,
    settings: ValuationSettings,
    states: Iterable[str],
    date: datetime.date | None,
    wanted: Wanted,
) -> Parsed:
    """Parse the policies in force among the selected rows of a file, or of a piece of it."""
    source, path = settings.portfolio, table.path
    refuse_unknown_codes(source, table, [*wanted.names, *expression_columns(source)])
    refuse(
        fault(path, f"has a constant, but is no portfolio column; {nearest(n, wanted.names)}", n)
        for n in source.constants
        if n not in wanted.names
    )
    found, texts = wanted.found_in(table, source)
    exits = None
    if source.status:
        needed = {
            n: k for n, k in {**found, **texts}.items() if n in ("policy_id", CURRENCY, RIDER)
        }
        table = with_peers(table, source, wanted.columns)
        table, exits = split_by_status(table, source, source.status, needed, date)
    ignored = set(map(key, source.ignore))
    unused = table.unused({**found, **{f"{n} ": k for n, k in texts.items()}})
    unused = {name: k for name, k in unused.items() if key(name) not in ignored}
    supplied = {n: pl.lit(value) for n, value in source.constants.items() if n not in found}
    if source.ids_from_rows:
        supplied["policy_id"] = pl.col(ROW)
    given = {*found, *supplied, *(source.riders.amounts.values() if source.riders else ())}
    given |= {name for name, stand_in in STAND_INS.items() if stand_in.name in given}
    absent = [column for column in wanted.stored if column.name not in given]
    faults = list(_column_faults(table, absent, unused, wanted.terms))
    defaults = {column.name for column in absent} - set(all_faults(faults)["column"])
    if all(product.traits.for_life for product in settings.products.values()):
        defaults.discard("term_years")
    faults += unmapped.usual_name_faults(table, source, found, defaults, unused)
    refuse(faults if len(found) < 2 else ())
    words = {
        "product": _spellings(settings.products),
        "fund": _spellings(settings.funds),
        "state": _spellings(states),
        **({"second_sex": SEXES} if settings.has_second_lives else {}),
    }
    columns = [*wanted.stored, *(c for c in wanted.stand_ins if c.name in (*found, *supplied))]
    parsed = parse_columns(table, source, found, columns, supplied, words)
    parsed = with_text_columns(parsed, table, source, texts, wanted)
    notes = [*parsed.notes, *_blanked(table, source, found)]
    carried = {n: k for n, k in found.items() if n in source.dimensions and k not in table.used}
    for name, message, some_ended in unmapped.overlooked_statuses(table, source, unused | carried):
        if some_ended:
            faults.append(fault(path, message, name))
        else:
            notes.append(f"has a column {name}, which {message}")
    if lacking := [column.name for column in absent if column.name in source.dimensions]:
        notes.append(f"lacks reporting dimensions, which stay empty: {listed(lacking, 30)}")
    if unused:
        notes.append(
            f"has columns that are not used: {listed(unused, 30)}; map them under 'columns', "
            "or list them under 'dimensions' or 'ignore'"
        )
    parsed = replace(parsed, faults=(*faults, *parsed.faults), notes=tuple(notes), exits=exits)
    return replace(parsed, seen=frozenset(table.seen or ()))


def _spellings(names: Iterable[str]) -> dict[str, str]:
    """Names that differ in case only are left as the file spells them."""
    keys = {name: spelling(name) for name in names}
    times = Counter(keys.values())
    return {k: name for name, k in keys.items() if times[k] == 1}


def _column_faults(
    table: Table,
    absent: list[Column],
    unused: dict[str, int],
    terms: tuple[str, ...],
) -> Iterator[pl.DataFrame]:
    """Yield a fault for each absent column that is needed, or that the file seems to misspell."""
    names = {column.name for column in absent}
    either = {first: second for first, second in _EITHER if {first, second} <= names}
    for column in absent:
        name, remedy = column.name, nearest(column.name, unused).replace("known", "unused")
        if rule := misspelt(column, table, unused):
            rule += "; if it is something else, list it under 'ignore'"
        elif column.required or name in either or name in terms:
            also = f", and so is {either[name]}" if name in either else ""
            rule = f"is missing{also}; map it under 'columns' ({remedy})"
        else:
            continue
        yield fault(table.path, rule, name)


def _blanked(table: Table, source: PortfolioSettings, found: Mapping[str, int]) -> Iterator[str]:
    """Warnings where a number under ``empty`` turns a true 0 into a default."""
    numbers = [word for word in source.empty if is_number(word)]
    defaults = {"premium": "by equivalence", "premium_instalment": "by equivalence", "count": "1"}
    defaults |= {"premium_years": "the whole term", "free_policy_factor": "1"}
    for name in (name for name in defaults if name in found and numbers):
        cells = table.cells({name: found[name]}, allow_none=True)
        if cells[name].dtype == pl.String:
            rows = cells.filter(pl.col(name).str.strip_prefix(TYPED).is_in(numbers))
            if len(rows):
                text = (
                    f"which empty makes blank, so that it becomes {defaults[name]}; for one column "
                    'only, write codes.term_years = { "{}" = "" } or the like'
                )
                yield has_cells(f"empty {name}", rows, f"{{}} for {name}", text)
