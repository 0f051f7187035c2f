"""The flows that are deployed. Their docstrings are the descriptions in Prefect's forms."""

import datetime
import os
import threading

from prefect import Task, flow, get_client, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import TerminationSignal
from prefect.runtime import flow_run

from ultimo.flows import artifacts
from ultimo.flows.executor import open_executor
from ultimo.flows.resources import Resources
from ultimo.flows.valuation import run_name, value_in_flow
from ultimo.tasks.runtime.request import Request, Stage, check_store
from ultimo.tasks.schedule import Calendar, check_arrived

_SECONDS_TO_REPORT = 3
"""How long an interrupted run has to report its state to Prefect before its process is ended."""


@flow(name="quarter-end", persist_result=False)
def quarter_end(
    date: datetime.date | None = None, file: str = "valuation.toml", store: str = "store"
) -> str:
    """Value the whole book at a quarter end, and publish the official result.

    Args:
        date: The valuation date. Left out: the last quarter end at the run's scheduled time.
        file: The valuation file.
        store: The folder of results.
    """
    with artifacts.faults_shown():
        calendar = Calendar.of(file)
        request = Request.of(file, date or _scheduled_quarter(calendar), store=store)
        _rename(request)
        check_store(request.store, request.settings.name, request.date)  # before a long wait
        Task(
            lambda: check_arrived(request),
            name="wait",
            task_run_name="wait for inputs",
            retries=calendar.schedule.retries,
            retry_delay_seconds=60 * calendar.schedule.retry_minutes,
            cache_policy=NO_CACHE,
        )()
        # The file is read again, as it may have been corrected during the wait.
        return _value(Request.of(file, request.date, store=store))


@flow(name="rerun", persist_result=False)
def rerun(
    reason: str,
    date: datetime.date | None = None,
    stages: list[Stage] = [],  # noqa: B006 (the form shows a list more plainly than an option)
    funds: list[str] = [],  # noqa: B006
    products: list[str] = [],  # noqa: B006
    scenarios: int | None = None,
    seed: int | None = None,
    stress: str | None = None,
    file: str = "valuation.toml",
    store: str = "store",
) -> str:
    """Value the book again. With only a reason and a date, the result is official.

    With fewer stages, some funds or products only, other scenarios, another seed or a stress, it
    is published as a version that is marked as not official.

    Args:
        reason: Why this is run. It is kept with the version.
        date: The valuation date. Left out: the last quarter end.
        stages: The stages to run. Left out: the valuation file's.
        funds: Value only these funds. Left out: all.
        products: Value only these products. Left out: all.
        scenarios: The number of interest scenarios. Left out: the valuation file's.
        seed: The seed of the simulations. Left out: the valuation file's.
        stress: A stress of the valuation file to value the book under. Left out: none.
        file: The valuation file.
        store: The folder of results.
    """
    options = dict(locals())
    with artifacts.faults_shown():
        options["date"] = date or _scheduled_quarter(Calendar.of(file))
        request = Request.of(**options)
        _rename(request)
        return _value(request)


def _scheduled_quarter(calendar: Calendar) -> datetime.date:
    """Return the last quarter end at the time for which this flow run was scheduled."""
    return calendar.quarter_at(flow_run.scheduled_start_time)


def _rename(request: Request) -> None:
    """Name the current flow run after the valuation and its date."""
    with get_client(sync_client=True) as client:
        client.set_flow_run_name(flow_run.id, run_name(request))


def _value(request: Request) -> str:
    """Value and publish within the current flow run, and return the version's folder."""
    check_store(request.store, request.settings.name, request.date)
    try:
        with open_executor(Resources(dask=os.environ.get("ULTIMO_DASK"))) as executor:
            version = value_in_flow(request, executor)
    except (KeyboardInterrupt, TerminationSignal):
        # A process that Prefect started for this run would wait at exit for the tasks under way.
        if "PREFECT__FLOW_RUN_ID" in os.environ:
            deadline = threading.Timer(_SECONDS_TO_REPORT, os._exit, [1])
            deadline.daemon = True
            deadline.start()
        raise
    get_run_logger().info("Published %s", version)
    return str(version)
