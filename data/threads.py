"""Overlapping the steps within one task that run outside Python's global lock."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, islice
from typing import TypeVar

_T = TypeVar("_T")
_R = TypeVar("_R")

_MOST = 4
"""Each thread holds a piece of the portfolio, and more would mostly wait for the global lock."""

_threads: ContextVar[int] = ContextVar("threads", default=2)


def allow_threads(workers: int) -> None:
    """Let the work of this thread spread over as many as the run has ``workers``, up to four."""
    _threads.set(min(workers, _MOST))


@contextmanager
def threads_allowed(workers: int) -> Iterator[None]:
    """Apply ``allow_threads`` until the block ends."""
    before = _threads.get()
    allow_threads(workers)
    try:
        yield
    finally:
        allow_threads(before)


def in_turn(work: Callable[[_T], _R], items: Iterable[_T]) -> Iterator[_R]:
    """Yield the result of ``work`` for each item in order, while threads work on the next few.

    Only so many items and results are held as there are threads, which bounds the memory.
    """
    threads, rest = _threads.get(), iter(items)
    first = deque(islice(rest, 2 if threads > 1 else 0))
    is_worth_threads = len(first) > 1
    every = chain((first.popleft() for _ in range(len(first))), rest)
    if not is_worth_threads:
        yield from map(work, every)
        return
    with ThreadPoolExecutor(threads, initializer=allow_threads, initargs=(1,)) as pool:
        pending: deque[Future[_R]] = deque()
        for item in every:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def side_by_side(work: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    """Apply ``work`` to the items on a few threads, and return the results in the items' order."""
    return list(in_turn(work, items))


def beside() -> ThreadPoolExecutor:
    """Return a pool for steps to run beside the caller's. With one worker, it runs them at once."""
    return ThreadPoolExecutor(_threads.get()) if _threads.get() > 1 else _AtOnce(1)


class _AtOnce(ThreadPoolExecutor):
    """A pool that does each piece of work in the thread that submits it."""

    def submit(self, work: Callable[..., _R], /, *args: object, **kwargs: object) -> Future[_R]:
        """Do the work now, and return a future that is done."""
        done: Future[_R] = Future()
        done.set_result(work(*args, **kwargs))
        return done
