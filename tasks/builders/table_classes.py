"""Choosing the rows of a stored rate or premium table that belong to one class of policies."""

from collections.abc import Mapping

import polars as pl

from ultimo.engine.errors import ModelError
from ultimo.schemas.faults import listed
from ultimo.schemas.inputs import CLASS, class_names
from ultimo.schemas.settings.by_policy import same_class


def policy_columns(rows: pl.DataFrame) -> list[str]:
    """List the columns of the policies that the classes of a stored table are matched to."""
    return [name.removeprefix(CLASS) for name in class_names(rows.columns)]


def rows_of_class(rows: pl.DataFrame, values: Mapping[str, object], file: str) -> pl.DataFrame:
    """Return the rows of one class, without the class columns.

    ``values`` gives the policies' value in each of the table's ``policy_columns``, and may have
    others. Case does not matter, and nor does whether a number is written 1 or 1.0.
    A blank class matches an empty value. ``file`` names the table in an error.
    """
    chosen = []
    for column in policy_columns(rows):
        classes = rows[CLASS + column].unique(maintain_order=True).to_list()
        known = listed("blank" if own is None else own for own in classes)
        if column not in values:
            raise ModelError(
                f"{file} has rates by {column} ({known}), and the policies have no such column; "
                'match it with classes = { TABLE_COLUMN = "POLICY_COLUMN" }, or keep one class '
                f"with where = \"{column} = '{classes[0]}'\""
            )
        chosen.append(f"{column} '{'' if values[column] is None else values[column]}'")
        same = [own or "" for own in classes if same_class(own) == same_class(values[column])]
        if not same:
            raise ModelError(
                f"{file} has no rates for {' and '.join(chosen)}, only for {known}; "
                "correct the policy, or translate the table's values with codes"
            )
        rows = rows.filter(pl.col(CLASS + column).fill_null("").is_in(same)).drop(CLASS + column)
    return rows
