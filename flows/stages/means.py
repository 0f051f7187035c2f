"""Portfolio-wide means and cash flows, gathered by cohort from the reserves' solution."""

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.flows.stages import reserves
from ultimo.tasks.reserves import gather_means
from ultimo.tasks.runtime.task_io import Output


def run(book: Book, executor: Executor) -> list[Output]:
    outputs = book.done.get("reserves") or reserves.run(book, executor)
    valued = dict(zip(book.batches, outputs, strict=True))
    return results(
        executor.submit(f"means {cohort.name}", gather_means, cohort, [valued[b] for b in batches])
        for cohort, batches in book.by_cohort.items()
    )
