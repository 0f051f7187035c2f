"""Noticing that a premium which the portfolio leaves empty is no longer last quarter's.

An empty premium is worked out at every run. A change to its basis, premium table or premium
loading therefore changes the premium of a policy in force, although the policyholder pays what was
agreed.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.schemas.faults import InputError, listed
from ultimo.schemas.portfolio import given_premium
from ultimo.schemas.settings.by_policy import ClassError
from ultimo.schemas.settings.section import Section
from ultimo.schemas.settings.sources import Source
from ultimo.tasks.builders.bases import basis_settings
from ultimo.tasks.builders.models import product_of
from ultimo.tasks.builders.policies import with_clocks
from ultimo.tasks.builders.premiums import with_all_premiums, with_table_premiums
from ultimo.tasks.builders.variants import variants_in
from ultimo.tasks.inputs.set_aside import valid_policies
from ultimo.tasks.runtime.task_io import Setup

_MOST_COMPARED = 5000
"""The most policies of one product that are priced on both quarters' assumptions."""

_ROUNDING = 1e-9


def repriced_premiums(earlier: Path, setup: Setup, inputs: Path) -> Iterator[tuple[str, str]]:
    """Warn of each product whose empty premiums differ from those of the version ``earlier``.

    Today's records are priced on both quarters' assumptions by the installed release, so that
    neither a corrected record nor the passing of time counts as a change. Nothing is priced for a
    product whose assumptions are the same.
    """
    before = Setup.stored_in(earlier)
    steps = {"steps_per_year": setup.settings.steps_per_year}
    before = replace(before, date=setup.date, settings=before.settings.model_copy(update=steps))
    changed = [
        name
        for name in setup.settings.products
        if name in before.settings.products and _may_differ(before, setup, name)
    ]
    if not changed:
        return
    old, new = (
        policies.filter(given_premium(policies).is_null(), pl.col("product").is_in(changed))
        for policies in map(valid_policies, (earlier, inputs))
    )
    staying = new.join(old, on=["policy_id", "product"], how="semi", maintain_order="left")
    for (name,), rows in sorted(staying.collect().partition_by("product", as_dict=True).items()):
        if message := _difference(before, setup, name, rows, earlier.parent.name):
            yield f"products.{name}", message


def _may_differ(before: Setup, now: Setup, product: str) -> bool:
    """Whether a product's pricing may have changed. Where settings vary, only policies can show."""
    if before.settings.varying or now.settings.varying:
        return before.assumptions != now.assumptions
    return _pricing(before, product) != _pricing(now, product)


def _pricing(setup: Setup, product: str) -> list[object]:
    """List all that a product's empty premiums are worked out from, with tables as hashes."""
    settings, own = setup.settings, setup.settings.products[product]
    bases = {own.premium_basis or own.technical_basis}
    if product_of(setup, product).linked_to("reserve"):
        bases.add(own.technical_basis)
    parts: list[object] = []
    seen: set[str] = set()

    def add(value: object) -> None:
        if isinstance(value, Source):
            parts.append(setup.tables[value.input_name].sha256)
        if isinstance(value, Section | dict):
            value = tuple(dict(value).items())
        if isinstance(value, tuple):
            for item in value:
                add(item)
            return
        parts.append(value)
        if isinstance(value, str) and value not in seen:  # it may name a rate or interest
            seen.add(value)
            add((settings.rates.get(value), settings.interest.get(value)))

    add(tuple(basis_settings(setup, name) for name in sorted(bases)))
    add(own.premium_table)
    return [own, *parts]


def _difference(before: Setup, now: Setup, name: str, rows: pl.DataFrame, since: str) -> str | None:
    """Describe how the premiums of one product's ``rows`` differ between the two setups."""
    sample = _varied(now, name, rows)
    try:
        old = _premiums(before, name, sample).rename({"premium": "old"})
    except (InputError, ClassError, pl.exceptions.ColumnNotFoundError):
        return (
            f"its terms or premium basis have changed since {since}, and the premiums left empty "
            f"could not be compared with those of that date: {listed(sample['policy_id'], 3)}"
        )
    both = old.join(_premiums(now, name, sample), on="policy_id", maintain_order="left")
    gap = (pl.col("premium") - pl.col("old")).abs()
    moved = both.filter(gap > _ROUNDING * pl.col("old").abs())
    if moved.is_empty():
        return None
    largest = moved.sort(gap, descending=True, maintain_order=True).head(3).iter_rows()
    examples = ", ".join(f"{policy} from {was:,.2f} to {new:,.2f}" for policy, was, new in largest)
    return (
        f"premiums left empty are repriced, as its premium basis, table, loading or terms have "
        f"changed since {since}, for {len(moved):,} of {len(both):,} policies compared: "
        f"{examples}; give the agreed premiums in the portfolio, or keep the old premium_basis"
    )


def _with_clocks(setup: Setup, name: str, rows: pl.DataFrame) -> pl.DataFrame:
    alone = setup.settings.model_copy(update={"products": {name: setup.settings.products[name]}})
    return with_clocks(rows, alone, setup.date)


def _varied(setup: Setup, name: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Return all rows or, of many, an even sample with distinct sex, whole age and term."""
    if len(rows) <= _MOST_COMPARED:
        return rows
    profile = pl.struct("sex", pl.col("age").floor(), "term_years")
    rows = rows.filter(
        _with_clocks(setup, name, rows).select(profile.is_first_distinct()).to_series()
    )
    return rows.gather_every(-(-len(rows) // _MOST_COMPARED))


def _premiums(setup: Setup, name: str, rows: pl.DataFrame) -> pl.DataFrame:
    """The premium of each row; it stays empty where a premium table has no rate."""
    rows = _with_clocks(setup, name, rows)
    priced = [
        with_table_premiums(own.setup, name, own.rows)
        if own.settings.premium_table
        else with_all_premiums(own.setup, own.cohort, own.rows)
        for own in variants_in(setup, rows)
    ]
    priced = [own.select("policy_id", "premium") for own in priced]
    return pl.concat([rows.select("policy_id", "premium").clear(), *priced])
