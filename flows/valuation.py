"""The valuation as a Prefect flow."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.task_runners import ThreadPoolTaskRunner

from ultimo.flows.executor import Executor, Pending, Progress, workers
from ultimo.flows.plan import execute, work_folder
from ultimo.tasks.request import Request

_R = TypeVar("_R")


class PrefectExecutor(Executor):
    """Runs each task as a Prefect task run, named for what it works on."""

    def call(self, name: str, function: Callable[[], _R]) -> Pending[_R]:
        kind = name.split()[0]
        return task(name=kind, task_run_name=name, cache_policy=NO_CACHE)(function).submit()


def run_flow(request: Request, progress: Progress | None) -> Path:
    @flow(
        name="valuation",
        flow_run_name=f"{request.settings.name} {request.date}",
        task_runner=ThreadPoolTaskRunner(max_workers=workers()),
    )
    def valuation() -> Path:
        with work_folder() as work:
            return execute(request, PrefectExecutor(work, progress))

    return valuation()
