"""The movement since an earlier version, fanned out by the batches of both dates."""

from ultimo.flows.book import Book, Need, priced_batches
from ultimo.flows.executor import Executor, results
from ultimo.tasks.movement.closing import revalue
from ultimo.tasks.movement.comparison import Side
from ultimo.tasks.movement.earlier import (
    earlier_setup,
    earlier_version,
    note_first_valuation,
    version_used_by,
)
from ultimo.tasks.movement.matching import Matched, match_policies
from ultimo.tasks.movement.opening import roll_forward
from ultimo.tasks.movement.records import check_records
from ultimo.tasks.movement.results import gather_movement
from ultimo.tasks.reserves import value_batch
from ultimo.tasks.runtime.task_io import Output


def _earlier(book: Book) -> Output | None:
    """Find the stored inputs of the opening version; a rerun uses the one its original did."""
    if book.request.repeats:
        return version_used_by(book.request.repeats)
    return earlier_version(book.request.store, book.setup.settings, book.setup.date)


def needs(book: Book) -> list[Need]:
    """Ask for the reserves, which are the closing values of the movement."""
    return [book.need("reserves")]


def check(book: Book) -> None:
    """Refuse records of the period's events that do not fit the two portfolios."""
    if earlier := _earlier(book):
        check_records(book.setup, earlier, book.batches)


def run(book: Book, executor: Executor) -> list[Output]:
    """Explain the change in value since the earlier version, or note that there is none.

    The earlier book is valued again and its policies are matched with today's. Its batches are
    rolled forward, today's are revalued, and the two sets of amounts are added up by source.
    """
    if (earlier := _earlier(book)) is None:
        return [executor.submit("note no movement", note_first_valuation, book.setup.date).result()]
    valued = book.needed[book.need("reserves")]
    setup = earlier_setup(earlier, book.setup)
    _, batches = priced_batches(setup, earlier, book.request.selection, executor, "earlier ")
    opening = [
        executor.submit(f"earlier reserves {b.name}", value_batch, setup.deterministic, b, False)
        for b in batches
    ]
    before, after = Side(setup, earlier, batches), Side(book.setup, book.inputs, book.batches)
    pairs = executor.submit("match policies", match_policies, before, after).result()
    matched = Matched(setup, book.setup, pairs)
    pending = [
        executor.submit(f"roll {batch.name}", roll_forward, matched, batch, number, values)
        for number, (batch, values) in enumerate(zip(batches, results(opening), strict=True))
    ]
    pending += [
        executor.submit(f"revalue {batch.name}", revalue, matched, batch, number, valued[number])
        for number, batch in enumerate(book.batches)
    ]
    parts = results(pending)
    gathered = executor.submit("gather movement", gather_movement, matched, earlier, parts)
    return [pairs, *parts, gathered.result()]
