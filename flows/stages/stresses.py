"""The book revalued under each named stress, against the book without any."""

from dataclasses import replace

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.tasks.reserves import value_batch
from ultimo.tasks.stress_checks import require_stresses
from ultimo.tasks.stress_results import Revalued, compare_values, is_touched
from ultimo.tasks.work import Output


def check(book: Book) -> None:
    require_stresses(book.setup)


def run(book: Book, executor: Executor) -> list[Output]:
    if book.setup.stress:  # stresses do not pile up: each starts from the file's own bases
        book = replace(book, setup=replace(book.setup, stress=None), done={})
    base = book.done.get("reserves") or results(
        executor.submit(f"reserves {batch.name}", value_batch, book.setup, batch, False)
        for batch in book.batches
    )
    setups = {name: replace(book.setup, stress=name) for name in book.setup.settings.stresses}
    pending = {
        (name, batch): executor.submit(
            f"stress {name} {batch.name}", value_batch, setup, batch, False
        )
        for name, setup in setups.items()
        for batch in book.batches
        if is_touched(setup, batch.cohort)
    }
    stressed = {key: task.result() for key, task in pending.items()}
    return results(
        executor.submit(
            f"compare {name}",
            compare_values,
            name,
            [
                Revalued(batch.cohort, plain, stressed.get((name, batch), plain))
                for batch, plain in zip(book.batches, base, strict=True)
            ],
        )
        for name in setups
    )
