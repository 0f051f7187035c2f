"""Warnings about a stress that changes no value, or does not reach a stage that runs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ultimo.engine.valuation.policy_values import value_policies
from ultimo.schemas.faults import listed
from ultimo.schemas.settings.holdings import AssetShocks
from ultimo.schemas.settings.stresses import StressSettings
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of, policies_of
from ultimo.tasks.builders.products import experience_basis
from ultimo.tasks.builders.stresses import stress_of
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.runtime.request import Selection
from ultimo.tasks.runtime.task_io import Batch, Setup
from ultimo.tasks.stresses.results import is_touched

_SAMPLE = 20
"""The policies of each batch that are tried first; nearly always the first batch's are enough."""

_ROUNDING = 1e-9
_ONLY_FUNDS = (
    "moves asset prices, which reach only a with-profit fund, in the stage bonus or with "
    "bonus = true"
)
_NOT_SHOCKS = ("products", "bonus", "adverse_by", *AssetShocks.model_fields)


def stress_warnings(
    setup: Setup, batches: Sequence[Batch], stages: Sequence[str], selection: Selection
) -> Iterator[tuple[str, str]]:
    """Yield (subject, message) for each stress that changes nothing or misses a stage that runs.

    The run's own stress is examined, and all stresses if the stage ``stresses`` runs.
    """
    compared = list(setup.settings.stresses) if "stresses" in stages else []
    for name in dict.fromkeys(filter(None, [setup.stress, *compared])):
        under, is_the_runs = setup.under(name), name == setup.stress
        found: list[str] = []
        # In a run of part of the book, a stress of the other parts is expected to do nothing.
        if is_the_runs or not selection:
            found += _idle_shocks(under, batches, stages if is_the_runs else ["stresses"])
        variants = [variant for batch in batches for variant in variants_of(under, batch)]
        if stress_of(under).moves_assets:
            is_read = "bonus" in stages if is_the_runs else stress_of(under).bonus
            if not (is_read and _with_profit_funds(variants)):
                found.append(_ONLY_FUNDS)
        if touched := list(filter(is_touched, variants)):
            funds = _with_profit_funds(variants) & {variant.cohort.fund for variant in touched}
            if is_the_runs:
                missed = _missed_stages(under, touched, funds)
                found += (f"does not reach the stage {s}{why}" for s, why in missed if s in stages)
            if name in compared and funds:
                found += _without_bonus(stress_of(under), funds, selection)
        yield from ((f"stresses.{name}", f"the stress '{name}' {message}") for message in found)


def _with_profit_funds(variants: Sequence[Variant]) -> set[str]:
    return {variant.cohort.fund for variant in variants if variant.settings.with_profit}


def _missed_stages(
    setup: Setup, touched: Sequence[Variant], funds: set[str]
) -> Iterator[tuple[str, str]]:
    """Yield each stage that all or part of the stress does not affect, and the warning's ending."""
    terms = ((variant.setup.settings, variant.cohort.product) for variant in touched)
    if apart := sorted({p for own, p in terms if experience_basis(own, p) != own.market_basis(p)}):
        why = "a stress changes the market basis, and the experience basis is another"
        yield "analysis", f", but for valuations on the market basis, for {listed(apart, 5)}: {why}"
    if not (funds or stress_of(setup).moves_assets):
        yield "bonus", ": it changes no policy of a with-profit fund"
    if not _with_profit_funds(touched):
        yield "savings", ": it changes no with-profit policy"
    surplus = setup.settings.surplus
    if stress_of(setup).moves_interest and not (surplus and surplus.fit_to_market):
        yield "surplus", " with its interest: without fit_to_market it keeps its own model of that"
    yield "stresses", " as the run's stress: each stress is compared with the unstressed book"


def _without_bonus(stress: StressSettings, funds: set[str], selection: Selection) -> Iterator[str]:
    start = f"does not reach the future bonus of {listed(sorted(funds), 5)} in the stage stresses"
    if stress.bonus is None:
        yield f"{start}; set bonus = true to revalue it, or bonus = false to leave it out"
    elif stress.bonus and "bonus" in selection.ruled_out:
        yield f"{start}, as a run of some products has no whole funds"


def _idle_shocks(setup: Setup, batches: Sequence[Batch], stages: Sequence[str]) -> Iterator[str]:
    """Name the keys of the stress that, each taken alone, change the value of no policy."""
    idle = []
    for key, alone in _shocks(stress_of(setup)):
        settings = setup.settings.model_copy(update={"stresses": {setup.stress: alone}})
        if not _changes_a_value(replace(setup, settings=settings), batches):
            idle.append(key)
    if idle:
        where = f"the stage{'s' * (len(stages) > 1)} {', '.join(stages)}"
        yield f"changes the value of no policy by its {', '.join(idle)}, in {where}"


def _shocks(stress: StressSettings) -> Iterator[tuple[str, StressSettings]]:
    """Split a stress into stresses of one key each."""
    empty = StressSettings.model_construct(products=stress.products)
    for key, value in stress:
        if isinstance(value, dict):
            for name, entry in value.items():
                yield f"{key}.{name}", empty.model_copy(update={key: {name: entry}})
        elif value is not None and key not in _NOT_SHOCKS:
            yield key, empty.model_copy(update={key: value})


def _changes_a_value(setup: Setup, batches: Sequence[Batch]) -> bool:
    """Return whether the stress changes any present value, trying a sample of policies first."""
    for in_full in (False, True):
        variants = (variant for batch in batches for variant in variants_of(setup, batch))
        for variant in filter(is_touched, variants):
            frame, cohort, own = variant.rows, variant.cohort, variant.setup
            if not in_full:
                frame = frame.gather_every(-(-len(frame) // _SAMPLE))
            elif len(frame) <= _SAMPLE:
                continue
            with blamed_on(setup, f"stresses.{setup.stress}"):
                policies = policies_of(own, cohort, frame)
                sides = [
                    value_policies(model_of(s, cohort), policies) for s in (own.under(None), own)
                ]
            base, stressed = (np.array(list(side.present_values.values())) for side in sides)
            if (np.abs(stressed - base) > _ROUNDING * np.abs(base).sum(axis=0)).any():
                return True
    return False
