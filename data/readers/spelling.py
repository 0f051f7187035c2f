"""Noticing a misspelt column, which would otherwise give way to a default."""

import re
from collections.abc import Mapping
from difflib import SequenceMatcher

import polars as pl

from ultimo.data.readers.dates import DateColumn
from ultimo.data.readers.grid import key, trimmed
from ultimo.data.readers.headers import Table
from ultimo.data.readers.numbers import NumberColumn
from ultimo.schemas.tables import Column


def misspelt(column: Column, table: Table, unused: Mapping[str, int]) -> str | None:
    """The fault of an absent column, if one of the table's ``unused`` columns looks like it.

    A column of words, such as ``county``, cannot be a misspelt one of numbers, such as ``count``.
    """
    never_words = column.dtype != pl.String and not column.required
    for name, number in unused.items():
        if _resembles(name, column.name) and not (never_words and _is_words(table, number)):
            return (
                f"is missing, but the file has '{name}'; correct that name, or map it with "
                f'columns = {{ {column.name} = "{name}" }}'
            )
    return None


def _resembles(theirs: str, ours: str) -> bool:
    """Whether a name is ours with a slip of the hand, or with a unit in brackets."""
    first, second = key(re.sub(r"\s*[(\[].*[)\]]$", "", theirs)), key(ours)
    kept = sum(block.size for block in SequenceMatcher(None, first, second).get_matching_blocks())
    return max(len(first), len(second)) - kept <= (len(second) > 3) + (len(second) > 8)


def _is_words(table: Table, number: int) -> bool:
    """Whether the column contains text, and no cell is a number or a date."""
    cells = table.cells({"cells": number}, allow_none=True)["cells"]
    if cells.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return False
    text = trimmed(cells).drop_nulls().unique()
    if text.is_empty():
        return False
    numbers, dates = NumberColumn(text), DateColumn(text)
    readings = (numbers.values("point"), numbers.values("comma"), dates.values("day_first"))
    return all(values.is_null().all() for values in (*readings, dates.values("month_first")))
