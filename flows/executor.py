"""Running tasks. The plan submits them here, and knows neither Prefect nor where they run."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Concatenate, ParamSpec, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from ultimo.flows.resources import Pool, Resources, cluster_pool
from ultimo.tasks.runtime.cache import open_workspace
from ultimo.tasks.runtime.checkpoints import Finished, Job, Workspace
from ultimo.tasks.runtime.task_io import Output
from ultimo.tasks.runtime.threads import allow_threads, threads_allowed

_P = ParamSpec("_P")
_R = TypeVar("_R")
_R_co = TypeVar("_R_co", covariant=True)

Progress = Callable[[str, int, int], None]
"""Told the current step's name, and how many of its tasks are done and submitted."""


class StoppedError(RuntimeError):
    """The run ended before this task did."""


class Pending(Protocol[_R_co]):
    """A task that has been submitted: a future of Python's or of Prefect's."""

    def result(self) -> _R_co:
        """Wait for the task, and return its result or raise its error."""


def results(pending: Iterable[Pending[_R]]) -> list[_R]:
    """Submit all, then wait for each in order. A failure is raised."""
    return [task.result() for task in list(pending)]


class Dispatcher(Protocol):
    """Starts named work and tracks it to its end, on plain threads or as Prefect's task runs."""

    def submit(self, name: str, work: Callable[[], _R]) -> Pending[_R]:
        """Start the work in another thread, and return at once."""

    def call(self, name: str, work: Callable[[], _R]) -> _R:
        """Do the work in this thread, and return its result."""


class _Threads:
    """The dispatcher of a run without Prefect."""

    def __init__(self, pool: futures.Executor) -> None:
        self._pool = pool

    def submit(self, name: str, work: Callable[[], _R]) -> Pending[_R]:
        return self._pool.submit(work)

    def call(self, name: str, work: Callable[[], _R]) -> _R:
        return work()


class Executor:
    """Runs each task, or takes its checkpoint, and counts the tasks for ``progress``.

    The dispatcher's threads only wait for a pool's. So a stopped run unwinds at once, even though
    a compiled kernel cannot be interrupted, and a cluster's workers need no contact with Prefect.
    """

    def __init__(
        self,
        workspace: Workspace,
        dispatcher: Dispatcher,
        local: Pool,
        main: Pool,
        progress: Progress | None,
    ) -> None:
        """Run tasks in the ``main`` pool, but those that read users' files in the ``local`` one."""
        self.dispatcher, self.capacity = dispatcher, main.capacity
        self.scratch = workspace.scratch
        """A folder for temporary files, which is removed after the run."""
        self.reused: dict[str, bool] = {}
        """For each task so far, whether an earlier run's checkpoint stood in for it."""
        self._workspace, self._local, self._main, self._progress = workspace, local, main, progress
        self._step, self._done, self._submitted = "", 0, 0
        self._lock = threading.Lock()
        self._stopped: futures.Future[Finished] = futures.Future()

    def begin(self, step: str) -> None:
        """Start a step of the plan, once the tasks of the one before are done."""
        self._step, self._done, self._submitted = step, 0, 0
        self._count(0, 0)

    def submit(
        self,
        name: str,
        task: Callable[Concatenate[Path, _P], None],
        *args: _P.args,
        **kwargs: _P.kwargs,
    ) -> Pending[Output]:
        """Start ``task(folder, *args)``, unless a checkpoint has its output.

        The executor supplies the folder. ``name`` is a verb and what it works on, such as "price
        term-M"; Prefect's UI groups tasks by the first word.
        """
        job = Job(self._workspace, task, args, kwargs)
        self._count(0, 1)
        return self.dispatcher.submit(name, lambda: self._finish(job))

    def in_background(self, work: Callable[[], None]) -> None:
        """Start local work that nothing waits for."""
        self._local.threads.submit(work)

    def stop(self) -> None:
        """Give up on the tasks that have not finished."""
        with suppress(futures.InvalidStateError):
            self._stopped.set_exception(StoppedError("the run was stopped"))

    def _finish(self, job: Job) -> Output:
        """Hand a job to its pool, and wait until it ends or the run is stopped."""
        running = self._stopped
        if not running.done():
            running = (self._local if job.is_local else self._main).threads.submit(job)
        done, _ = futures.wait([running, self._stopped], return_when=futures.FIRST_COMPLETED)
        finished = done.pop().result()
        with self._lock:  # of two equal tasks, one may take the other's checkpoint and end first
            self.reused[job.key] = finished.reused and self.reused.get(job.key, True)
        self._count(1, 0)
        return finished.output

    def _count(self, done: int, submitted: int) -> None:
        with self._lock:
            self._done += done
            self._submitted += submitted
            if self._progress:
                self._progress(self._step, self._done, self._submitted)


@contextmanager
def open_executor(
    resources: Resources | None = None, progress: Progress | None = None
) -> Iterator[Executor]:
    """Open an executor on plain threads. After Ctrl-C it does not wait for running tasks."""
    resources = resources or Resources()
    with ExitStack() as stack:
        workspace = stack.enter_context(open_workspace(fresh=resources.fresh))
        # BLAS threads would compete with the tasks', and make long sums depend on the machine.
        stack.enter_context(threadpool_limits(1, "blas"))
        threads = resources.threads
        stack.enter_context(threads_allowed(threads))
        own = futures.ThreadPoolExecutor(threads, initializer=allow_threads, initargs=(threads,))
        local = Pool(own, threads)
        main = stack.enter_context(cluster_pool(resources.dask)) if resources.dask else local
        waiting = futures.ThreadPoolExecutor(main.capacity)
        executor = Executor(workspace, _Threads(waiting), local, main, progress)
        is_interrupted = False
        try:
            yield executor
        except BaseException as error:
            is_interrupted = not isinstance(error, Exception)
            raise
        finally:
            executor.stop()
            waiting.shutdown(cancel_futures=True)
            local.threads.shutdown(wait=not is_interrupted, cancel_futures=True)
