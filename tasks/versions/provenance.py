"""How a version came about, and valuing a published version again from its stored inputs."""

import datetime
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ultimo.data.files import sha256
from ultimo.data.store.reading import Store
from ultimo.data.store.version import Version
from ultimo.schemas.faults import InputError, fault, refuse
from ultimo.schemas.results.controls import WARNINGS
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.bonus.installed import rules_for_manifest
from ultimo.tasks.inputs.ingest import ingest
from ultimo.tasks.runtime.fingerprints import CODE, fingerprint
from ultimo.tasks.runtime.request import Request, Selection
from ultimo.tasks.runtime.task_io import INPUTS, Output, Setup

_FINDINGS = "findings"
"""Among the stored inputs: all else that ``ingest`` left, such as warnings and rows set aside."""


def take_in(
    folder: Path,
    settings: ValuationSettings,
    file: Path,
    date: datetime.date,
    portfolio: Path | None,
) -> None:
    """Run ``ingest``, and keep its other files among the stored inputs for ``restore``."""
    ingest(folder, settings, file, date, portfolio)
    if any(path.name != INPUTS for path in folder.iterdir()):
        shutil.copytree(folder, folder / INPUTS / _FINDINGS, ignore=shutil.ignore_patterns(INPUTS))


def restore(folder: Path, version: Path) -> None:
    """Recreate the output of ``take_in`` from a published version's stored inputs."""
    _check_inputs(Version(version))
    shutil.copytree(version / INPUTS, folder / INPUTS, copy_function=shutil.copyfile)
    if (findings := folder / INPUTS / _FINDINGS).exists():
        shutil.copytree(findings, folder, dirs_exist_ok=True)


def _check_inputs(version: Version, prefix: str = f"{INPUTS}/") -> None:
    """Refuse stored inputs whose checksums are not those of the manifest."""
    refuse(
        fault(path, "is missing or has changed since it was published; restore it from a backup")
        for name, digest in version.manifest["files"].items()
        if name.startswith(prefix)
        and not ((path := version.path / name).is_file() and sha256(path) == digest)
    )


def repeat_of(version: Version, store: Path, reason: str | None = None) -> Request:
    """Return a request to value a version again, on the inputs and settings that it stored.

    The result goes to the version's own store, or to ``store`` if it was copied out of that.
    """
    folder = version.path.resolve()
    is_in_place = folder.parts[-3:-1] == (version.name, version.date.isoformat())
    _check_inputs(version, f"{INPUTS}/setup.json")
    setup, run = Setup.stored_in(version.path), version.manifest["run"]
    return Request(
        Path(setup.file),
        setup.settings,
        setup.date,
        portfolio=None,
        store=folder.parents[2] if is_in_place else store.absolute(),
        stages=tuple(run["stages"]),
        selection=Selection(tuple(run.get("funds", ())), tuple(run.get("products", ()))),
        stress=run.get("stress"),
        changes=tuple(run.get("changes", {}).items()),
        reason=reason,
        repeats=folder,
    )


def run_record(request: Request, inputs: Output, results: Sequence[Output]) -> dict[str, Any]:
    """Compose the manifest's ``run``: what was asked for, and any earlier identical version.

    Two runs are identical if their code, inputs, request and every result table are the same.
    """
    digest = fingerprint(
        CODE,
        Setup.stored_in(inputs.folder),
        inputs.hashes[f"{INPUTS}/portfolio.parquet"],
        (request.stages, request.selection, request.stress),
        [[item for item in out.hashes.items() if item[0].startswith("tables/")] for out in results],
    )
    rules = rules_for_manifest(Setup.stored_in(inputs.folder))
    earlier = Store(request.store).versions(request.settings.name, request.date)
    return {
        "stages": list(request.stages),
        "official": request.is_official,
        "funds": list(request.selection.funds),
        "products": list(request.selection.products),
        "stress": request.stress,
        "changes": dict(request.changes),
        "reason": request.reason,
        "repeats": Version(request.repeats).number if request.repeats else None,
        **({"rules": rules} if rules else {}),
        "fingerprint": digest,
        "identical_to": next(
            (v.number for v in earlier if run_of(v).get("fingerprint") == digest), None
        ),
    }


def run_of(version: Version) -> dict[str, Any]:
    """Return the ``run`` record of a version's manifest, or an empty one if it is unreadable.

    A damaged or newer version must not stop the next run.
    """
    try:
        return dict(version.manifest["run"])
    except (InputError, OSError, ValueError, KeyError):
        return {}


def differing_tables(first: Version, second: Version) -> list[str]:
    """Name the tables that are not exactly equal in two versions.

    Warnings are left out, as they also depend on what else is in the store.
    """
    shared = set(first.tables) & set(second.tables)
    return sorted(
        name
        for name in {*first.tables, *second.tables} - {WARNINGS.name}
        if name not in shared or not first.table(name).equals(second.table(name))
    )
