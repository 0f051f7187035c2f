"""Warnings that say how the stages of a run treat the policies that have an account."""

from collections.abc import Collection, Iterator, Sequence

from ultimo.schemas.faults import listed
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.runtime.task_io import Batch, Setup

_EXPECTED_FLOWS = {
    "analysis": (
        "each basis projects the accounts at its own returns, and their expected cash flows are "
        "analysed; they keep their own premiums in a net valuation, and have no asset share"
    ),
    "bonus": (
        "the fund takes their expected cash flows as fixed, so neither the accounts nor their "
        "guarantees follow its scenarios; give the products a fund of their own"
    ),
    "savings": "they earn no dividends and are not projected here; see the table account_means",
    "surplus": (
        "their expected cash flows are taken as fixed, so the accounts do not follow the random "
        "interest, and the risk from it is overstated"
    ),
}


def account_variants(setup: Setup, batches: Sequence[Batch]) -> list[Variant]:
    """List the variants of some batches that have an account."""
    names = {name for name, own in setup.settings.product_cases() if own.account_terms}
    chosen = (batch for batch in batches if batch.cohort.product in names)
    return [own for batch in chosen for own in variants_of(setup, batch) if own.product.account]


def account_warnings(
    setup: Setup, batches: Sequence[Batch], stages: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Yield (subject, message) for each stage that does not follow the book's accounts in full."""
    variants = account_variants(setup, batches)
    for stage, text in _EXPECTED_FLOWS.items() if variants else ():
        reached = variants
        if stage == "bonus" and stage in stages:
            every = (own for batch in batches for own in variants_of(setup, batch))
            funds = {own.cohort.fund for own in every if own.settings.with_profit}
            reached = [own for own in variants if own.cohort.fund in funds]
        if stage in stages and reached:
            yield stage, f"policies of {_products(reached)} have an account: {text}"
    accounts = ((own, own.product.account) for own in variants)
    guaranteed = [own for own, account in accounts if account and account.maturity_guarantee]
    if guaranteed and "guarantees" not in {*stages, *setup.settings.stages}:
        yield (
            "stages",
            f"the maturity guarantees of {_products(guaranteed)} are valued on one path of "
            "returns, without their time value; add the stage guarantees",
        )


def _products(variants: Sequence[Variant]) -> str:
    return listed(sorted({variant.cohort.product for variant in variants}), 5)
