"""The valuation as a Prefect flow."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from prefect import Task, flow, get_client, settings
from prefect.cache_policies import NO_CACHE
from prefect.events.worker import EventsWorker
from prefect.states import Cancelled
from prefect.task_runners import ThreadPoolTaskRunner

from ultimo.flows import artifacts
from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, Pending, StoppedError
from ultimo.flows.plan import complete, prepare
from ultimo.tasks.runtime.request import Request

_R = TypeVar("_R")
_FLUSH_SECONDS = 10


def _do(name: str, work: Callable[[], Any]) -> Any:
    """Do a task's work. If the run was stopped, the task run is cancelled and not failed."""
    try:
        return work()
    except StoppedError as error:
        return Cancelled(message=str(error))


@functools.cache
def _task(verb: str) -> Task[[str, Callable[[], Any]], Any]:
    """Return the Prefect task under which all work with this verb is shown."""
    # Checkpoints are Ultimo's own, by content: Prefect's cache would miss a changed file or callee.
    return Task(_do, verb, task_run_name="{name}", cache_policy=NO_CACHE, persist_result=False)


class _TaskRuns:
    """Makes each piece of work a Prefect task run, named for what it works on."""

    def __init__(self, runner: ThreadPoolTaskRunner[Any]) -> None:
        self._runner = runner

    def submit(self, name: str, work: Callable[[], _R]) -> Pending[_R]:
        return self._runner.submit(_task(name.split()[0]), {"name": name, "work": work})

    def call(self, name: str, work: Callable[[], _R]) -> _R:
        result: _R = _task(name.split()[0])(name, work)
        return result


@contextmanager
def _as_task_runs(executor: Executor) -> Iterator[None]:
    """Make the executor submit its work as Prefect's task runs, and stop it afterwards."""
    with ThreadPoolTaskRunner[Any](max_workers=executor.capacity) as runner:
        executor.dispatcher = _TaskRuns(runner)
        try:
            yield
        finally:
            executor.stop()


def run_name(request: Request) -> str:
    """Name a flow run by its valuation and date, and mark it if it is not official."""
    kind = "" if request.is_official else " (not official)"
    return f"{request.settings.name} {request.date}{kind}"


def value_in_flow(request: Request, executor: Executor) -> Path:
    """Within a flow run: value and publish, and show the outcome as artifacts."""
    with _as_task_runs(executor):
        version = complete(prepare(request, executor), executor)
    artifacts.show_version(version)
    return version


def _run_as_flow(request: Request, body: Callable[[], Path]) -> Path:
    @flow(name="valuation", flow_run_name=run_name(request), persist_result=False)
    def valuation() -> Path:
        """Value a book from the command line or from Python."""
        return body()

    try:
        version = valuation()
    except Exception:
        _flush_events()
        raise
    _flush_events()
    return version


def _flush_events() -> None:
    """Send pending events now: their sender keeps its address, and the next run's may differ."""
    if inspect.iscoroutine(waiting := EventsWorker.drain_all(_FLUSH_SECONDS, at_exit=False)):
        waiting.close()  # in a notebook's event loop; the events are sent all the same


def check_server(url: str) -> None:
    """Raise ``ConnectionError``, with a remedy, unless the configured server answers."""
    with get_client(sync_client=True) as client:
        try:
            client.hello()
        except Exception as error:
            reason = str(error).partition("\n")[0]
            raise ConnectionError(
                f"cannot use the Prefect server at {url} ({reason}); "
                "check PREFECT_API_URL and PREFECT_API_AUTH_STRING, or unset them"
            ) from None


def run_on_configured_server(request: Request, executor: Executor, url: str) -> Path:
    """Run the whole valuation as a flow on the user's server, which also shows any faults."""

    def body() -> Path:
        with artifacts.faults_shown():
            return value_in_flow(request, executor)

    check_server(url)
    return _run_as_flow(request, body)


def run_on_private_server(book: Book, executor: Executor, url: str, password: str) -> Path:
    """Run the stages of a prepared book as a flow on the private server, and publish."""

    def body() -> Path:
        with _as_task_runs(executor):
            return complete(book, executor)

    with settings.temporary_settings(
        {"api.url": url, "api.auth_string": password, "logging.to_api.enabled": False}
    ):
        return _run_as_flow(book.request, body)
