"""The validated and priced book of policies, as the stages receive it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ultimo.flows.executor import Executor
from ultimo.tasks.builders.premiums import price, priced
from ultimo.tasks.inputs.cohorts import batches_in, cut_cohorts
from ultimo.tasks.runtime.request import Request, Selection
from ultimo.tasks.runtime.task_io import Batch, Cohort, Output, Setup


@dataclass(frozen=True)
class Need:
    """The outputs of a ``stage`` under a ``stress`` of the valuation file, or under none."""

    stage: str
    stress: str | None


@dataclass(frozen=True)
class Book:
    """Everything that a stage works on.

    ``inputs`` is the output of ingesting the files, and ``cohorts`` that of cutting the portfolio
    into ``batches``, in which every premium is known. ``needed`` has the outputs of the stages that
    the running stage has declared in its ``needs``.
    """

    request: Request
    setup: Setup
    inputs: Output
    cohorts: Output
    batches: tuple[Batch, ...]
    needed: Mapping[Need, list[Output]] = field(default_factory=dict)

    @property
    def by_cohort(self) -> dict[Cohort, list[Batch]]:
        """The batches of each cohort, in their order."""
        grouped: dict[Cohort, list[Batch]] = {}
        for batch in self.batches:
            grouped.setdefault(batch.cohort, []).append(batch)
        return grouped

    @property
    def longest_first(self) -> list[Batch]:
        """The batches in the order to submit them, so that the workers finish together."""
        return _longest_first(self.batches)

    def need(self, stage: str) -> Need:
        """Name a stage's outputs for this book as it stands, under its stress if it has one."""
        return Need(stage, self.setup.stress)

    def under(self, stress: str | None) -> "Book":
        """Return the book under this stress in place of its own: stresses are never combined."""
        return replace(self, setup=self.setup.under(stress))


def _longest_first(batches: Sequence[Batch]) -> list[Batch]:
    return sorted(batches, key=lambda batch: -batch.effort)


def open_book(request: Request, inputs: Output, executor: Executor) -> Book:
    """Cut and price stored inputs: those just ingested, or those of a published version."""
    setup = Setup.stored_in(inputs.folder)
    cohorts, batches = priced_batches(setup, inputs, request.selection, executor)
    return Book(request, setup, inputs, cohorts, batches)


def priced_batches(
    setup: Setup, inputs: Output, selection: Selection, executor: Executor, label: str = ""
) -> tuple[Output, tuple[Batch, ...]]:
    """Cut the inputs into cohorts and batches, and compute the premiums that they lack.

    Returns the output of the cutting and the priced batches. ``label`` goes into the tasks' names.
    """
    cohorts = executor.submit(f"cut {label}cohorts", cut_cohorts, setup, inputs, selection).result()
    batches, plain = batches_in(cohorts), setup.deterministic
    pricing = {
        batch: executor.submit(f"price {label}{batch.name}", price, plain, batch)
        for batch in _longest_first(batches)
        if batch.lacks_premiums
    }
    return cohorts, tuple(priced(b, pricing[b].result()) if b in pricing else b for b in batches)
