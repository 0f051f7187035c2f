"""Warnings that say which stages of a run give only gross figures."""

from collections.abc import Collection, Iterator, Sequence

from ultimo.schemas.faults import listed
from ultimo.tasks.runtime.task_io import Batch, Setup

GROSS_STAGES = ("analysis", "bonus", "guarantees", "savings", "surplus")


def gross_stage_warnings(
    setup: Setup, batches: Sequence[Batch], stages: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Yield (subject, message) for each running stage that leaves out the book's treaties."""
    ceded = {name for name, own in setup.settings.product_cases() if own.treaties}
    products = sorted(ceded & {batch.cohort.product for batch in batches})
    for stage in (stage for stage in GROSS_STAGES if products and stage in stages):
        yield stage, f"its figures are gross of the reinsurance of {listed(products, 5)}"
