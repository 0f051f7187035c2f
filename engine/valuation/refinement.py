"""Finding where each policy needs a finer grid than the few steps a year of summed instalments.

A survey on a grid of about one step a year estimates the error that each year would contribute, and
looks for the times at which a floor starts or ceases to apply. What it finds are windows, which are
kept among the policy's parameters, and in which ``Model.dates`` has more nodes. They depend on the
policy alone, so its values do not depend on the rest of the book.
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import lean_kernel
from ultimo.engine.numerics.distinct import sort_by
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import NEW_YEARS, TERM, Dates, Moment
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import LIMITING_AGE
from ultimo.engine.solver.escalation import escalation
from ultimo.engine.solver.kolmogorov import solve_forward
from ultimo.engine.solver.markov_chain import EXIT, Chain, discretise_chain, discretise_transition
from ultimo.engine.valuation.floor_survey import find_kinks, widen
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.summing import (
    HALF_YEARLY,
    LAST_EXIT,
    NEAR_A_FLOOR,
    OLD_AGE,
    QUARTERLY,
    STEEP,
    WINDOWS,
)

YEARLY_ERROR = 2e-9
"""The estimated error that one year may add to the value of a yearly amount of 1."""

_ELEMENTS = 150_000  # years times policies that are surveyed at a time
_FAR = 1e3  # a window that opens this late and closes this early is empty
_STEEP, _LAST_EXIT, _OLD_AGE = map(WINDOWS.index, (STEEP, LAST_EXIT, OLD_AGE))
_SUDDEN = 200.0  # an intensity that leaves nobody by the next instalment but one


def with_windows(model: Model, policies: Policies) -> Policies:
    """Give prepared policies the windows that the model's dates refer to, if it has any."""
    if not model.summed_dates:
        return policies
    edges = np.empty((len(WINDOWS), 2, len(policies)))
    years = (policies.term - policies.duration).astype(np.int64) + 2
    order, _ = sort_by(years.max(initial=0) - years)
    dates, first = _survey_dates(model), 0
    while first < len(order):
        rows = order[first : first + _ELEMENTS // years[order[first]]]
        edges[:, :, rows] = _survey(model, Grid.through(policies.take(rows), dates))
        first += len(rows)
    found = {
        moment.clock: durations
        for window, pair in zip(WINDOWS, edges, strict=True)
        for moment, durations in zip((window.opens, window.closes), pair, strict=True)
    }
    return replace(policies, parameters={**policies.parameters, **found})


def _survey_dates(model: Model) -> list[Dates]:
    """Birthdays and the model's own dates, but for those of the calendar and of the valuation."""
    return [Dates(Moment("age"), 1)] + [
        date
        for date in model.dates
        if math.isinf(date.every) or date.first.clock not in ("valuation", "year")
        if not date.window and math.isinf(date.older_than) and date not in model.extra_dates
    ]


def _survey(model: Model, grid: Grid) -> Floats:
    """The durations at which the windows open and close, [window, 2, model point]."""
    edges = np.empty((len(WINDOWS), 2, len(grid.policies)))
    edges[:, 0], edges[:, 1] = _FAR, -_FAR
    # The error grows with the square of the time between instalments. Small expenses do not count.
    period = max(date.every for date in model.summed_dates if date.every < 1 / 3)
    allowed = YEARLY_ERROR / max(12 * period, 1.0) ** 2
    longest = _longest_step(model, grid.policies)
    bases = {id(basis): basis for basis in model.bases}.values()
    chains = [discretise_chain(model.product, basis, grid) for basis in bases]
    find_kinks(model, chains[0], edges[WINDOWS.index(NEAR_A_FLOOR)])
    start = model.start_states(grid.policies.state)
    probabilities = [solve_forward(chain, start).at_nodes for chain in chains]
    # The technical reserve is also needed for the lives that only another basis expects.
    highest = reduce(np.maximum, probabilities)
    if growing := _growth(model, grid):
        highest = highest * reduce(np.maximum, growing, np.ones_like(grid.start))
    steps = grid.start, grid.length, grid.widths
    for basis, chain, own in zip(bases, chains, probabilities, strict=True):
        interest = _interest_by_year(basis.interest)
        for state, leaving in _intensities_of_leaving(model, basis, chain).items():
            p = own[state], highest[state]
            _find_steep(*steps, p, leaving, interest, longest, allowed, edges)
    halves, quarters = edges[WINDOWS.index(HALF_YEARLY)], edges[WINDOWS.index(QUARTERLY)]
    halves[:] = np.minimum(halves[0], quarters[0]), np.maximum(halves[1], quarters[1])
    # The survey's steps are too long to see deaths that are uniform over a closing year.
    is_near_the_end = model.near_the_end(grid.policies).any(axis=0)
    edges[: _STEEP + 1, 0, is_near_the_end], edges[: _STEEP + 1, 1, is_near_the_end] = -_FAR, _FAR
    return edges


def _growth(model: Model, grid: Grid) -> list[Floats]:
    """The factors, [step, model point], by which payments grow beyond their amounts."""
    own = model.payments(model.market)[: len(model.product.payments)]
    return [
        escalation(payment, grid.policies, grid.middle, payment.window(grid.policies)[0])
        for payment in own
        if payment.growth or payment.increase or payment.indexation
    ]


def _longest_step(model: Model, policies: Policies) -> Floats:
    """The longest time between the dates that recur, and the duration until which they all do.

    The result is [2, model point].
    """
    new_years = NEW_YEARS.first, Moment("age", model.steady_age)
    lasting = [
        replace(date, first=replace(date.first, years=date.first.years % 1 - 1))
        for date in (
            replace(own, last=TERM) if (own.first, own.last) == new_years else own
            for own in model.dates
        )
        if date.every <= 1 and date.last == TERM and not date.window and not date.from_issue
        if 0 <= date.first.years < 1 and math.isinf(date.older_than)
    ]
    one_year = replace(policies, term=np.maximum(policies.duration, 0.0) + 1)
    longest = Grid.through(one_year, lasting).length.max(axis=0)
    return np.array([longest, new_years[1].duration(policies)])


def _interest_by_year(interest: Interest) -> Floats:
    """The discount factor at the start of each year, and how steep discounting is then: [2, year].

    The steepness is 1.5 |r| + 3 √|dr/dt|, for the force of interest r. It is the highest of the
    year's quarters, but for those with a knot of the curve inside, which has a node anyway.
    """
    gap = 0.1
    quarters = np.arange(4 * (LIMITING_AGE + 2)).reshape(-1, 4, 1) / 4
    factors = interest.discount(quarters + 0.125 + np.array([-gap, 0.0, gap]))
    before, middle, after = np.moveaxis(np.log(np.maximum(factors, 1e-300)), 2, 0)
    force, slope = (before - after) / (2 * gap), (before - 2 * middle + after) / gap**2
    for quarter in (int(4 * knot) for knot in interest.knots if knot % 0.25 and knot > 0):
        slope.flat[quarter : quarter + 1] = 0.0
    steepness = 1.5 * np.abs(force) + 3 * np.sqrt(np.abs(slope))
    return np.array([factors[:, 0, 0], steepness.max(axis=1)])


def _intensities_of_leaving(model: Model, basis: Basis, chain: Chain) -> dict[int, Floats]:
    """The total intensity out of each state, options included: [point, step, model point]."""
    options = model.option_rates.items() if basis is model.market else ()
    edges = [discretise_transition(model.product, *own, chain.grid, 0, EXIT, ()) for own in options]
    leaving: dict[int, Floats] = {}
    for edge in (*chain.edges, *edges):
        if edge.intensity is not None:
            so_far = leaving.get(edge.source)
            leaving[edge.source] = edge.intensity if so_far is None else so_far + edge.intensity
    return leaving


@lean_kernel
def _find_steep(
    start: Floats,
    length: Floats,
    widths: Ints,
    p: tuple[Floats, Floats],
    leaving: Floats,
    interest: Floats,
    longest: Floats,
    allowed: float,
    edges: Floats,
) -> None:
    """Widen the windows in ``edges`` to the steps whose error is more than ``allowed``.

    With steps of length h, a year's error in one state is estimated as
    p v (h³ λ⁴ + 3 h² C) / 100,000. There p is the state's probability and v the discount factor, λ
    is the intensity of ``leaving`` plus the steepness of ``interest``, and C is m (m/μ + 2 μ) for
    that intensity μ and its slope m, which stands for the curvature that the solver does not see.
    It is tried for the ``longest`` step, half a year and a quarter. Errors of equal quarters
    largely cancel, so more is allowed of those.

    ``p`` is given on the basis itself and at its highest on any, times the growth of payments.
    A sudden exit, as in a table's closing year, needs only the next instalments on nodes.
    The last one has a window of its own, as it may come many years after the steep ones. So have
    the half-yearly steps that are needed only once the grid has no more new years.
    """
    for n in range(np.uint64(len(start) - 1)):
        after = n + np.uint64(1)
        for i in range(np.uint64(widths[n])):
            early, late, h = leaving[0, n, i], leaving[1, n, i], length[n, i]
            mean, curvature = 0.5 * (early + late), 0.0
            if late != early:
                slope = abs(late - early) * math.sqrt(3) / max(h, 1e-6)
                curvature = 3.0 * slope * (slope / max(mean, 1e-9) + 2.0 * mean)
            year = np.uint32(min(start[n, i] - start[0, i] + 0.5 * h, interest.shape[1] - 1.0))
            fourth = ((mean + interest[1, year]) ** 2) ** 2
            weight = max(p[1][n, i], p[1][after, i]) * interest[0, year] * 1e-5
            if mean <= _SUDDEN and not weight * (fourth + curvature) > allowed:
                continue
            opens, closes = start[n, i], start[n, i] + h
            last, is_old = edges[_LAST_EXIT, 1, i], closes > longest[1, i] + TOLERANCE
            if mean <= _SUDDEN or p[0][after, i] * interest[0, year] > 30 * allowed:
                for window in range(_STEEP + 1):
                    step = min(1.0 if is_old else longest[0, i], 0.5**window)
                    error = weight * step * step * (step * fourth + curvature)
                    if not error > allowed * (2 if window == _STEEP else 1):
                        break
                    own = _OLD_AGE if is_old and not window else window
                    widen(edges[own], i, opens, closes + 0.5 * window)
            elif p[0][n, i] * interest[0, year] > (30 * allowed if last > -_FAR else 1e-14):
                if last > -_FAR and abs(last - opens) > TOLERANCE:
                    widen(edges[_STEEP], i, min(last, opens), min(last, opens))
                edges[_LAST_EXIT, 0, i] = edges[_LAST_EXIT, 1, i] = max(last, opens)
