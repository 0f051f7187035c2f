"""Finding the policies that a model's tables do not cover, before anything is valued."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.distinct import distinct
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import LIMITING_AGE
from ultimo.engine.rates.base import Rate
from ultimo.engine.rates.lives import on_life_of, own_life
from ultimo.engine.rates.time_in_state import with_parts
from ultimo.engine.solver.transition_rates import rates_on
from ultimo.engine.valuation.model import Model

_MODEL_POINTS = 1024
"""How many model points are put on one grid, which bounds the memory that is used."""


@dataclass(frozen=True)
class Gap:
    """The ``rows`` of policies that need ``rate`` where it has none, first at these ``ages``.

    If the rate is by year of birth, ``birth_years`` has those of the policies. The ages and years
    are those of the ``life`` that lacks the rate.
    """

    rate: str
    rows: Ints
    ages: Floats
    birth_years: Floats | None = None
    life: str = "first"


def gaps(model: Model, policies: Policies) -> Iterator[Gap]:
    """Find, rate by rate, the policies that reach an age or year at which it has no value.

    A life that is already past the closing age of its mortality counts too. No policy may have
    ended.
    """
    policies = model.with_terms(policies)
    product = model.product
    for transition, given in dict.fromkeys(model.rates):
        rate = with_parts(given, lambda part: part.coverage)
        single, lives = own_life(rate, policies)
        age = lives.issue_age + np.maximum(lives.duration, 0.0)
        first_gap = np.full(len(policies), np.nan)
        if len(policies) and not rate.covers(policies):
            dates = [*rate.dates, Dates(transition.until)]
            dates += on_life_of(rate, [Dates(Moment("age", LIMITING_AGE))])
            keys = _by_cell(lives, transition.until.duration(policies), single)
            groups = distinct(keys + [policies.state.astype(np.float64)] * product.has_second_life)
            representatives = replace(
                policies.take(groups.first), mortality_loading=np.ones(len(groups.first))
            )
            found = np.empty(len(representatives))
            for first in range(0, len(representatives), _MODEL_POINTS):
                model_points = np.arange(first, min(first + _MODEL_POINTS, len(representatives)))
                grid = Grid.through(representatives.take(model_points), dates)
                parts = [
                    p for p in rates_on(model.product, transition, rate, grid) if p is not None
                ]
                missing = np.isnan(sum(p.reshape(-1, *grid.start.shape)[0] for p in parts))
                where = grid.start[missing.argmax(axis=0), np.arange(len(model_points))]
                reached = np.floor(where + own_life(rate, grid.policies)[1].issue_age + TOLERANCE)
                found[model_points] = np.where(missing.any(axis=0), reached, np.nan)
            first_gap = found[groups.group]
        if transition.is_death:
            is_past = age > single.closing_ages(lives) - TOLERANCE
            if product.has_second_life:  # only a life that is known to be alive can be too old
                is_past |= transition.ends_a_life & (age > LIMITING_AGE + 1 - TOLERANCE)
                is_past &= policies.state == product.index(transition.source)
            first_gap = np.where(is_past, np.floor(age), first_gap)
        rows = np.flatnonzero(~np.isnan(first_gap))
        if len(rows):
            born = lives.birth_year[rows] if rate.uses_birth_year else None
            yield Gap(transition.rate, rows, first_gap[rows], born, transition.life)


def _by_cell(policies: Policies, until: Floats, rate: Rate) -> list[Floats]:
    """Keys on which policies agree if they pass through the same cells of a yearly table."""
    clocks = [np.zeros(len(policies)), policies.issue_age]
    clocks += [ages for ages in rate.issue_ages(policies) if ages is not policies.issue_age]
    clocks += [policies.year - policies.duration] if rate.uses_calendar else []
    start, end = np.maximum(policies.duration, 0.0), np.minimum(policies.term, until)
    keys = [np.floor(clock + start + TOLERANCE) for clock in clocks]
    keys += [np.ceil(clock + end - TOLERANCE) for clock in clocks]
    for k, clock in enumerate(clocks):
        for other in clocks[:k]:
            keys += [np.floor(clock - other + TOLERANCE), np.ceil(clock - other - TOLERANCE)]
    keys += [policies.birth_year] if rate.uses_birth_year else []
    return [*keys, (end > start + TOLERANCE).astype(np.float64)]
