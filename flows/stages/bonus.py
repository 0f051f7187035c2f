"""The market value of bonus.

Dividends depend on a whole fund's balance sheet. So the inputs that no scenario changes are
computed by batch, and each fund is then projected as a whole, a block of scenarios to a task.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, Pending, results
from ultimo.tasks.bonus import opening, single_scenarios
from ultimo.tasks.bonus.movement import expected_of, write_movement
from ultimo.tasks.bonus.plan import FundPlan, plan_fund, with_profit_funds
from ultimo.tasks.bonus.projecting import Gathered, Ledgers, gather_ledger, parts_of, project_block
from ultimo.tasks.bonus.results import note_no_funds, sum_up
from ultimo.tasks.bonus.scenarios import scenario_settings
from ultimo.tasks.movement.earlier import earlier_version, version_used_by, years_between
from ultimo.tasks.runtime.task_io import Batch, Output, Setup
from ultimo.tasks.stresses.results import touches

_Waiting = list[list[Pending[Output]]]


def _plans(book: Book) -> list[FundPlan]:
    """Plan the projection of each fund that has with-profit policies."""
    funds = with_profit_funds(book.setup, book.batches)
    return [plan_fund(book.setup, name, batches) for name, batches in funds.items()]


def check(book: Book) -> None:
    """Refuse a fund whose projection cannot be planned."""
    _plans(book)


def run(book: Book, executor: Executor) -> list[Output]:
    """Project each fund through its scenarios, and return the outputs of all the funds."""
    if not (plans := _plans(book)):
        return [executor.submit("bonus: no funds", note_no_funds).result()]
    waiting = [(plan, _gather(book, executor, plan, book.setup)) for plan in plans]
    opened = [_open(book, executor, plan, _done(ledgers)) for plan, ledgers in waiting]
    projections = [_project(book, executor, fund) for fund, _ in opened]
    outputs = []
    for (fund, assets), finish in zip(opened, projections, strict=True):
        outputs += [assets, values := finish()]
        outputs += _by_state(book, executor, fund)
        outputs += _movement(book, executor, fund, values)
    return outputs


def _gather(book: Book, executor: Executor, plan: FundPlan, setup: Setup) -> _Waiting:
    """Submit the ledgers of each cohort. A batch that no stress changes shares the plain one."""

    def submit(batch: Batch) -> Iterator[Pending[Output]]:
        own = setup if setup.stress and touches(setup, batch) else setup.under(None)
        for k in parts_of(batch):
            name = f"ledger {batch.name} from {k + 1}"
            yield executor.submit(name, gather_ledger, own, plan, batch, k)

    by_cohort = book.by_cohort
    return [[task for b in by_cohort[cohort] for task in submit(b)] for cohort in plan.cohorts]


def _done(waiting: _Waiting) -> Ledgers:
    return tuple(tuple(results(cohort)) for cohort in waiting)


def _batches(book: Book, plan: FundPlan) -> list[Batch]:
    return [batch for batch in book.batches if batch.cohort.fund == plan.name]


def _open(
    book: Book, executor: Executor, plan: FundPlan, ledgers: Ledgers
) -> tuple[Gathered, Output]:
    """Find a fund's opening assets, and return the fund with the output that has any warnings."""
    setup, unstressed = book.setup, ledgers
    hedges = [
        executor.submit(f"revalue hedge {batch.name}", opening.revalue_hedge, setup, batch)
        for batch in (_batches(book, plan) if opening.moves_a_hedge(setup, plan) else ())
    ]
    if setup.stress and opening.needs_unstressed_ledgers(setup, plan):
        unstressed = _done(_gather(book, executor, plan, setup.under(None)))
    arguments = setup, plan, unstressed, results(hedges)
    assets = executor.submit(f"open {plan.name}", opening.open_fund, *arguments).result()
    return Gathered(plan, ledgers, opening.amount_in(assets)), assets


def _project(
    book: Book, executor: Executor, fund: Gathered, label: str = ""
) -> Callable[[], Output]:
    """Submit a fund's blocks of scenarios, and return a function that waits and sums them up."""
    setup, name = book.setup, fund.plan.name + label
    blocks = [
        executor.submit(f"project {name} {a + 1}-{b}", project_block, setup, fund, a, b)
        for a, b in fund.plan.blocks
    ]
    return lambda: executor.submit(f"bonus {name}", sum_up, setup, fund, results(blocks)).result()


def _by_state(book: Book, executor: Executor, fund: Gathered) -> list[Output]:
    """Follow the fund's policies by state through the shown scenarios, if that is asked for."""
    setup, plan, tasks = book.setup, fund.plan, single_scenarios
    if not scenario_settings(setup).by_state:
        return []
    traced = executor.submit(f"trace {plan.name}", tasks.trace_dividends, setup, fund).result()
    parts = [
        executor.submit(
            f"states {b.name} from {k + 1}", tasks.follow_states, setup, plan, traced, b, k
        )
        for b in _batches(book, plan)
        for k in parts_of(b)
    ]
    return [executor.submit(f"states {plan.name}", tasks.sum_states, results(parts)).result()]


def _movement(book: Book, executor: Executor, fund: Gathered, values: Output) -> list[Output]:
    """Explain the change in the fund's bonus, in an unstressed run that has a movement."""
    request, setup = book.request, book.setup
    if "movement" not in request.stages or setup.stress:
        return []
    if request.repeats:
        earlier = version_used_by(request.repeats)
    else:
        earlier = earlier_version(request.store, setup.settings, setup.date)
    if earlier is None:
        return []
    years = years_between(Setup.stored_in(earlier.folder).date, setup.date)
    expected, as_expected = expected_of(earlier, fund.plan.name, years), values
    if expected and expected.free_assets is not None:
        assets = sum(fund.guaranteed_values()) + expected.free_assets
        as_expected = _project(book, executor, replace(fund, assets=assets), " as expected")()
    arguments = earlier, expected, values, as_expected
    return [
        executor.submit(f"bonus movement {fund.plan.name}", write_movement, *arguments).result()
    ]
