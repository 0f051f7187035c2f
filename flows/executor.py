"""Running tasks. The plan submits them here, and does not know whether Prefect is behind it."""

import os
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Concatenate, ParamSpec, Protocol, TypeVar

from ultimo.tasks.work import Output

_P = ParamSpec("_P")
_R = TypeVar("_R")
_R_co = TypeVar("_R_co", covariant=True)

Progress = Callable[[str, int, int], None]
"""Told the current step's name, and how many of its tasks are done and submitted."""


class Pending(Protocol[_R_co]):
    def result(self) -> _R_co: ...


def workers() -> int:
    """Threads to value with: the cores that this process may use, or ``ULTIMO_WORKERS``."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(os.environ.get("ULTIMO_WORKERS") or cores or 1)


def results(pending: Iterable[Pending[_R]]) -> list[_R]:
    """Submit all, then wait for each in order. A failure is raised."""
    return [task.result() for task in list(pending)]


class Executor(ABC):
    """Gives each task a folder under ``work``, and counts the tasks for ``progress``."""

    def __init__(self, work: Path, progress: Progress | None = None) -> None:
        self._work, self._progress = work, progress
        self._step, self._done, self._submitted = "", 0, 0
        self._lock = threading.Lock()

    @abstractmethod
    def call(self, name: str, function: Callable[[], _R]) -> Pending[_R]:
        """Run a function as a task."""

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
        """Run ``task(folder, *args)``; ``name`` says what it works on."""

        def run() -> Output:
            key = uuid.uuid4().hex
            (self._work / key).mkdir()
            task(self._work / key, *args, **kwargs)
            self._count(1, 0)
            return Output(self._work / key, key)

        self._count(0, 1)
        return self.call(name, run)

    def _count(self, done: int, submitted: int) -> None:
        with self._lock:
            self._done += done
            self._submitted += submitted
            if self._progress:
                self._progress(self._step, self._done, self._submitted)


class DirectExecutor(Executor):
    """Runs tasks on a pool of threads, without Prefect."""

    def __init__(
        self, work: Path, pool: ThreadPoolExecutor, progress: Progress | None = None
    ) -> None:
        super().__init__(work, progress)
        self._pool = pool

    def call(self, name: str, function: Callable[[], _R]) -> Pending[_R]:
        return self._pool.submit(function)
