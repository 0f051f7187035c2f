"""An extract from an administration system, which may come in several files."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from ultimo.schemas.settings.sources import Position, Source, TableFile


class SideFile(TableFile):
    """A file with more columns for the extract's rows, and at most one row for each key.

    ``on`` names the key's columns, or maps the extract's names for them to this file's. Here
    ``columns`` gives new names to this file's columns. A row of the extract that finds no row here
    is a fault, unless the file is ``optional``; then its cells are empty.
    """

    on: str | Annotated[tuple[str, ...], Field(min_length=1)] | dict[str, str]
    optional: bool = False

    @model_validator(mode="after")
    def _has_key(self) -> Self:
        if not self.on:
            raise ValueError("on must name the column that both files share")
        return self

    @property
    def key_columns(self) -> dict[str, str]:
        """This file's name for each column of the key, by the extract's name for it."""
        if isinstance(self.on, dict):
            return self.on
        return {name: name for name in ([self.on] if isinstance(self.on, str) else self.on)}


class ExtractSource(Source):
    """The rows of ``file`` and then of ``more_files``, with the columns of the files to ``join``.

    A list given for ``file`` is the same as its first name with the others as ``more_files``. Each
    name may be a pattern with * and ?. ``file_count`` is the number of files there must be.
    """

    more_files: tuple[str, ...] = ()
    file_count: Position | None = None
    join: tuple[SideFile, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _lists(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        files, more = data.get("file"), data.get("more_files", [])
        if isinstance(files, list) and files and isinstance(more, list):
            data = {**data, "file": files[0], "more_files": [*files[1:], *more]}
        return {**data, "join": [data["join"]]} if isinstance(data.get("join"), dict) else data
