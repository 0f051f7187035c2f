"""Portfolio-wide means and cash flows, gathered by cohort from the reserves' solution."""

from ultimo.flows.book import Book, Need
from ultimo.flows.executor import Executor, results
from ultimo.tasks.reserves import gather_means
from ultimo.tasks.runtime.task_io import Output


def needs(book: Book) -> list[Need]:
    """Ask for the reserves, whose tasks also compute each batch's means."""
    return [book.need("reserves")]


def run(book: Book, executor: Executor) -> list[Output]:
    """Add up the batches' expected cash flows and reserves, in one task for each cohort."""
    outputs = book.needed[book.need("reserves")]
    valued = dict(zip(book.batches, outputs, strict=True))
    return results(
        executor.submit(f"means {cohort.name}", gather_means, cohort, [valued[b] for b in batches])
        for cohort, batches in book.by_cohort.items()
    )
