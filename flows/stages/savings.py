"""Savings accounts and surplus of the with-profit cohorts, fanned out by batch."""

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.tasks.runtime.task_io import Batch, Output
from ultimo.tasks.savings.projecting import gather_savings, project_batch, warn_of_omissions
from ultimo.tasks.savings.sharing import MOST_ROUNDS, Sharing, report_sharing, try_rates
from ultimo.tasks.savings.strategy import check_savings, has_savings


def check(book: Book) -> None:
    """Refuse settings in ``[savings]`` that do not fit the book's cohorts."""
    check_savings(book.setup, book.batches)


def run(book: Book, executor: Executor) -> list[Output]:
    """Project the accounts of each batch that has them, then add them up by cohort."""
    setup = book.setup
    batches = [batch for batch in book.batches if has_savings(setup, batch)]
    declared, shared = {}, []
    for fund in dict.fromkeys(batch.cohort.fund for batch in batches):
        members = [batch for batch in batches if batch.cohort.fund == fund]
        if sharing := Sharing.first_round(setup, members):
            sharing, report = _share(book, executor, sharing, members)
            declared[fund] = sharing.declared
            shared.append(report)
    outputs = results(
        executor.submit(f"savings {b.name}", project_batch, setup, b, declared.get(b.cohort.fund))
        for b in batches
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
    return [*outputs, *shared, *results([*gathered, omissions])]


def _share(
    book: Book, executor: Executor, sharing: Sharing, batches: list[Batch]
) -> tuple[Sharing, Output]:
    """Project a fund's batches until its dividends follow its shared surplus, and report those."""
    for number in range(1, MOST_ROUNDS + 1):
        tried = results(
            executor.submit(f"round {number} {b.name}", try_rates, book.setup, b, sharing.declared)
            for b in batches
        )
        if number == MOST_ROUNDS or not (better := sharing.next_round(tried)):
            break
        sharing = better
    is_whole = "bonus" not in book.request.selection.ruled_out
    report = executor.submit(
        f"shared surplus {sharing.fund}", report_sharing, sharing, tried, is_whole
    )
    return sharing, report.result()
