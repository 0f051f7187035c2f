"""Dividing policies by their values in just those columns that their settings depend on."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl

from ultimo.data.frames import few_values
from ultimo.engine.numerics.arrays import Ints
from ultimo.schemas.portfolio import stored_name
from ultimo.schemas.settings.by_policy import ClassError

_T = TypeVar("_T")
_FEW = 8

Values = Mapping[str, str | None]
"""Some policies' values by column, as text; None is an empty cell."""


class ColumnNeededError(Exception):
    """The settings depend on a ``column`` whose value has not been given."""

    def __init__(self, column: str) -> None:
        """Name the column, by which the policies must be split next."""
        super().__init__(f"the settings depend on the policies' column '{column}'")
        self.column = column


def value_in(values: Values, column: str) -> str | None:
    """Return the policies' value in a column, or raise ``ColumnNeededError`` to split by it."""
    if column not in values:
        raise ColumnNeededError(column)
    return values[column]


@dataclass(frozen=True, eq=False)
class Unvalued:
    """Policies whose values select no settings: their row numbers (``places``) and the error."""

    error: ClassError
    product: str
    places: Ints


def divide(
    frame: pl.DataFrame, products: Collection[str], attempt: Callable[[str, Values, Ints], _T]
) -> Iterator[_T | Unvalued]:
    """Yield the result of ``attempt`` for each class of policies of each of the ``products``.

    It is called with the product, the values known so far and the row numbers. Whenever it raises
    ``ColumnNeededError``, the rows are split by that column and it is called for each part. A
    ``ClassError`` yields ``Unvalued``. The classes come in the same order in any frame.
    """
    codes = Codes(frame)
    for product, places in codes.groups("product", np.arange(len(frame))):
        if product is None or product not in products:
            continue
        waiting: list[tuple[Values, Ints]] = [({}, places)]
        while waiting:
            values, places = waiting.pop()
            try:
                found = attempt(product, values, places)
            except ColumnNeededError as needed:
                if (name := stored_name(needed.column)) not in frame.columns:
                    rule = "is missing, and a table has rates by it; map it under 'columns'"
                    yield Unvalued(ClassError(needed.column, rule), product, places)
                    continue
                groups = reversed(codes.groups(name, places))
                waiting += (({**values, needed.column: value}, part) for value, part in groups)
            except ClassError as error:
                yield Unvalued(error, product, places)
            else:
                yield found


def rank_of(values: Values) -> tuple[tuple[bool, str], ...]:
    """Return a key that sorts the classes of one product in the order that ``divide`` has."""
    return tuple((value is None, value or "") for value in values.values())


def rows_at(frame: pl.DataFrame, places: Ints) -> pl.DataFrame:
    """Return the rows with these ascending numbers, without copying if they are consecutive."""
    first, count = int(places[0]), len(places)
    return frame.slice(first, count) if places[-1] - first == count - 1 else frame[places]


def rows_in(frame: pl.DataFrame, parts: Sequence[Ints]) -> pl.DataFrame:
    """Return the rows of several classes together, in the frame's order."""
    return rows_at(frame, parts[0] if len(parts) == 1 else np.sort(np.concatenate(parts)))


class Codes:
    """A frame's columns of text as numbers, each worked out when it is first needed."""

    def __init__(self, frame: pl.DataFrame) -> None:
        """Take the frame whose rows are to be grouped."""
        self._frame = frame
        self._columns: dict[str, tuple[list[str | None], np.ndarray]] = {}

    def groups(self, name: str, places: Ints) -> list[tuple[str | None, Ints]]:
        """The rows at ``places`` by their value in a column, in the order of the values."""
        if not len(places):
            return []
        if name not in self._columns:
            self._columns[name] = _coded(self._frame[name])
        known, numbers = self._columns[name]
        if len(known) == 1:
            return [(known[0], places)]
        own = numbers[places] if len(places) < len(numbers) else numbers
        if len(known) <= _FEW:
            parts = [places[np.flatnonzero(own == number)] for number in range(len(known))]
            return [(value, part) for value, part in zip(known, parts, strict=True) if len(part)]
        order = own.argsort(kind="stable")  # by counting, as the numbers are narrow
        found, starts = np.unique(own[order], return_index=True)
        parts = np.split(places[order], starts[1:])
        return [(known[k], part) for k, part in zip(found, parts, strict=True)]


def _coded(column: pl.Series) -> tuple[list[str | None], np.ndarray]:
    """Return a column's values in order with any null last, and each row's place among them."""
    if few := few_values(column):
        known = sorted(few, key=lambda value: (value is None, value))
        numbers = np.zeros(len(column), dtype=np.uint8)
        for number, value in enumerate(known[1:], 1):
            numbers += few[value] * np.uint8(number)
        return known, numbers
    values = column.unique().sort(nulls_last=True)
    coded = column.cast(pl.Enum(values.drop_nulls())).to_physical()
    return values.to_list(), coded.fill_null(len(values) - 1).to_numpy()
