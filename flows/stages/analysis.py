"""Policy values in full and the modelled surplus: by batch, and then gathered by cohort."""

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.tasks.analysis.bases import settings_of
from ultimo.tasks.analysis.checks import require_analysis
from ultimo.tasks.analysis.histories import follow_lives
from ultimo.tasks.analysis.paths import follow_paths, warn_of_absent_paths
from ultimo.tasks.analysis.values import analyse_batch, gather_surplus
from ultimo.tasks.runtime.task_io import Output


def check(book: Book) -> None:
    """Refuse a book that the settings in ``[analysis]`` cannot be applied to."""
    require_analysis(book.setup, book.batches)


def run(book: Book, executor: Executor) -> list[Output]:
    """Analyse each batch and any life histories and paths, then sum the surplus by cohort."""
    setup = book.setup
    valued = {
        batch: executor.submit(f"analysis {batch.name}", analyse_batch, setup, batch)
        for batch in book.batches
    }
    lives = [
        executor.submit(f"histories {batch.name}", follow_lives, setup, batch)
        for batch in book.batches
        if settings_of(setup).histories
    ]
    paths = results(
        executor.submit(f"paths {batch.name}", follow_paths, setup, batch)
        for batch in book.batches
        if settings_of(setup).paths_for
    )
    if paths:
        paths.append(executor.submit("check paths", warn_of_absent_paths, setup, paths[:]).result())
    gathered = [
        executor.submit(
            f"modelled surplus {cohort.name}",
            gather_surplus,
            cohort,
            results(valued[b] for b in batches),
        )
        for cohort, batches in book.by_cohort.items()
    ]
    return [*results([*valued.values(), *gathered, *lives]), *paths]
