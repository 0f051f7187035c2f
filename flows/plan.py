"""The order of a valuation: ingest and validate, cut into cohorts, run the stages, publish.

The same plan runs with and without Prefect; only the executor differs.
"""

import importlib
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from ultimo.flows.book import Book, Need, open_book
from ultimo.flows.executor import Executor
from ultimo.tasks.accounts.reach import account_warnings
from ultimo.tasks.inputs.onsets import stage_warnings
from ultimo.tasks.inputs.quarter_comparison import changes_since_last_quarter
from ultimo.tasks.inputs.unread_settings import unread_settings
from ultimo.tasks.reinsurance.reach import gross_stage_warnings
from ultimo.tasks.runtime.request import Request
from ultimo.tasks.runtime.task_io import Output, write_warnings
from ultimo.tasks.stresses.checks import check_stresses
from ultimo.tasks.stresses.reach import stress_warnings
from ultimo.tasks.versions.provenance import restore, run_record, take_in
from ultimo.tasks.versions.publish import Publication, publish


def _stage(name: str) -> ModuleType:
    return importlib.import_module(f"ultimo.flows.stages.{name}")


def _book_for(need: Need, book: Book) -> Book:
    """Return the book that a needed stage works on. Under another stress, it runs on its own."""
    if need.stress == book.setup.stress:
        return book
    return replace(book.under(need.stress), request=replace(book.request, stages=(need.stage,)))


def _needs(need: Need, book: Book) -> list[Need]:
    """Return what a stage declares that it needs of other stages."""
    declare = getattr(_stage(need.stage), "needs", None)
    return declare(_book_for(need, book)) if declare else []


def _check_stages(book: Book) -> None:
    """Check the input of each stage that was asked for, and of each stage that those need."""
    checked = set()

    def check(need: Need) -> None:
        if need not in checked:
            checked.add(need)
            if own_check := getattr(_stage(need.stage), "check", None):
                own_check(_book_for(need, book))
            for other in _needs(need, book):
                check(other)

    for name in book.request.stages:
        check(book.need(name))


def run_stages(book: Book, executor: Executor) -> list[Output]:
    """Run the stages that were asked for, each after those it needs, and return their outputs.

    No stage runs twice under the same stress, however many others need it.
    """
    done: dict[Need, list[Output]] = {}

    def outputs_of(need: Need) -> list[Output]:
        if need not in done:
            needed = {other: outputs_of(other) for other in _needs(need, book)}
            own_book = replace(_book_for(need, book), needed=needed)
            done[need] = _stage(need.stage).run(own_book, executor)
        return done[need]

    outputs = []
    for name in book.request.stages:
        executor.begin(name)
        outputs += outputs_of(book.need(name))
    return outputs


def prepare(request: Request, executor: Executor) -> Book:
    """Ingest, validate and price the book, and check each stage's input.

    Bad input raises ``InputError`` here, before any stage runs.
    """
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
        book = book.under(request.stress)
        check_stresses(book.setup, book.batches)
    _check_stages(book)
    return book


def run_warnings(book: Book) -> list[tuple[str, str]]:
    """Return the warnings that depend on the store or on the stages, as (subject, message)."""
    request, setup = book.request, book.setup
    return [
        *changes_since_last_quarter(request.store, setup, book.inputs.folder),
        *unread_settings(setup.settings, request.stages),
        *account_warnings(setup, book.batches, request.stages),
        *stage_warnings(setup, book.batches, request.stages),
        *gross_stage_warnings(setup, book.batches, request.stages),
        *stress_warnings(setup, book.batches, request.stages, request.selection),
    ]


def complete(book: Book, executor: Executor) -> Path:
    """Run the stages, publish their outputs, and return the new version's folder."""
    request = book.request
    outputs = run_stages(book, executor)
    executor.begin("publish")
    tasks = {"tasks": len(executor.reused), "tasks_reused": sum(executor.reused.values())}
    run = {**run_record(request, book.inputs, outputs), **tasks}
    if warnings := run_warnings(book):
        outputs.append(executor.submit("warn of the run", write_warnings, warnings).result())
    stored = (book.inputs, book.cohorts, book.batches, outputs)
    parts = Publication(request.store, book.setup, *stored, run, executor.scratch)
    # In this thread, so that Ctrl-C removes what has been staged.
    return executor.dispatcher.call("publish", lambda: publish(parts))
