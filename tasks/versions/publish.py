"""Gathering the tasks' tables into one version of the store."""

import errno
import importlib.metadata
import json
import platform
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ultimo.data.frames import folded, read_frame
from ultimo.data.store import layout
from ultimo.data.store.writing import Draft, drafting
from ultimo.data.threads import side_by_side
from ultimo.schemas.results import result_tables
from ultimo.schemas.results.controls import CHECKS, RECONCILIATION, WARNINGS
from ultimo.schemas.results.reserves import POLICY_VALUES
from ultimo.schemas.tables import TableSchema
from ultimo.tasks.inputs.cohorts import ORDER
from ultimo.tasks.inputs.reconciliation import reconcile
from ultimo.tasks.runtime.task_io import INPUTS, Batch, Output, Setup

_PACKAGES = ("ultimo", "numpy", "scipy", "numba", "polars", "pyarrow", "pandera", "prefect")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Publication:
    """All that goes into a version. ``run`` says how it was asked for, and goes in the manifest."""

    store: Path
    setup: Setup
    inputs: Output
    cohorts: Output
    batches: Sequence[Batch]
    results: Sequence[Output]
    run: Mapping[str, Any] = field(default_factory=dict)


def publish(publication: Publication) -> Path:
    """Write the next version of the date, whole or not at all, and return its folder."""
    from ultimo.tasks.report.page import render

    store, setup = publication.store, publication.setup
    try:
        with drafting(store, setup.settings.name, setup.date) as draft:
            _copy_inputs(publication.inputs.folder / INPUTS, draft.folder / INPUTS)
            draft.finish((draft.folder / INPUTS).rglob("*"))
            manifest = {**_provenance(publication, draft), **_write_tables(publication, draft)}
            version = draft.preview(manifest)
            version.report.write_bytes(render(version).encode())
            return draft.publish(manifest)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        message = f"no room left to publish in {store}; its earlier versions are unchanged"
        raise OSError(error.errno, message) from error


def _copy_inputs(source: Path, target: Path) -> None:
    # Not copytree, which would hide a full disk's error number in an error of its own.
    for path in source.rglob("*"):
        if path.is_file():
            copy = target / path.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)


def _write_tables(publication: Publication, draft: Draft) -> dict[str, Any]:
    """Write the tables, one in memory at a time, and return what the manifest says of them."""
    from ultimo.data.store.tables import write_table  # pyarrow's Parquet, which only this needs

    parts: dict[str, list[Output]] = {CHECKS.name: [], WARNINGS.name: []}
    for output in dict.fromkeys([publication.inputs, publication.cohorts, *publication.results]):
        for name in output.tables:
            parts.setdefault(name, []).append(output)
    entries: dict[str, Any] = {}
    totals: dict[str, float] = {}
    valued, warnings = None, []
    for name, outputs in sorted(parts.items()):
        schema = result_tables()[name]
        frame = _gathered(schema, outputs)
        if name == POLICY_VALUES.name:
            frame = _in_portfolio_order(frame, publication.cohorts)
            totals, valued = _control_totals(frame), frame.select("count", "benefit")
        elif name == WARNINGS.name:
            frame = frame.unique(maintain_order=True)
            warnings = frame.to_dicts()
        entries[name] = write_table(draft.folder, schema, frame)
        draft.finish(draft.folder.glob(f"{name}.*"))
        del frame
    reconciled = reconcile(publication.inputs, publication.cohorts, publication.batches, valued)
    entries[RECONCILIATION.name] = write_table(draft.folder, RECONCILIATION, reconciled)
    return {
        "control_totals": totals,
        "reconciliation": reconciled.to_dicts(),
        "warnings": warnings,
        "tables": dict(sorted(entries.items())),
    }


def _gathered(schema: TableSchema, outputs: Sequence[Output]) -> pl.DataFrame:
    """Stack the tasks' parts of a table, and refuse a value that is missing or not finite."""
    parts = side_by_side(lambda output: output.table(schema.name), outputs)
    frame = pl.concat([pl.DataFrame(schema=schema.dtypes), *parts], how="diagonal")
    for column in schema.columns:
        values = frame[column.name]
        if (column.required and values.has_nulls()) or (
            values.dtype.is_float() and not values.is_finite().all()
        ):
            raise ArithmeticError(
                f"{schema.name}.{column.name} has a value that is empty or not finite"
            )
    return frame


def _in_portfolio_order(frame: pl.DataFrame, cohorts: Output) -> pl.DataFrame:
    """Reorder the batches' rows. ``frame`` is emptied column by column, to halve the memory."""
    rows = read_frame(cohorts.folder / ORDER)["row"].cast(pl.Int64).to_numpy()
    if len(rows) != len(frame):
        raise ArithmeticError(f"rows do not reconcile: {len(rows)} in, {len(frame)} out")
    places = np.full(rows.max() + 1, -1)
    places[rows] = np.arange(len(rows))
    order = pl.Series(places[places >= 0]).cast(pl.get_index_type())
    left = {name: frame.drop_in_place(name).to_frame() for name in frame.columns}
    columns = side_by_side(lambda name: folded(left.pop(name)).rechunk()[order], left)
    return pl.concat(columns, how="horizontal")


def _control_totals(values: pl.DataFrame) -> dict[str, float]:
    """Sum each amount of ``policy_values``, for the manifest."""
    amounts = [column.name for column in POLICY_VALUES.columns if column.dtype == pl.Float64]
    return {name: float(values[name].to_numpy().sum()) for name in amounts}


def _provenance(publication: Publication, draft: Draft) -> dict[str, Any]:
    """Return the part of the manifest that says what was valued, how, and with what software."""
    record = json.loads((draft.folder / INPUTS / "setup.json").read_bytes())
    settings = publication.setup.settings.model_dump(mode="json")
    return {
        "name": settings["name"],
        "date": record["date"],
        "version": draft.target.name,
        "created": layout.now(),
        "run": _run(publication),
        "inputs": record["inputs"],
        "settings": settings,
        "seeds": {
            name: section["seed"]
            for name, section in settings.items()
            if isinstance(section, dict) and isinstance(section.get("seed"), int)
        },
        "packages": {
            "python": platform.python_version(),
            **{name: importlib.metadata.version(name) for name in _PACKAGES},
        },
    }


def _run(publication: Publication) -> dict[str, Any]:
    """The record of the run. Whatever it claims, a partial or stressed run is not official."""
    setup = publication.setup
    run = {"stages": [], "official": True, "stress": setup.stress, "reason": None}
    run.update(publication.run)
    is_full = set(setup.settings.stages) <= set(publication.run.get("stages", ()))
    is_stressed = bool(setup.stress or run["stress"])
    return {**run, "official": bool(run["official"]) and is_full and not is_stressed}
