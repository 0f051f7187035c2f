"""Technical reserves and market values, fanned out by batch."""

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.tasks.reserves import value_batch
from ultimo.tasks.runtime.task_io import Output


def run(book: Book, executor: Executor) -> list[Output]:
    """Value each batch, and return the outputs in the order of ``book.batches``."""
    setup, with_means = book.setup.deterministic, "means" in book.request.stages
    pending = {
        batch: executor.submit(f"reserves {batch.name}", value_batch, setup, batch, with_means)
        for batch in book.longest_first
    }
    return results(pending[batch] for batch in book.batches)
