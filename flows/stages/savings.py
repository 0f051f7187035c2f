"""Savings accounts and surplus of the with-profit cohorts, fanned out by batch."""

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.tasks.runtime.task_io import Output
from ultimo.tasks.savings.projecting import gather_savings, project_batch, warn_of_omissions
from ultimo.tasks.savings.strategy import check_savings, has_savings


def check(book: Book) -> None:
    """Refuse settings in ``[savings]`` that do not fit the book's cohorts."""
    check_savings(book.setup, book.batches)


def run(book: Book, executor: Executor) -> list[Output]:
    """Project the accounts of each batch that has them, then add them up by cohort."""
    setup = book.setup
    batches = [batch for batch in book.batches if has_savings(setup, batch)]
    outputs = results(
        executor.submit(f"savings {b.name}", project_batch, setup, b) for b in batches
    )
    projected = dict(zip(batches, outputs, strict=True))
    saving = {cohort: [b for b in own if b in projected] for cohort, own in book.by_cohort.items()}
    gathered = [
        executor.submit(
            f"gather savings {cohort.name}",
            gather_savings,
            setup,
            own,
            [projected[b] for b in own],
        )
        for cohort, own in saving.items()
        if own
    ]
    omissions = executor.submit("check savings", warn_of_omissions, setup, outputs)
    return [*outputs, *results([*gathered, omissions])]
