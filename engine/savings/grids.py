"""The nodes that a projection of savings needs, besides those of the reserves.

Instalments are summed within steps wherever that keeps the accounts as accurate as the reserves.
The dividend's rule and the price of a bonus unit decide where it does not.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import TERM, VALUATION, Dates, Moment, Window
from ultimo.engine.products.payments import Annuity, LumpSum
from ultimo.engine.products.policies import Policies
from ultimo.engine.savings.dividends import Dividends, Rule
from ultimo.engine.savings.lump_sums import DividendDates
from ultimo.engine.solver.kolmogorov import solve_forward
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis
from ultimo.engine.valuation.model import Model

# Where the price of a unit falls to 0 at the end of the term, Q grows like a logarithm.
_NEAR_THE_END = tuple(Dates(Moment("term", -(4.0**-k))) for k in range(2, 6))

_AGREED_TERM = Moment("(agreed term)")
_OUTLIVING = Window(Moment("(outliving from)"), Moment("(outliving until)"))
_FAR = 1e3  # a window that opens this late and closes this early is empty
_HARDLY_ANYBODY = 1e-7
_SURVEYED = 500  # policies at a time
_MONTHLY_YEARS, _QUARTERLY_YEARS = 3, 10  # before the price of a unit reaches 0
_STEPS_BY_STRENGTH = ((0.01, 1), (0.05, 2), (0.1, 4), (0.2, 8))
_MESH = 64  # points a year at which forces of interest are compared


def with_dates(model: Model, dividends: Dividends | Rule, horizon: float) -> Model:
    """Give the model with bonus units, and with the dates that these dividends need.

    Its policies must come from ``with_windows``, and end within ``horizon`` years.
    """
    breaks = dividends.breaks if isinstance(dividends, Dividends) else ()
    times = [*breaks, *model.knots]
    dates, steps = [*model.extra_dates, *_NEAR_THE_END], _summed_steps(model, dividends)
    if steps is None:
        model = replace(model.with_instalments_on_nodes, steps_per_year=model.steps_per_year or 4)
    else:
        dates += [
            Dates(VALUATION, 1 / steps),
            *_as_prices_fall(model),
            *model.instalments_in(_OUTLIVING),
        ]
        dates += _large_instalments(model)
        if isinstance(dividends, Dividends) and dividends.of_excess_interest:
            times += _crossings(model, horizon)
    dates += [Dates(Moment("valuation", time)) for time in times]
    if isinstance(dividends, Dividends) and (lump_sums := DividendDates.of(dividends)):
        dates.append(lump_sums.for_grids)
    return replace(model, bonus=True, extra_dates=tuple(dates))


def with_windows(model: Model, policies: Policies) -> Policies:
    """Give policies the durations that the dates of ``with_dates`` refer to."""
    if not model.summed_dates:
        return policies
    ended = model.with_terms(policies)
    is_for_life = ended.term > model.closing_ages(policies) - policies.issue_age - TOLERANCE
    opens, closes = _outliving(model, ended)
    durations = {
        _AGREED_TERM.clock: np.where(is_for_life, -_FAR, ended.term),
        _OUTLIVING.opens.clock: opens,
        _OUTLIVING.closes.clock: closes,
    }
    return replace(policies, parameters={**policies.parameters, **durations})


def _outliving(model: Model, policies: Policies) -> Floats:
    """Find when lives outlast the technical table on the market basis: [2, policy], as durations.

    Their reserve is then just the instalment that is due, which no sum within a step can stand for.
    The window opens as the price of a unit falls, and closes when hardly anybody is left.
    """
    technical, market = (
        [
            rate.closing_ages(policies)
            for own, rate in basis.transitions(model.product).items()
            if own.is_death
        ]
        for basis in (model.technical, model.market)
    )
    edges = np.repeat([[_FAR], [-_FAR]], len(policies), axis=1)
    closed = np.min([np.full(len(policies), np.inf), *technical], axis=0)
    is_outlived = np.max([np.zeros(len(policies)), *market], axis=0) > closed + TOLERANCE
    closed = closed - 1 - policies.issue_age
    rows = np.flatnonzero(is_outlived & (closed < policies.term))
    dates = [date for date in model.dates if not date.window]
    for first in range(0, len(rows), _SURVEYED):
        own = rows[first : first + _SURVEYED]
        grid = Grid.through(policies.take(own), dates)
        chain = DiscretisedBasis.of(model, model.market, grid).chain
        alive = solve_forward(chain, model.start_states(grid.policies.state)).at_nodes.sum(axis=0)
        last = np.where(alive > _HARDLY_ANYBODY, grid.end, -_FAR).max(axis=0)
        edges[:, own] = np.where(
            last > closed[own], [closed[own] - _MONTHLY_YEARS, last], edges[:, own]
        )
    return edges


def _summed_steps(model: Model, dividends: Dividends | Rule) -> int | None:
    """Give the regular steps a year with summed instalments, or None if they need nodes.

    They do where a floor or a jump of the discount factor would fall inside a long step, where
    a continuous dividend is a large share of an account, and for a share of the contribution.
    """
    if not (model.summed_dates and isinstance(dividends, Dividends)) or dividends.non_negative:
        return None
    if dividends.of_contribution:
        return None
    if not all(basis.interest.is_continuous for basis in (model.technical, model.market)):
        return None
    if dividends.frequency != "continuous":
        return 1
    strength = max(dividends.largest("of_surplus"), 0.5 * dividends.largest("of_savings"))
    return next((steps for most, steps in _STEPS_BY_STRENGTH if strength <= most), None)


def _large_instalments(model: Model) -> Iterator[Dates]:
    """Give the dates of bonus annuities that come less often than monthly, and so get nodes."""
    bonus = (own for own in model.product.payments if isinstance(own, Annuity) and own.bonus)
    return (a.instalment_dates for a in bonus if a.frequency != "continuous" and a.frequency < 12)


def _as_prices_fall(model: Model) -> Iterator[Dates]:
    """Give shorter steps before each bonus payment stops, unless another one takes over."""
    bonus = [payment for payment in model.product.payments if payment.bonus]
    for payment in (own for own in bonus if not isinstance(own, LumpSum)):
        later = (p for p in bonus if (p.at if isinstance(p, LumpSum) else p.start) == payment.stop)
        if not set(payment.states) <= {state for own in later for state in own.states}:
            stop = _AGREED_TERM if payment.stop == TERM else payment.stop
            yield from model.instalments_in(Window(stop.later(-_MONTHLY_YEARS), stop))
            yield Dates(VALUATION, 1 / 4, window=Window(stop.later(-_QUARTERLY_YEARS), stop))


def _crossings(model: Model, horizon: float) -> list[float]:
    """Find the times at which the excess interest changes sign, where its floor makes a kink."""
    times = np.arange(np.ceil(horizon) * _MESH + 2) / _MESH
    ratio = model.technical.interest.discount(times) / model.market.interest.discount(times)
    excess = np.diff(np.log(ratio))
    before = np.flatnonzero(excess[:-1] * excess[1:] < -1e-28)
    found = times[before] + (0.5 + excess[before] / (excess[before] - excess[before + 1])) / _MESH
    return [float(time) for time in found]
