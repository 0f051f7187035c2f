"""Input files named in the valuation file."""

import hashlib
from typing import ClassVar

from pydantic import Field

from ultimo.schemas.settings.section import Section
from ultimo.schemas.tables import TableSchema


class Source(Section):
    """A table in a file, whose path may hold ``{date}`` and ``{quarter}``.

    ``columns`` maps Ultimo's column names to the file's. Every source in the valuation file is
    read, checked against ``table_schema`` and stored as Parquet before anything is valued.
    """

    table_schema: ClassVar[TableSchema]
    not_for_reading: ClassVar[frozenset[str]] = frozenset()

    file: str
    columns: dict[str, str] = Field(default_factory=dict)

    @property
    def input_name(self) -> str:
        """The name of the stored table; sources that are read alike share it."""
        reading = self.model_dump_json(exclude=set(self.not_for_reading), exclude_defaults=True)
        return f"{self.table_schema.name}-{hashlib.sha256(reading.encode()).hexdigest()[:8]}"
