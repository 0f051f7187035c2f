"""Noticing a misspelt column, which would otherwise give way to a default."""

import re
from collections.abc import Iterable
from difflib import SequenceMatcher

import polars as pl

from ultimo.data.readers.dates import DateColumn
from ultimo.data.readers.grid import key, trimmed
from ultimo.data.readers.headers import Unused
from ultimo.data.readers.numbers import NumberColumn
from ultimo.schemas.portfolio import PORTFOLIO

_NEVER_WORDS = {
    own.name for own in PORTFOLIO.columns if own.dtype != pl.String and not own.required
}


def misspelt(name: str, unused: Iterable[str]) -> str | None:
    """The fault of an absent column, if one of the file's ``unused`` columns looks like it.

    A column of words, such as ``county``, cannot be a misspelt one of numbers, such as ``count``.
    """
    twins = (other for other in unused if _resembles(other, name))
    twin = next((own for own in twins if not (name in _NEVER_WORDS and _is_words(own))), None)
    return twin and (
        f"is missing, but the file has '{twin}'; correct that name, or map it with "
        f'columns = {{ {name} = "{twin}" }}'
    )


def _resembles(theirs: str, ours: str) -> bool:
    """Whether a name is ours with a slip of the hand, or with a unit in brackets."""
    first, second = key(re.sub(r"\s*[(\[].*[)\]]$", "", theirs)), key(ours)
    kept = sum(block.size for block in SequenceMatcher(None, first, second).get_matching_blocks())
    return max(len(first), len(second)) - kept <= (len(second) > 3) + (len(second) > 8)


def _is_words(column: str) -> bool:
    """Whether the column holds text, and no cell is a number or a date."""
    cells = column.cells() if isinstance(column, Unused) else None
    if cells is None or cells.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return False
    text = trimmed(cells).drop_nulls().unique()
    if text.is_empty():
        return False
    numbers, dates = NumberColumn(text), DateColumn(text)
    readings = (numbers.values("point"), numbers.values("comma"), dates.values("day_first"))
    return all(values.is_null().all() for values in (*readings, dates.values("month_first")))
