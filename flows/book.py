"""The validated book, as the stages receive it."""

from dataclasses import dataclass, field

from ultimo.flows.executor import Executor
from ultimo.tasks.builders.premiums import price, priced
from ultimo.tasks.inputs.cohorts import batches_in, cut_cohorts
from ultimo.tasks.runtime.request import Request, Selection
from ultimo.tasks.runtime.task_io import Batch, Cohort, Output, Setup


@dataclass(frozen=True)
class Book:
    """The stored ``inputs`` and the priced ``batches``; ``done`` holds earlier stages' outputs."""

    request: Request
    setup: Setup
    inputs: Output
    cohorts: Output
    batches: tuple[Batch, ...]
    done: dict[str, list[Output]] = field(default_factory=dict)

    @property
    def by_cohort(self) -> dict[Cohort, list[Batch]]:
        grouped: dict[Cohort, list[Batch]] = {}
        for batch in self.batches:
            grouped.setdefault(batch.cohort, []).append(batch)
        return grouped


def open_book(request: Request, inputs: Output, executor: Executor) -> Book:
    """Cut and price stored inputs: those just ingested, or those of a published version."""
    setup = Setup.stored_in(inputs.folder)
    cohorts, batches = priced_batches(setup, inputs, request.selection, executor)
    return Book(request, setup, inputs, cohorts, batches)


def priced_batches(
    setup: Setup, inputs: Output, selection: Selection, executor: Executor, label: str = ""
) -> tuple[Output, tuple[Batch, ...]]:
    """The output of cutting the inputs into cohorts, and its batches with all their premiums."""
    cohorts = executor.submit(f"cut {label}cohorts", cut_cohorts, setup, inputs, selection).result()
    batches, plain = batches_in(cohorts), setup.deterministic
    pricing = {
        batch: executor.submit(f"price {label}{batch.name}", price, plain, batch)
        for batch in batches
        if batch.lacks_premiums
    }
    return cohorts, tuple(priced(b, pricing[b].result()) if b in pricing else b for b in batches)
