"""The book revalued under each named stress, against the book without any."""

from dataclasses import replace

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.flows.stages import bonus
from ultimo.tasks.reserves import value_batch
from ultimo.tasks.runtime.task_io import Output
from ultimo.tasks.stresses.checks import require_stresses
from ultimo.tasks.stresses.results import Revalued, compare_values, is_touched


def _under(book: Book, stress: str | None) -> Book:
    """Stresses do not pile up: each starts from the file's own bases, also in a stressed run."""
    if stress == book.setup.stress:
        return book
    return replace(book, setup=replace(book.setup, stress=stress), done={})


def _with_bonus(book: Book) -> list[str]:
    """A run of some products lacks the funds' balance sheets, and so leaves bonus out."""
    if "bonus" in book.request.selection.ruled_out:
        return []
    return [name for name, stress in book.setup.settings.stresses.items() if stress.bonus]


def check(book: Book) -> None:
    require_stresses(book.setup)
    for name in _with_bonus(book):
        bonus.check(_under(book, name))


def run(book: Book, executor: Executor) -> list[Output]:
    book, names = _under(book, None), book.setup.settings.stresses
    base = book.done.get("reserves") or results(
        executor.submit(f"reserves {batch.name}", value_batch, book.setup, batch, False)
        for batch in book.batches
    )
    pending = {
        (name, b): executor.submit(f"stress {name} {b.name}", value_batch, setup, b, False)
        for name, setup in ((name, _under(book, name).setup) for name in names)
        for b in book.batches
        if is_touched(setup, b.cohort)
    }
    stressed = {key: task.result() for key, task in pending.items()}
    projected = {}
    if with_bonus := _with_bonus(book):
        plain = book.done.get("bonus") or bonus.run(book, executor)
        projected = {name: [plain, bonus.run(_under(book, name), executor)] for name in with_bonus}

    def revalued(name: str) -> list[Revalued]:
        pairs = zip(book.batches, base, strict=True)
        return [Revalued(b.cohort, own, stressed.get((name, b), own)) for b, own in pairs]

    return results(
        executor.submit(f"compare {n}", compare_values, n, revalued(n), projected.get(n, []))
        for n in names
    )
