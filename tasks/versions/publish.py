"""Gathering the tasks' tables into one version of the store."""

import errno
import importlib.metadata
import json
import platform
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from ultimo.data.pieces import Shelf, Totals
from ultimo.data.store import layout
from ultimo.data.store.writing import Draft, drafting
from ultimo.schemas.results import result_tables
from ultimo.schemas.results.controls import CHECKS, RECONCILIATION, WARNINGS
from ultimo.schemas.results.reinsurance import NET_VALUES
from ultimo.schemas.results.reserves import POLICY_VALUES
from ultimo.schemas.results.solvency import SOLVENCY_TEMPLATES
from ultimo.tasks.inputs.reconciliation import reconcile
from ultimo.tasks.runtime.task_io import INPUTS, Batch, Output, Setup
from ultimo.tasks.versions.gathering import empty_table, in_order_of_tasks, in_portfolio_order

_PACKAGES = ("ultimo", "numpy", "scipy", "numba", "polars", "pyarrow", "pandera", "prefect")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Publication:
    """All that goes into a version. ``run`` says how it was asked for, and goes in the manifest.

    ``scratch`` is a folder for temporary files, if not the system's.
    """

    store: Path
    setup: Setup
    inputs: Output
    cohorts: Output
    batches: Sequence[Batch]
    results: Sequence[Output]
    run: Mapping[str, Any] = field(default_factory=dict)
    scratch: Path | None = None


def publish(publication: Publication) -> Path:
    """Write the next version of the date, whole or not at all, and return its folder."""
    from ultimo.tasks.report.page import render

    store, setup = publication.store, publication.setup
    try:
        with drafting(store, setup.settings.name, setup.date) as draft:
            _copy_inputs(publication.inputs.folder / INPUTS, draft.folder / INPUTS)
            draft.finish((draft.folder / INPUTS).rglob("*"))
            manifest = {**_provenance(publication, draft), **_write_tables(publication, draft)}
            if SOLVENCY_TEMPLATES.name in manifest["tables"]:
                from ultimo.tasks.report.solvency_workbook import rules_used, write_workbook

                manifest["solvency_ii"] = rules_used(draft.preview(manifest))
                write_workbook(draft.preview(manifest))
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
    """Write the tables, a piece at a time, and return what the manifest says of them."""
    from ultimo.data.store.tables import write_table  # pyarrow's Parquet, which only this needs

    parts: dict[str, list[Output]] = {CHECKS.name: [], WARNINGS.name: []}
    for output in dict.fromkeys([publication.inputs, publication.cohorts, *publication.results]):
        for name in output.tables:
            parts.setdefault(name, []).append(output)
    entries: dict[str, Any] = {}
    valued, warnings = None, []
    for name, outputs in sorted(parts.items()):
        schema = result_tables()[name]
        empty = empty_table(schema, outputs)
        if name == POLICY_VALUES.name:
            valued = Totals(c.name for c in schema.columns if c.dtype == pl.Float64)
            with Shelf(publication.scratch) as shelf:
                rows = in_portfolio_order(schema, outputs, empty, publication.cohorts, shelf)
                entries[name] = write_table(draft.folder, schema, empty, rows, valued)
        elif name == NET_VALUES.name:
            with Shelf(publication.scratch) as shelf:
                rows = in_portfolio_order(schema, outputs, empty, publication.cohorts, shelf)
                entries[name] = write_table(draft.folder, schema, empty, rows)
        elif name == WARNINGS.name:
            frame = pl.concat([empty, *in_order_of_tasks(schema, outputs, empty)])
            frame = frame.unique(maintain_order=True)
            entries[name], warnings = write_table(draft.folder, schema, frame), frame.to_dicts()
        else:
            rows = in_order_of_tasks(schema, outputs, empty)
            entries[name] = write_table(draft.folder, schema, empty, rows)
        draft.finish(draft.folder.glob(f"{name}.*"))
    reconciled = reconcile(publication.inputs, publication.cohorts, publication.batches, valued)
    entries[RECONCILIATION.name] = write_table(draft.folder, RECONCILIATION, reconciled)
    return {
        "control_totals": valued.sums if valued else {},
        "reconciliation": reconciled.to_dicts(),
        "warnings": warnings,
        "tables": dict(sorted(entries.items())),
    }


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
        "packages": dict(_packages()),
    }


@cache  # looking them up takes longer than writing a small table
def _packages() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {"python": platform.python_version(), **versions}


def _run(publication: Publication) -> dict[str, Any]:
    """The record of the run. Whatever it claims, a partial or stressed run is not official."""
    setup = publication.setup
    run = {"stages": [], "official": True, "stress": setup.stress, "reason": None}
    run.update(publication.run)
    is_full = set(setup.settings.stages) <= set(publication.run.get("stages", ()))
    is_stressed = bool(setup.stress or run["stress"])
    return {**run, "official": bool(run["official"]) and is_full and not is_stressed}
