"""Finding the columns of a rate or premium table that divide it into classes of policies."""

from collections.abc import Mapping
from typing import TypeVar

import polars as pl

from ultimo.data.readers.grid import is_number, key
from ultimo.data.readers.headers import Table
from ultimo.schemas.faults import InputError, fault, listed, nearest
from ultimo.schemas.inputs import CLASS
from ultimo.schemas.settings.products import PremiumTable
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.tables import Column

_S = TypeVar("_S", bound=Source)


def named_classes(table: Table, classes: Mapping[str, str]) -> dict[str, int]:
    """Return the numbers of the columns in the setting ``classes``, by their stored names."""
    found = {}
    for theirs, policy_column in classes.items():
        if (number := table.find(theirs)) is None:
            rule = f"is not in the file; {nearest(theirs, filter(None, table.names))}"
            raise InputError(fault(table.path, rule, "classes", theirs))
        if CLASS + policy_column in found:
            raise InputError(fault(table.path, "is named twice", "classes", policy_column))
        found[CLASS + policy_column] = number
    return found


def telling_classes(table: Table, keys: pl.DataFrame, others: pl.DataFrame) -> dict[str, int]:
    """Return the fewest columns of text that tell rows with the same ``keys`` apart.

    ``others`` has the unused columns, named by their numbers, for the same rows. A column with
    another value in most rows, such as a remark, is no class. A column of numbers may be a
    measurement, so it is only named in a fault.
    """
    groups = keys.n_unique() if keys.width else 1
    if groups >= len(others):
        return {}

    def tell_apart(numbers: list[str]) -> bool:
        return bool(numbers) and others[numbers].hstack(keys.get_columns()).n_unique() == len(
            others
        )

    def fewest(numbers: list[str]) -> list[str]:
        for number in reversed(numbers):
            fewer = [other for other in numbers if other != number]
            numbers = fewer if tell_apart(fewer) else numbers
        return numbers

    sizes = {own.name: own.n_unique() for own in others}
    few = sorted(
        (n for n in sizes if sizes[n] <= len(others) / min(groups, 2)), key=sizes.__getitem__
    )
    text = [number for number in few if not has_numbers(others[number])]
    if tell_apart(text):
        return {CLASS + table.names[int(n) - 1]: int(n) for n in fewest(text)}
    if groups > 1 and tell_apart(few):
        names = [table.names[int(number) - 1] for number in fewest(few)]
        pairs = ", ".join(f'"{name}" = "{name}"' for name in names)
        rule = (
            f"has rows that differ only in {listed(names)}; to match such a column to a column "
            f"of the policies, set classes = {{ {pairs} }}"
        )
        raise InputError(fault(table.path, rule))
    return {}


def premium_classes(table: Table, source: PremiumTable, found: Mapping[str, int]) -> dict[str, int]:
    """Return the class columns of a premium table, whose other columns have been ``found``."""
    classes = named_classes(table, source.classes)
    keys = {name: number for name, number in found.items() if name != "rate"} | classes
    unused = {str(number): number for number in table.unused({**found, **classes}).values()}
    if not unused or "rate" not in found:
        return classes
    cells = table.cells(keys | unused).with_columns(pl.col("^issue_age$").forward_fill())
    return classes | telling_classes(table, cells.select(*keys), cells.select(*unused))


def has_numbers(cells: pl.Series) -> bool:
    """Tell whether any of the first hundred distinct cells of a column is a number."""
    distinct = cells.drop_nulls().unique(maintain_order=True).head(100).cast(pl.String)
    return any(map(is_number, distinct))


def class_columns(classes: Mapping[str, int]) -> tuple[Column, ...]:
    """Declare the class columns, which are text, for parsing."""
    return tuple(Column(name, pl.String, "", "Class", False) for name in classes)


def with_class_codes(source: _S, table: Table, classes: Mapping[str, int]) -> _S:
    """Return the source with the ``codes`` of its class columns under their stored names."""
    stored = {key(table.names[number - 1]): name for name, number in classes.items()}
    codes = {stored.get(key(name), name): own for name, own in source.codes.items()}
    return source.model_copy(update={"codes": codes})
