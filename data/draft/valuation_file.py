"""Putting a draft of a valuation file together from an extract, and writing it."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ultimo.data.draft.bases import basis_lines, interest_column_lines
from ultimo.data.draft.lines import comment, setting
from ultimo.data.draft.mapping import mapping_lines, unused_lines
from ultimo.data.draft.products import as_name, product_code_lines, product_lines
from ultimo.data.draft.rows import (
    first_row_lines,
    proposed_where,
    row_after_units,
    status_lines,
    where_lines,
)
from ultimo.data.draft.spellings import spelling_lines
from ultimo.data.draft.survey import Survey
from ultimo.data.draft.usual_names import ALL_NAMES
from ultimo.data.readers.extract.selection import BY_WHERE, selected
from ultimo.data.readers.grid import is_number
from ultimo.data.readers.headers import Table, open_table
from ultimo.data.readers.open_decisions import BLANK, MARK
from ultimo.schemas.faults import InputError, fault, listed
from ultimo.schemas.settings.sources import TableFile

_INTRODUCTION = (
    f"Drafted by ultimo init. Each {MARK} line is an open question, and the keys under it are only "
    f"a proposal. Correct them, put a value in place of each {BLANK} (numbers have no quotes), "
    f"and delete the {MARK} line. Nothing is valued until all are gone; ultimo validate lists them."
)


@dataclass(frozen=True)
class Draft:
    """A drafted valuation ``file``, the extract's ``rows``, and the open ``questions``."""

    file: Path
    rows: int
    questions: int


def write_draft(
    extract: Path, folder: Path, sheet: str | None = None, header_row: int | None = None
) -> Draft:
    """Write ``valuation.toml`` for an extract into a folder, unless the folder has one already.

    The extract stays where it is. ``sheet`` and ``header_row`` are the portfolio's keys, for a
    file in which the reader cannot find the table by itself.
    """
    file = folder / "valuation.toml"
    if folder.is_file():
        raise InputError(fault(folder, "is a file; name a folder"))
    if os.path.lexists(file):
        raise InputError(fault(file, "exists already; name another folder"))
    source = TableFile(file=_path_from(folder, extract), sheet=sheet, header_row=header_row)
    survey = Survey.of(_open(source, extract), source)
    if first_row := row_after_units(survey):
        source = source.model_copy(update={"first_row": first_row})
        survey = Survey.of(_open(source, extract), source)
    rows = len(survey.columns[0].cells)
    if where := proposed_where(survey):
        source = source.model_copy(update={"where": where})
        survey = Survey.of(selected(survey.table, source), source)
    lines = [
        *comment(_INTRODUCTION),
        setting("name", as_name(folder.resolve().name), "the valuation's folder in the store"),
        *_portfolio_lines(survey, source),
        *basis_lines(survey),
        *product_lines(survey),
    ]
    folder.mkdir(parents=True, exist_ok=True)
    with file.open("x", encoding="utf-8") as out:
        out.write("\n".join(lines))
    return Draft(file, rows, sum(line.startswith(MARK) for line in lines))


def _path_from(folder: Path, extract: Path) -> str:
    """The extract's path from the valuation file, or its whole path if they lie far apart."""
    whole = extract.parent.resolve() / extract.name
    for depth, parent in enumerate([folder.resolve(), *folder.resolve().parents][:3]):
        if whole.is_relative_to(parent) and parent != parent.parent:
            return "../" * depth + whole.relative_to(parent).as_posix()
    return whole.as_posix()


def _open(source: TableFile, extract: Path) -> Table:
    """The extract's table, which must have a header and rows. Remedies name the command's flags."""
    try:
        table = open_table(source, extract, ALL_NAMES)
    except InputError as error:
        flags = {"set sheet to": "give --sheet with", "set header_row =": "give --header-row"}
        rules = error.faults["rule"].str.replace_many(flags)
        raise InputError(error.faults.with_columns(rules)) from None
    table.cells({})
    names = list(filter(None, table.names))
    if len(names) < 2 or sum(map(is_number, names)) * 3 >= len(names):
        rule = (
            f"has no header that names the columns of policies (found: {listed(names, 6)}); "
            "add one, or give --header-row"
        )
        raise InputError(fault(extract, rule))
    return table


def _portfolio_lines(survey: Survey, source: TableFile) -> Iterator[str]:
    table = survey.table
    yield from ("", "[portfolio]")
    if dated := re.search(r"\d{4}(Q[1-4]|-\d\d-\d\d)", source.file):
        pattern = "{quarter}" if "Q" in dated[0] else "{date}"
        yield from comment(f"With {pattern} in place of {dated[0]}, each date finds its own file.")
    yield setting("file", source.file)
    for name in ("sheet", "header_row"):
        if getattr(source, name) is not None:
            yield setting(name, getattr(source, name))
    if table.above:
        yield from comment(f"Lines above the header, which are skipped: {len(table.above)}.")
    if table.encoding:
        yield from comment(f"It was read as {table.encoding}. If letters look wrong, set encoding.")
    for note in table.notes:
        yield from comment(f"The file {note}.")
    if source.first_row:
        yield from first_row_lines(source.first_row)
    if source.where:
        yield from where_lines(source.where, table.left_out[BY_WHERE])
    yield from mapping_lines(survey)
    yield from spelling_lines(survey)
    yield from status_lines(survey)
    yield from product_code_lines(survey)
    yield from interest_column_lines(survey)
    yield from unused_lines(survey)
