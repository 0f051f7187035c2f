"""The guarantees of accounts over the economic scenarios: by batch, and then added up."""

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.tasks.guarantees import (
    batches_with_accounts,
    check_guarantees,
    gather_guarantees,
    value_batch_guarantees,
)
from ultimo.tasks.runtime.task_io import Output


def check(book: Book) -> None:
    """Refuse scenarios that do not suit the accounts' investments."""
    check_guarantees(book.setup, book.batches)


def run(book: Book, executor: Executor) -> list[Output]:
    """Value each batch that has accounts, and return their outputs and then that of the totals."""
    batches = batches_with_accounts(book.setup, book.batches)
    valued = results(
        executor.submit(f"guarantees {batch.name}", value_batch_guarantees, book.setup, batch)
        for batch in batches
    )
    cohorts: dict[str, list[Output]] = {}
    for batch, output in zip(batches, valued, strict=True):
        cohorts.setdefault(batch.cohort.name, []).append(output)
    return [*valued, executor.submit("gather guarantees", gather_guarantees, cohorts).result()]
