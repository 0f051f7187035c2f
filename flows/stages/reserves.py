"""Technical reserves and market values, fanned out by batch."""

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.tasks.reserves import value_batch
from ultimo.tasks.work import Output


def run(book: Book, executor: Executor) -> list[Output]:
    with_means = "means" in book.request.stages
    return results(
        executor.submit(f"reserves {batch.name}", value_batch, book.setup, batch, with_means)
        for batch in book.batches
    )
