"""Gathering the tasks' tables into one version of the store."""

import datetime
import importlib.metadata
import json
import platform
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from ultimo.data.files import sha256
from ultimo.data.store import writing
from ultimo.schemas.results import result_tables
from ultimo.schemas.results.controls import CHECKS, RECONCILIATION, WARNINGS
from ultimo.schemas.results.reserves import POLICY_VALUES
from ultimo.tasks.cohorts import ORDER
from ultimo.tasks.reconciliation import reconcile
from ultimo.tasks.report.page import write_report
from ultimo.tasks.work import INPUTS, Batch, Output, Setup, read_frame

_PACKAGES = ("ultimo", "numpy", "scipy", "numba", "polars", "pyarrow", "pandera", "prefect")


@dataclass(frozen=True)
class Publication:
    """All that goes into a version. ``run`` says how it was asked for, and is kept as it is."""

    store: Path
    setup: Setup
    inputs: Output
    cohorts: Output
    batches: Sequence[Batch]
    results: Sequence[Output]
    run: Mapping[str, Any] = field(default_factory=dict)


def publish(publication: Publication) -> Path:
    """Write the next version of the date, whole or not at all, and return its folder."""
    setup, outputs = publication.setup, [publication.inputs, *publication.results]
    with writing.staging(publication.store) as staged:
        shutil.copytree(publication.inputs.folder / INPUTS, staged / INPUTS)
        names = {
            CHECKS.name,
            WARNINGS.name,
            *(name for output in outputs for name in output.tables),
        }
        frames = {name: _gathered(name, outputs, publication.cohorts) for name in sorted(names)}
        frames[RECONCILIATION.name] = reconcile(
            publication.inputs,
            publication.cohorts,
            publication.batches,
            frames.get(POLICY_VALUES.name),
        )
        for name, frame in frames.items():
            writing.write_table(staged, name, frame)
        manifest = _manifest(publication, frames)
        write_report(staged / "report.html", manifest, frames)
        files = sorted(path for path in staged.rglob("*") if path.is_file())
        manifest["files"] = {path.relative_to(staged).as_posix(): sha256(path) for path in files}
        (staged / "manifest.json").write_text(json.dumps(manifest, indent=1), encoding="utf-8")
        return writing.publish(staged, publication.store, setup.settings.name, setup.date)


def _gathered(name: str, outputs: Sequence[Output], cohorts: Output) -> pl.DataFrame:
    schema = result_tables()[name]
    parts = [output.table(name) for output in outputs if name in output.tables]
    frame = pl.concat([pl.DataFrame(schema=schema.dtypes), *parts], how="diagonal")
    for column in schema.columns:
        values = frame[column.name]
        if (column.required and values.has_nulls()) or (
            values.dtype.is_float() and not values.is_finite().all()
        ):
            raise ArithmeticError(f"{name}.{column.name} has a value that is empty or not finite")
    if name == POLICY_VALUES.name:
        return frame[read_frame(cohorts.folder / ORDER)["row"].arg_sort()]
    return frame


def _manifest(publication: Publication, frames: Mapping[str, pl.DataFrame]) -> dict[str, Any]:
    record = json.loads((publication.inputs.folder / INPUTS / "setup.json").read_bytes())
    settings = publication.setup.settings.model_dump(mode="json")
    totals = {}
    if (values := frames.get(POLICY_VALUES.name)) is not None:
        amounts = [column.name for column in POLICY_VALUES.columns if column.dtype == pl.Float64]
        totals = {name: float(values[name].to_numpy().sum()) for name in amounts}
    return {
        "format_version": writing.FORMAT_VERSION,
        "name": settings["name"],
        "date": record["date"],
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "run": dict(publication.run),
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
        "tables": {name: {"rows": len(frame)} for name, frame in frames.items()},
        "control_totals": totals,
        "reconciliation": frames[RECONCILIATION.name].to_dicts(),
        "warnings": frames[WARNINGS.name].to_dicts(),
    }
