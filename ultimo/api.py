"""The functions behind ``ultimo.run`` and ``ultimo.open_store``."""

import datetime
from collections.abc import Sequence
from pathlib import Path

from ultimo.data.store.reading import Store
from ultimo.data.store.version import Version
from ultimo.flows.server import start_early
from ultimo.schemas.faults import InputError, fault

__all__ = ["InputError", "open_store", "run"]


def run(
    file: str | Path,
    date: str | datetime.date,
    *,
    portfolio: str | Path | None = None,
    store: str | Path = "store",
    stages: str | Sequence[str] | None = None,
    direct: bool = False,
    funds: str | Sequence[str] | None = None,
    products: str | Sequence[str] | None = None,
    scenarios: int | None = None,
    seed: int | None = None,
    stress: str | None = None,
    reason: str | None = None,
    workers: int | None = None,
    dask: str | None = None,
    fresh: bool = False,
) -> Version:
    """Value the book of a valuation file at the end of ``date``, and publish a version.

    ``portfolio`` and ``stages`` replace the file's. ``direct`` runs the same tasks without Prefect.
    A run with fewer stages, some ``funds`` or ``products`` only, another number of ``scenarios``
    or ``seed``, or a ``stress``, is marked as not official; ``reason`` is kept in its manifest.
    Tasks run on ``workers`` threads, or on the cluster whose scheduler is at ``dask``. A ``fresh``
    run neither uses nor leaves checkpoints.

    Bad input raises ``InputError`` before anything is valued or stored.
    """
    start_early(direct=direct)
    from ultimo.flows.launch import launch
    from ultimo.flows.resources import Resources
    from ultimo.tasks.request import Request

    request = Request.of(
        file,
        date,
        portfolio,
        store,
        stages,
        funds=funds,
        products=products,
        scenarios=scenarios,
        seed=seed,
        stress=stress,
        reason=reason,
    )
    return Version(launch(request, direct=direct, resources=Resources(workers, dask, fresh)))


def open_store(path: str | Path = "store") -> Store:
    """Open a folder of published versions."""
    if not Path(path).is_dir():
        raise InputError(fault(path, "is not a store; 'ultimo run' makes one"))
    return Store(Path(path))
