"""A transition's rate on a grid, with what the product and each policy's life make of it."""

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.dates import ISSUE, TERM, Moment
from ultimo.engine.products.product import LIMITING_AGE, Product
from ultimo.engine.products.transitions import Transition
from ultimo.engine.rates.base import CERTAIN, Rate
from ultimo.engine.rates.closing import is_near_the_end, with_uniform_closing
from ultimo.engine.rates.lives import OnSecondLife


def rates_on(
    product: Product, transition: Transition, rate: Rate, grid: Grid
) -> tuple[Floats | None, Floats | None]:
    """A transition's intensity and masses on a grid, as in ``Edge``; NaN where its rate has a gap.

    Both are 0 once the transition has ceased. Death is certain beyond the limiting age. A policy's
    mortality loading multiplies the insured's force of mortality, and so raises the probability of
    surviving a mass to that power.
    """
    since, until = (own.duration(grid.policies) for own in (transition.since, transition.until))
    if not product.has_second_life:
        return _rates_of_life(product, transition, rate, grid, since, until)
    own = (rate.rate, rate.steps_of(grid)) if isinstance(rate, OnSecondLife) else (rate, grid)
    intensity, mass = _rates_of_life(product, transition, *own, since, until)
    if not rate.covers(grid.policies):
        # A life that has died needs no rate at the ages that it would have reached.
        reaches = [transition.source in product.reachable_from(state) for state in product.states]
        is_past = ~np.array(reaches)[grid.policies.state]
        for values in (values for values in (intensity, mass) if values is not None):
            values[np.isnan(values) & is_past] = 0.0
    if (portion := transition.portion) and intensity is not None:
        intensity = portion.of_intensity(intensity, grid.points + grid.policies.issue_age)
    if portion and mass is not None:
        mass = portion.of_mass(mass, grid.end + grid.policies.issue_age)
    return intensity, mass


def _rates_of_life(
    product: Product, transition: Transition, rate: Rate, grid: Grid, since: Floats, until: Floats
) -> tuple[Floats | None, Floats | None]:
    """What ``rates_on`` gives for the life that the grid's policies have as their first.

    The transition is possible between the durations ``since`` and ``until``.
    """
    policies, too_old = grid.policies, None
    if transition.ends_a_life and (policies.issue_age + policies.term).max() > LIMITING_AGE:
        oldest = Moment("age", LIMITING_AGE).duration(policies)
        too_old = grid.between(np.maximum(since, oldest), until).open

    def possible(steps: Grid) -> Grid:
        if too_old is not None:
            return steps.between(since, np.minimum(until, oldest))
        is_always = (transition.since, transition.until) == (ISSUE, TERM)
        return steps if is_always else steps.between(since, until)

    head = grid if transition.until == TERM else grid.head(grid.steps_before(until))
    intensity, ends = rate.intensity(possible(head)), np.minimum(until, policies.term)
    intensity = None if intensity is None else grid.padded(intensity)
    is_near = is_near_the_end(product, rate, policies) if transition.ends_a_life else None
    if product.covers_last_period(transition):
        mass = rate.mass(possible(grid).covering(ends, is_near))
    elif (mass := rate.mass(possible(grid))) is not None:
        mass = mass * (grid.end < ends - NUDGE)
    if too_old is not None:
        younger = np.zeros((2, 1, 1)) if intensity is None else intensity
        intensity = np.where(too_old, CERTAIN, younger)
    if intensity is not None:
        intensity = with_uniform_closing(rate, grid, intensity, is_near)
    if (
        transition in (product.deaths_of_the_insured or product.deaths)
        and (policies.mortality_loading != 1).any()
    ):
        if intensity is not None:
            intensity *= (
                policies.mortality_loading
                if too_old is None
                else np.where(too_old, 1, policies.mortality_loading)
            )
        if mass is not None:
            mass = np.where(
                policies.mortality_loading == 1, mass, 1 - (1 - mass) ** policies.mortality_loading
            )
    return intensity, mass
