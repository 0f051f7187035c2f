"""The movement since an earlier version, fanned out by the batches of both dates."""

from collections.abc import Iterable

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
from ultimo.tasks.runtime.task_io import Batch, Output


def earlier_of(book: Book) -> Output | None:
    """Find the stored inputs of the opening version; a rerun uses the one its original did."""
    if book.request.repeats:
        return version_used_by(book.request.repeats)
    return earlier_version(book.request.store, book.setup.settings, book.setup.date)


def needs(book: Book) -> list[Need]:
    """Ask for the reserves, which are the closing values of the movement."""
    return [book.need("reserves")]


def check(book: Book) -> None:
    """Refuse records of the period's events that do not fit the two portfolios."""
    if earlier := earlier_of(book):
        check_records(book.setup, earlier, book.batches)


def run(book: Book, executor: Executor) -> list[Output]:
    """Explain the change in value since the earlier version, or note that there is none.

    The earlier book is valued again and its policies are matched with today's. Its batches are
    rolled forward, today's are revalued, and the two sets of amounts are added up by source.
    """
    if (earlier := earlier_of(book)) is None:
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
    outputs = [pairs, *parts, gathered.result()]
    if setup.settings.treaties or book.setup.settings.treaties:
        sides = zip(batches, results(opening), strict=True), zip(book.batches, valued, strict=True)
        outputs.append(_net_movement(executor, matched, earlier, outputs[-1], *sides))
    return outputs


def _net_movement(
    executor: Executor,
    matched: Matched,
    earlier: Output,
    gross: Output,
    opening: Iterable[tuple[Batch, Output]],
    closing: Iterable[tuple[Batch, Output]],
) -> Output:
    """Do the same for what the treaties take of both dates' batches, each given with its values."""
    from ultimo.tasks.movement.ceded import revalue_ceded, roll_ceded, treaties_of
    from ultimo.tasks.movement.net_results import gather_net_movement

    pending = [
        executor.submit(f"roll ceded {b.name}", roll_ceded, matched, b, number, values, earlier)
        for number, (b, values) in enumerate(opening)
        if treaties_of(b.cohort.product, matched.earlier)
    ]
    pending += [
        executor.submit(f"revalue ceded {b.name}", revalue_ceded, matched, b, number, values)
        for number, (b, values) in enumerate(closing)
        if treaties_of(b.cohort.product, matched.earlier, matched.later)
    ]
    parts = results(pending)
    return executor.submit("net movement", gather_net_movement, matched, gross, parts).result()
