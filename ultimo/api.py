"""The functions behind ``ultimo.run`` and ``ultimo.open_store``."""

import datetime
from collections.abc import Sequence
from pathlib import Path

from ultimo.data.store.reading import Store, Version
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
) -> Version:
    """Value the book of a valuation file at the end of ``date``, and publish a version.

    ``portfolio`` and ``stages`` replace the file's. ``direct`` runs the same tasks without Prefect.
    Bad input raises ``InputError`` before anything is valued or stored.
    """
    from ultimo.flows.launch import launch
    from ultimo.tasks.request import Request

    return Version(launch(Request.of(file, date, portfolio, store, stages), direct=direct))


def open_store(path: str | Path = "store") -> Store:
    """Open a folder of published versions."""
    if not Path(path).is_dir():
        raise InputError(fault(path, "is not a store; 'ultimo run' makes one"))
    return Store(Path(path))
