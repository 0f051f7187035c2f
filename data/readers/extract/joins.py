"""Opening an extract with the columns of its side files."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers.extract.cells import cell_faults, column_number, read_column
from ultimo.data.readers.extract.selection import expression_columns, selected, with_peers
from ultimo.data.readers.grid import ROW, trimmed
from ultimo.data.readers.headers import Side, Table, open_table
from ultimo.schemas.faults import all_faults, refuse
from ultimo.schemas.settings.extracts import ExtractSource, SideFile
from ultimo.schemas.settings.sources import TableFile
from ultimo.schemas.tables import Column


def open_extract(
    source: TableFile, path: Path, columns: Sequence[Column], others: Collection[str] = ()
) -> Table:
    """The table with its side files joined, its rows selected and its columns derived.

    The header is found by the names of Ultimo's ``columns``, and of any ``others`` that are used.
    """
    sides = source.join if isinstance(source, ExtractSource) else ()
    names = [*(column.name for column in columns), *others]
    table = open_table(
        source, path, [*names, *(name for side in sides for name in side.key_columns)]
    )
    names += [*map(str, source.columns.values()), *(expression_columns(source) if sides else ())]
    for number, side in enumerate(sides):
        other = open_table(side, Path(side.file), [*side.key_columns.values(), *names])
        spelt = side.model_copy(update={"where": source.where, "derive": source.derive})
        other = with_peers(other, spelt.model_copy(update={"columns": source.columns}), columns)
        table = _joined(table, source, Side(selected(other, side), side, f"rows {number}"), side)
    return selected(table, source, columns)


def _keys(table: Table, source: TableFile, names: Collection[str]) -> tuple[pl.DataFrame, set[int]]:
    """The key of each row as text, so that 007 is not 7, and the numbers of its columns."""
    numbers = [column_number(table, name, "join.on") for name in names]
    parts = {f"key {n}": read_column(table, source, k, "text")[0] for n, k in enumerate(numbers)}
    return table.cells({}, allow_none=True).with_columns(**parts), set(numbers)


def _joined(table: Table, source: TableFile, side: Side, spec: SideFile) -> Table:
    other = side.table
    refuse(other.faults)
    ours, used = _keys(table, source, spec.key_columns)
    theirs, their_keys = _keys(other, spec, list(spec.key_columns.values()))
    on, width = ours.columns[1:], len(table.names)
    numbers = {k: width + n for n, k in enumerate(range(1, len(other.names) + 1), 1)}
    cells = other.cells({str(new): old for old, new in numbers.items()}, allow_none=True)
    cells = cells.with_columns(trimmed(values) for values in cells if values.dtype == pl.String)
    cells = cells.with_columns(theirs[on]).rename({ROW: side.rows})
    cells = cells.with_columns(again=pl.col(side.rows).shift(-1).over(on))
    matched = ours.join(cells.unique(on, keep="first"), on, how="left", maintain_order="left")
    first = table.names[column_number(table, next(iter(spec.key_columns)), "join.on") - 1]
    shown = matched.select(ROW, side.rows, "again", cell=pl.concat_str(on, separator=", "))
    twice = pl.concat_str(
        pl.lit(f"has several rows in {other.path.name}, such as "),
        side.rows,
        pl.lit(" and "),
        "again",
        pl.lit("; choose one with that file's where, or add a column to on"),
    )
    lacking = (
        f"has no row in {other.path.name}; if not all have one, set optional = true on the join"
    )
    faults = all_faults(
        [
            cell_faults(table.path, shown.filter(pl.col("again").is_not_null()), first, twice),
            cell_faults(
                table.path,
                shown.filter(pl.col(side.rows).is_null(), not spec.optional),
                first,
                lacking,
            ),
        ]
    )
    notes = [f"is joined with {other.path.name}, which {note}" for note in other.notes]
    if spec.optional and len(cells) and matched[side.rows].null_count() == len(matched) > 0:
        notes.append(
            f"has no row that matches one of {other.path.name}; its keys are such as "
            f"'{ours[on[0]][0]}', and that file's such as '{theirs[on[0]][0]}'"
        )
    renamed = {k: name for name, k in other.mapped(spec.columns, spec.columns).items()}
    new_names = {**{k: name for name, k in other.derived.items()}, **renamed}
    hidden = their_keys | {
        k for k, name in enumerate(other.names, 1) if name and other.derived.get(name, k) != k
    }
    names = (new_names.get(k, "" if k in hidden else other.names[k - 1]) for k in numbers)
    frame = table.frame.with_columns(
        matched.select(side.rows, *map(str, numbers.values())).get_columns()
    )
    return replace(
        table,
        names=(*table.names, *names),
        frame=frame,
        faults=(*table.faults, faults) if len(faults) else table.faults,
        notes=(*table.notes, *notes),
        used=table.used | used | {numbers[k] for k in other.used},
        sides={**table.sides, **dict.fromkeys(numbers.values(), side)},
    )
