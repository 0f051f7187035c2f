"""The functions that ``ultimo`` exports. Each imports what it needs when it is called."""

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ultimo.data.store.reading import Store
from ultimo.data.store.version import Version
from ultimo.flows.options import read_options
from ultimo.schemas.faults import InputError, fault

if TYPE_CHECKING:
    from ultimo.engine.bonus.estimates import BonusValue
    from ultimo.engine.bonus.rules import DividendRule, Strategy

__all__ = ["InputError", "open_store", "run", "value_fund"]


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
    request, resources = read_options(**locals())
    from ultimo.flows.launch import launch

    return Version(launch(request, direct=direct, resources=resources))


def open_store(path: str | Path = "store") -> Store:
    """Open a folder of published versions."""
    if not Path(path).is_dir():
        raise InputError(fault(path, "is not a store; 'ultimo run' makes one"))
    return Store(Path(path))


def value_fund(
    file: str | Path,
    date: str | datetime.date,
    fund: str | None = None,
    *,
    portfolio: str | Path | None = None,
    dividends: "DividendRule | None" = None,
    investment: "Strategy | None" = None,
) -> "BonusValue":
    """Value a fund's bonus with a dividend rule or investment strategy written in Python.

    ``dividends`` and ``investment``, where given, replace the file's. Nothing is published.
    ``fund`` may be left out if only one has with-profit policies. The result's cohorts are in the
    order of their names, and one that is cut into batches appears once for each.
    """
    from ultimo.flows.executor import open_executor
    from ultimo.flows.plan import prepare
    from ultimo.tasks.bonus.on_request import value_with
    from ultimo.tasks.runtime.request import Request

    with open_executor() as executor:
        book = prepare(Request.of(file, date, portfolio, stages=["bonus"]), executor)
        return value_with(book.setup, book.batches, fund, dividends, investment)
