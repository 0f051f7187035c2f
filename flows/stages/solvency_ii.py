"""Solvency II: each batch under every shock, then the provisions and capital of the whole book."""

from dataclasses import replace

from ultimo.flows.book import Book, Need
from ultimo.flows.executor import Executor, results
from ultimo.flows.stages import bonus
from ultimo.tasks.runtime.task_io import Output
from ultimo.tasks.solvency.absorption import scenario_setups
from ultimo.tasks.solvency.margin_movement import move_margin
from ultimo.tasks.solvency.plan import plan_of
from ultimo.tasks.solvency.products import has_bonus
from ultimo.tasks.solvency.projecting import project_batch
from ultimo.tasks.solvency.results import gather
from ultimo.tasks.solvency.simulated import Simulated


def needs(book: Book) -> list[Need]:
    """Ask for future bonus, as the run is and unstressed, and for any time value of guarantees."""
    sharing = [book.need("bonus"), Need("bonus", None)] if has_bonus(book.setup) else []
    has_guarantees = "guarantees" in (*book.setup.settings.stages, *book.request.stages)
    return [*sharing, *([book.need("guarantees")] if has_guarantees else [])]


def check(book: Book) -> None:
    """Refuse a section ``[solvency_ii]`` that does not fit the book or the rules."""
    plan_of(book.setup, book.batches)


def run(book: Book, executor: Executor) -> list[Output]:
    """Project each batch, and each with-profit fund in each scenario, and gather the results."""
    setup, plan = book.setup, plan_of(book.setup, book.batches)
    pending = {
        b: executor.submit(f"solvency {b.name}", project_batch, setup.deterministic, plan, b)
        for b in book.longest_first
    }
    parts = results(pending[batch] for batch in book.batches)
    shocked = {
        risk: bonus.run(replace(book, setup=under), executor)
        for risk, under in scenario_setups(setup, plan, book.batches, parts).items()
    }
    own, unstressed = (book.needed.get(Need("bonus", name), []) for name in (setup.stress, None))
    simulated = Simulated(own, unstressed, shocked, book.needed.get(book.need("guarantees"), []))
    arguments = setup, plan, book.batches[0], parts, simulated
    gathered = executor.submit("gather solvency", gather, *arguments).result()
    return [*parts, gathered, *_movement(book, executor, gathered)]


def _movement(book: Book, executor: Executor, gathered: Output) -> list[Output]:
    """Explain the change in the risk margin, if the stage movement runs and has a start."""
    if "movement" not in book.request.stages:
        return []
    from ultimo.flows.stages.movement import earlier_of

    if (earlier := earlier_of(book)) is None:
        return []
    arguments = book.setup.date, earlier, gathered
    return [executor.submit("move risk margin", move_margin, *arguments).result()]
