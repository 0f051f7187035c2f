"""The data dictionary: ``python -m ultimo.schemas.dictionary docs/output-tables.md``."""

import sys
from pathlib import Path

import polars as pl

from ultimo.schemas.results import result_tables
from ultimo.schemas.tables import Column, TableSchema

_TYPES = {pl.String: "text", pl.Float64: "float", pl.Int64: "integer", pl.Boolean: "boolean"}
_INTRODUCTION = """\
# Output tables

<!-- Generated from schemas/results: python -m ultimo.schemas.dictionary docs/output-tables.md -->

A version holds the tables of the stages that ran, each as `.arrow` and `.parquet`;
[the store](store.md) says how to find and read them. Money is in the portfolio's currency and
includes `count`. Liabilities are positive. A number is always finite, and a cell is empty (null)
only where its type says so. Later releases may add tables and columns, so select by name.
"""


def data_dictionary() -> str:
    """Every result table and column, as Markdown."""
    tables = [table for _, table in sorted(result_tables().items())]
    index = [f"| [`{table.name}`](#{table.name}) | {_cell(table.meaning)} |" for table in tables]
    overview = "\n".join(["| table | a row is |", "|---|---|", *index, ""])
    return "\n".join([_INTRODUCTION, overview, *map(_section, tables)])


def _section(table: TableSchema) -> str:
    head = [f"## {table.name}", "", table.meaning, "", "| column | type | unit | meaning |"]
    return "\n".join([*head, "|---|---|---|---|", *map(_row, table.columns), ""])


def _row(column: Column) -> str:
    kind = _TYPES.get(column.dtype, column.dtype.__name__.lower())
    kind += "" if column.required else " or empty"
    return f"| `{column.name}` | {kind} | {column.unit} | {_cell(column.meaning)} |"


def _cell(text: str) -> str:
    return text.replace("|", "\\|")


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(data_dictionary().encode())
