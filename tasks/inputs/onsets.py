"""Faults and warnings about the time in a state: onsets, tables' clocks and the further stages."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl

from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.product import Product
from ultimo.schemas.portfolio import MONTHS_IN_STATE, ONSET_DATE
from ultimo.schemas.settings.rates import (
    AnyRate,
    OtherRate,
    PolicyYearRate,
    RateBySex,
    RateSpec,
    SumRate,
    TableRate,
)
from ultimo.schemas.tables import Rule, broken_rules
from ultimo.tasks.builders.models import product_of
from ultimo.tasks.builders.policies import onset_in
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.runtime.task_io import Batch, Setup

_ON_EXPECTED_CASH_FLOWS = ("analysis", "bonus", "savings", "surplus")


def onset_faults(variant: Variant, timed: Sequence[str], file: Path) -> list[pl.DataFrame]:
    """List the faults of policies whose onset is missing or impossible, in the ``timed`` states."""
    date, months = ONSET_DATE.name, MONTHS_IN_STATE.name
    first, onset = variant.product.states[0], onset_in(variant.rows, variant.setup.date)
    rows = variant.rows.filter(pl.col("state").fill_null(first).is_in(timed))
    from_date = pl.when(pl.col(date).is_not_null()).then(pl.col("duration") - onset)
    is_born = onset + pl.col("exact_age") >= 0
    rules = [
        Rule(
            date,
            f"must be given, or else {months}, as the time in the state counts",
            onset.is_not_null() | (pl.col("state").fill_null(first) == first),
        ),
        Rule(date, "must not be after the valuation date", from_date > TOLERANCE),
        Rule(date, "must not be before the birth", is_born | pl.col(date).is_null()),
        Rule(months, "must not exceed the age", is_born | pl.col(date).is_not_null()),
        Rule(
            months,
            f"must be within a month of what {date} gives",
            (from_date * 12 - pl.col(months)).abs() < 1.001,
        ),
    ]
    return list(broken_rules(rows, file, rules))


def clock_warnings(setups: Sequence[Setup]) -> list[tuple[str, str]]:
    """Warn of each rate by duration out of a later state that does not say which clock it is on."""
    found = []
    for setup in setups[1:] or setups:  # where settings vary, the whole has only stand-ins
        settings = setup.settings
        later = dict(own for n in settings.products for own in _later_rates(product_of(setup, n)))
        for name, basis in settings.bases.items():
            for role in (role for role in basis.rates if role in later):
                if any(
                    _lacks_clock(setup, own) for own in _parts(basis.rates[role], settings.rates)
                ):
                    message = (
                        f"is by duration and leads out of the state '{later[role]}', but is read "
                        'by the time since issue; set clock = "state" if its durations count from '
                        "the entry into that state, as those of claims do, and otherwise "
                        'clock = "issue"'
                    )
                    found.append((f"bases.{name}.rates.{role}", message))
    return list(dict.fromkeys(found))


def _later_rates(product: Product) -> Iterator[tuple[str, str]]:
    """Yield each rate that leads only out of states other than the first, with such a state."""
    from_first = {own.rate for own in product.transitions if own.source == product.states[0]}
    return ((own.rate, own.source) for own in product.transitions if own.rate not in from_first)


def _parts(spec: RateSpec | AnyRate, named: Mapping[str, RateSpec]) -> Iterator[AnyRate]:
    """Yield the laws, lists and tables that a rate is made of."""
    match spec:
        case str() if spec in named:
            yield from _parts(named[spec], {n: own for n, own in named.items() if n != spec})
        case OtherRate():
            yield from _parts(spec.rate, named)
        case SumRate():
            yield from (part for own in spec.sum for part in _parts(own, named))
        case RateBySex():
            yield from (part for own in (spec.male, spec.female) for part in _parts(own, named))
        case AnyRate():
            yield spec


def _lacks_clock(setup: Setup, spec: AnyRate) -> bool:
    """Tell whether a list or table of rates is by duration, and has no ``clock``."""
    if isinstance(spec, TableRate):
        return spec.clock is None and bool(setup.table(spec)["duration"].is_not_null().any())
    return isinstance(spec, PolicyYearRate) and spec.clock is None and len(spec.probabilities) > 1


def stage_warnings(
    setup: Setup, batches: Sequence[Batch], stages: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Say which stages take a product's expected cash flows, without following each spell."""
    stages = [stage for stage in _ON_EXPECTED_CASH_FLOWS if stage in stages]
    if not stages or not setup.settings.counts_time_in_state:
        return
    variants = (variant for batch in batches for variant in variants_of(setup, batch))
    for product in sorted({own.cohort.product for own in variants if own.model.timed_states}):
        message = (
            f"takes the expected cash flows of {product}, whose rates or payments depend on the "
            "time in a state: all lives in a state get its mean rates and payments at each time, "
            "so later reserves by state, variances and single lives' results are approximate"
        )
        yield from ((stage, message) for stage in stages)
