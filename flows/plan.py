"""The order of a valuation: ingest and validate, cut into cohorts, the stages, publish."""

import importlib
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from ultimo.flows.book import Book, open_book
from ultimo.flows.executor import DirectExecutor, Executor, Progress, workers
from ultimo.tasks.ingest import ingest
from ultimo.tasks.publishing import Publication, publish
from ultimo.tasks.request import Request


def _stage(name: str) -> ModuleType:
    return importlib.import_module(f"ultimo.flows.stages.{name}")


def prepare(request: Request, executor: Executor) -> Book:
    """Everything that can refuse the input; nothing is valued before this has passed."""
    executor.begin("ingest and validate")
    arguments = (request.settings, request.file, request.date, request.portfolio)
    inputs = executor.submit("ingest and validate", ingest, *arguments).result()
    executor.begin("cohorts and premiums")
    book = open_book(request, inputs, executor)
    for name in request.stages:
        if check := getattr(_stage(name), "check", None):
            check(book)
    return book


def execute(request: Request, executor: Executor) -> Path:
    """Run the valuation and return its version's folder."""
    book = prepare(request, executor)
    for name in request.stages:
        executor.begin(name)
        book.done[name] = _stage(name).run(book, executor)
    executor.begin("publish")
    outputs = [output for stage in book.done.values() for output in stage]
    run = {"stages": list(request.stages)}
    parts = Publication(
        request.store, book.setup, book.inputs, book.cohorts, book.batches, outputs, run
    )
    return executor.call("publish", lambda: publish(parts)).result()


@contextmanager
def work_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="ultimo-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)


@contextmanager
def direct_executor(progress: Progress | None = None) -> Iterator[Executor]:
    with work_folder() as work:
        pool = ThreadPoolExecutor(workers())
        try:
            yield DirectExecutor(work, pool, progress)
        finally:
            pool.shutdown(cancel_futures=True)
