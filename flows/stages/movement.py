"""The movement since an earlier version, fanned out by the batches of both dates."""

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, results
from ultimo.flows.stages import reserves
from ultimo.tasks.inputs.cohorts import batches_in, cut_cohorts
from ultimo.tasks.movement.closing import revalue
from ultimo.tasks.movement.earlier import earlier_version, note_first_valuation, version_used_by
from ultimo.tasks.movement.matching import Matched, Side, match_policies
from ultimo.tasks.movement.opening import roll_forward
from ultimo.tasks.movement.records import check_records
from ultimo.tasks.movement.results import gather_movement
from ultimo.tasks.runtime.task_io import Output, Setup


def _earlier(book: Book) -> Output | None:
    if book.request.repeats:
        return version_used_by(book.request.repeats)
    return earlier_version(book.request.store, book.setup.settings, book.setup.date)


def check(book: Book) -> None:
    if earlier := _earlier(book):
        check_records(book.setup, earlier, book.batches)


def run(book: Book, executor: Executor) -> list[Output]:
    if (earlier := _earlier(book)) is None:
        return [executor.submit("note no movement", note_first_valuation, book.setup.date).result()]
    valued = book.done.get("reserves") or reserves.run(book, executor)
    setup = Setup.stored_in(earlier.folder)
    cut = executor.submit("cut earlier cohorts", cut_cohorts, setup, earlier).result()
    before = Side(setup, earlier, batches_in(cut))
    after = Side(book.setup, book.inputs, batches_in(book.cohorts))
    pairs = executor.submit("match policies", match_policies, before, after).result()
    matched = Matched(setup, book.setup, pairs)
    pending = [
        executor.submit(f"roll {batch.name}", roll_forward, matched, batch, number)
        for number, batch in enumerate(before.batches)
    ]
    pending += [
        executor.submit(f"revalue {batch.name}", revalue, matched, batch, number, valued[number])
        for number, batch in enumerate(book.batches)
    ]
    parts = results(pending)
    gathered = executor.submit("gather movement", gather_movement, matched, earlier, parts)
    return [pairs, *parts, gathered.result()]
