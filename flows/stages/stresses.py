"""The book revalued under each named stress, against the book without any."""

from ultimo.flows.book import Book, Need
from ultimo.flows.executor import Executor, results
from ultimo.tasks.reserves import value_batch
from ultimo.tasks.runtime.task_io import Output
from ultimo.tasks.stresses.by_date import shock_by_date
from ultimo.tasks.stresses.checks import require_stresses
from ultimo.tasks.stresses.results import Revalued, compare_values, touches


def _with_bonus(book: Book) -> list[str]:
    """Name the stresses that project bonus; none if the run lacks whole funds."""
    if "bonus" in book.request.selection.ruled_out:
        return []
    return [name for name, stress in book.setup.settings.stresses.items() if stress.bonus]


def _guarantees(book: Book, name: str) -> list[Need]:
    """Ask for the guarantees without and with a stress, if the valuation file has that stage."""
    is_valued = "guarantees" in (*book.setup.settings.stages, *book.request.stages)
    return [Need("guarantees", stress) for stress in (None, name)] if is_valued else []


def needs(book: Book) -> list[Need]:
    """Ask for the unstressed reserves, and for bonus with and without each stress that wants it."""
    names = _with_bonus(book)
    bonus = [Need("bonus", stress) for stress in (*names, None)] if names else []
    guarantees = (own for name in book.setup.settings.stresses for own in _guarantees(book, name))
    return [Need("reserves", None), *bonus, *guarantees]


def check(book: Book) -> None:
    """Refuse a valuation file that has no stress, or one that cannot be applied."""
    require_stresses(book.setup, book.batches)


def run(book: Book, executor: Executor) -> list[Output]:
    """Revalue the batches that each stress changes, and return one comparison for each stress."""
    names, base = book.setup.settings.stresses, book.needed[Need("reserves", None)]
    pending = {
        (name, b): executor.submit(f"stress {name} {b.name}", value_batch, setup, b, False)
        for name, setup in ((name, book.under(name).setup) for name in names)
        for b in book.batches
        if touches(setup, b)
    }
    dated = {
        (name, b): executor.submit(
            f"by date {name} {b.name}", shock_by_date, book.under(name).setup, b
        )
        for name, b in pending
        if names[name].adverse_by == "date"
    }
    by_date = {key: task.result() for key, task in dated.items()}
    stressed = {key: task.result() for key, task in pending.items()}
    projected = {
        name: [book.needed[Need("bonus", stress)] for stress in (None, name)]
        for name in _with_bonus(book)
    }

    def revalued(name: str) -> list[Revalued]:
        pairs = zip(book.batches, base, strict=True)
        return [
            Revalued(b.cohort, own, stressed.get((name, b), own), by_date.get((name, b)))
            for b, own in pairs
        ]

    return results(
        executor.submit(
            f"compare {n}",
            compare_values,
            n,
            revalued(n),
            projected.get(n, []),
            [book.needed[own] for own in _guarantees(book, n)],
        )
        for n in names
    )
