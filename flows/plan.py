"""The order of a valuation: ingest and validate, cut into cohorts, the stages, publish."""

import importlib
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from ultimo.flows.book import Book, open_book
from ultimo.flows.executor import Executor
from ultimo.tasks.inputs.quarter_comparison import changes_since_last_quarter
from ultimo.tasks.inputs.unread_settings import unread_settings
from ultimo.tasks.runtime.request import Request
from ultimo.tasks.runtime.task_io import write_warnings
from ultimo.tasks.stresses.checks import check_stresses
from ultimo.tasks.stresses.reach import stress_warnings
from ultimo.tasks.versions.provenance import restore, run_record, take_in
from ultimo.tasks.versions.publish import Publication, publish


def _stage(name: str) -> ModuleType:
    return importlib.import_module(f"ultimo.flows.stages.{name}")


def prepare(request: Request, executor: Executor) -> Book:
    """Everything that can refuse the input; nothing is valued before this has passed."""
    executor.begin("ingest and validate")
    if request.repeats:
        inputs = executor.submit("restore inputs", restore, request.repeats)
    else:
        arguments = (request.settings, request.file, request.date, request.portfolio)
        inputs = executor.submit("ingest and validate", take_in, *arguments)
    stored = inputs.result()
    executor.begin("cohorts and premiums")
    book = open_book(request, stored, executor)
    if request.stress:
        book = replace(book, setup=replace(book.setup, stress=request.stress))
        check_stresses(book.setup)
    for name in request.stages:
        if check := getattr(_stage(name), "check", None):
            check(book)
    return book


def run_warnings(book: Book) -> list[tuple[str, str]]:
    """The warnings that depend on the store or on the stages that run, not on the inputs alone."""
    request, setup = book.request, book.setup
    return [
        *changes_since_last_quarter(request.store, setup, book.inputs.folder),
        *unread_settings(setup.settings, request.stages),
        *stress_warnings(setup, book.batches, request.stages, request.selection),
    ]


def complete(book: Book, executor: Executor) -> Path:
    """Run the stages, and return the folder of the version that they make."""
    request = book.request
    for name in request.stages:
        executor.begin(name)
        book.done[name] = _stage(name).run(book, executor)
    executor.begin("publish")
    outputs = [output for stage in book.done.values() for output in stage]
    tasks = {"tasks": len(executor.reused), "tasks_reused": sum(executor.reused.values())}
    run = {**run_record(request, book.inputs, outputs), **tasks}
    if warnings := run_warnings(book):
        outputs.append(executor.submit("warn of the run", write_warnings, warnings).result())
    parts = Publication(
        request.store, book.setup, book.inputs, book.cohorts, book.batches, outputs, run
    )
    # In this thread, so that Ctrl-C removes what has been staged.
    return executor.dispatcher.call("publish", lambda: publish(parts))
