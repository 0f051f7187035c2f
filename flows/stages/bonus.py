"""The market value of bonus.

Dividends depend on a whole fund's balance sheet. So the inputs that no scenario changes are
computed by batch, and each fund is then projected as a whole, a block of scenarios to a task.
"""

from dataclasses import replace

from ultimo.flows.book import Book
from ultimo.flows.executor import Executor, Pending, results
from ultimo.tasks.bonus.plan import FundPlan, fund_settings, plan_fund, with_profit_funds
from ultimo.tasks.bonus.projecting import Gathered, gather_ledger, parts_of, project_block
from ultimo.tasks.bonus.results import note_no_funds, sum_up
from ultimo.tasks.runtime.task_io import Output, Setup

_CohortInputs = list[list[Pending[Output]]]


def _plans(book: Book) -> list[FundPlan]:
    """Plan the projection of each fund that has with-profit policies."""
    funds = with_profit_funds(book.setup, book.batches)
    return [plan_fund(book.setup, name, batches) for name, batches in funds.items()]


def check(book: Book) -> None:
    """Refuse a fund whose projection cannot be planned."""
    _plans(book)


def run(book: Book, executor: Executor) -> list[Output]:
    """Project each fund through its scenarios, and return one output for each fund."""
    setup, plans = book.setup, _plans(book)
    if not plans:
        return [executor.submit("bonus: no funds", note_no_funds).result()]

    def gather(plan: FundPlan, under: Setup) -> _CohortInputs:
        return [
            [
                executor.submit(f"ledger {b.name} from {k + 1}", gather_ledger, under, plan, b, k)
                for b in book.by_cohort[cohort]
                for k in parts_of(b)
            ]
            for cohort in plan.cohorts
        ]

    def done(inputs: _CohortInputs) -> tuple[tuple[Output, ...], ...]:
        return tuple(tuple(results(cohort)) for cohort in inputs)

    projections = []
    for plan, inputs in [(plan, gather(plan, setup)) for plan in plans]:
        # A stress moves the liability, but not the assets that a funding ratio has given.
        needs_base = setup.stress and fund_settings(setup, plan.name).assets is None
        base = gather(plan, replace(setup, stress=None)) if needs_base else inputs
        fund = Gathered(plan, done(inputs), done(base))
        blocks = [
            executor.submit(f"project {plan.name} {a + 1}-{b}", project_block, setup, fund, a, b)
            for a, b in plan.blocks
        ]
        projections.append((fund, blocks))
    return results(
        executor.submit(f"bonus {fund.plan.name}", sum_up, setup, fund, results(blocks))
        for fund, blocks in projections
    )
