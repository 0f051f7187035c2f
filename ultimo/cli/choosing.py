"""The arguments by which commands choose a published version."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from ultimo.data.store.version import Version

Which = Annotated[
    str | None,
    typer.Argument(
        help="A version's folder, or name/date/v0001 or any part of it; left out, the latest.",
        metavar="[VERSION]",
    ),
]
Name = Annotated[str | None, typer.Option(help="The valuation's name.")]
AtDate = Annotated[str | None, typer.Option(help="The valuation date.")]
Number = Annotated[str | None, typer.Option(help="A number, latest, approved or a folder.")]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Export to .csv or .xlsx.")]


def version_and_table(
    store: Path, words: list[str], *options: str | None
) -> tuple["Version", str | None]:
    """Find the version and the table that ``words`` name, in any order; the table is optional."""
    from ultimo.data.store.naming import find_version, names_a_version
    from ultimo.schemas.faults import InputError, fault

    tables = [word for word in words if not names_a_version(store, word)]
    if len(tables) > 1:
        raise InputError(fault("show", "takes one table and one version", value=" ".join(words)))
    version = find_version(store, *(word for word in words if word not in tables), *options)
    for table in tables:
        version.scan(table)
    return version, tables[0] if tables else None
