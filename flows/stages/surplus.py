"""Surplus: fanned out by batch and block of paths, then gathered by cohort and for the book."""

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.tasks.runtime.task_io import Output
from ultimo.tasks.surplus.plan import BOOK, checked_plan, make_plan, plan_in
from ultimo.tasks.surplus.projecting import assets_of, follow_batch
from ultimo.tasks.surplus.results import report_surplus


def check(book: Book) -> None:
    """Refuse a book whose surplus cannot be projected with the settings in ``[surplus]``."""
    checked_plan(book.setup, book.batches)


def run(book: Book, executor: Executor) -> list[Output]:
    """Project each batch over each block of interest paths, then report on cohorts and book.

    Interest is common to all cohorts, so the book's distribution is computed from all the batches
    and not from the cohorts' results.
    """
    setup = book.setup
    plan = plan_in(executor.submit("plan surplus", make_plan, setup, book.batches).result())
    blocks = range(max(len(plan.blocks), 1))
    pending = {
        batch: [
            executor.submit(
                f"project {batch.name}" + (f", paths {block + 1}" if block else ""),
                follow_batch, setup, plan, batch, block,
            )
            for block in blocks
        ]
        for batch in book.batches
    }  # fmt: skip
    cohorts = {
        cohort.name: [results(pending[batch]) for batch in batches]
        for cohort, batches in book.by_cohort.items()
    }
    assets = assets_of(setup, plan, cohorts)
    everything = [outputs for projected in cohorts.values() for outputs in projected]
    # A book of one cohort is worked out once.
    subjects: dict[tuple[str, ...], list[list[Output]]] = {(*cohorts, BOOK): everything}
    if len(cohorts) > 1:
        subjects = {(name,): own for name, own in {**cohorts, BOOK: everything}.items()}
    reports = results(
        executor.submit(
            f"surplus {names[0]}", report_surplus, setup, plan, names, assets[names[-1]], projected
        )
        for names, projected in subjects.items()
    )
    return [*(outputs[0] for outputs in everything), *reports]
