"""Merging the series of dates that a model needs into the nodes of each policy's grid."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.tolerances import EVE, TOLERANCE
from ultimo.engine.products.dates import ISSUE, Dates, Moment
from ultimo.engine.products.policies import Policies

_NEVER = 1e6  # years between the dates of a series that has only one
_AT_ISSUE = Dates(ISSUE)


def merged(policies: Policies, dates: Iterable[Dates]) -> Floats:
    """The valuation date, issue, the term and ``dates`` as rising durations, [node, model point].

    Each column ends with its term at least twice.
    """
    series = _Series.of(policies, dates)
    nodes = np.empty((int(series.most_nodes.max()) + 1, len(policies)))
    used = _merge_series(series.first, series.every, series.last, series.now, policies.term, nodes)
    return nodes[: used + 1]


def dates_by_age(policies: Policies, dates: Iterable[Dates]) -> list[Floats]:
    """Keys for grouping policies by those of ``dates`` that depend on age.

    Policies of one duration and term that agree in all keys get the same nodes from them.
    """
    series = _Series.of(policies, (date for date in dates if date.by_age))
    return [*series.first, *series.last]


def most_nodes(policies: Policies, dates: Iterable[Dates]) -> Ints:
    """An upper bound on the number of nodes of each policy."""
    return _Series.of(policies, dates).most_nodes


@dataclass(frozen=True)
class _Series:
    """Series of equally spaced durations, cut to the time from the valuation date to the term.

    ``first`` and ``last`` are [series, model point], and the spacing ``every`` is [series]. A model
    point that has no date of a series starts it after it ends. ``now`` is each model point's first
    node: the valuation date, or its eve if a transition is due then. ``most_nodes`` bounds the
    number of nodes that the series give together.
    """

    now: Floats
    first: Floats
    every: Floats
    last: Floats
    most_nodes: Ints

    @classmethod
    def of(cls, policies: Policies, dates: Iterable[Dates]) -> "_Series":
        """Turn ``dates`` into durations for each policy. The date of issue is always among them."""
        wanted, now = list(dates), policies.duration
        wanted += [] if _AT_ISSUE in wanted else [_AT_ISSUE]
        known: dict[Moment, Floats] = {}
        oldest: dict[Hashable, float] = {}

        def at(moment: Moment) -> Floats:
            if (found := known.get(moment)) is None:
                found = known[moment] = moment.duration(policies)
            return found

        def lived(moment: Moment) -> Floats:
            return policies.duration - TOLERANCE - at(replace(moment, years=0.0))

        for moment in [series.first for series in wanted if series.with_eve]:
            wanted.append(Dates(replace(moment, years=moment.years - EVE)))
            is_next_day = np.abs(at(moment) - policies.duration) < EVE - TOLERANCE
            now = np.where(is_next_day & (now > TOLERANCE), at(moment) - EVE, now)
        first, last = np.empty((2, len(wanted), len(policies)))
        nodes, every = np.full(len(policies), 2.0), list[float]()
        for series in wanted:
            since, until = policies.duration, policies.term
            if math.isfinite(series.older_than):
                clock = series.first.clock, series.first.own_years
                if clock not in oldest:
                    oldest[clock] = float(lived(series.first).max(initial=-math.inf))
                if not oldest[clock] > series.older_than:
                    continue
                until = np.where(lived(series.first) > series.older_than, until, -_NEVER)
            if series.window:
                since = np.maximum(since, at(series.window.opens))
                until = np.minimum(until, at(series.window.closes))
            start = np.maximum(at(series.first), 0.0) if series.from_issue else at(series.first)
            row = first[len(every)], last[len(every)]
            if _cut(start, float(series.every), at(series.last), since, until, *row, nodes):
                every.append(series.every)
        if np.isnan(nodes).any():
            raise ModelError("a date of the policy is unknown: give its ages, term and year")
        used = slice(len(every))
        spacing = np.array(every, dtype=np.float64)
        return cls(now, first[used], spacing, last[used], nodes.astype(np.int64))


@kernel
def _cut(
    start: Floats,
    every: float,
    stop: Floats,
    since: Floats,
    until: Floats,
    first: Floats,
    last: Floats,
    nodes: Floats,
) -> bool:
    """Cut one series to the durations from ``since`` to ``until``; tell whether any date is left.

    Its ``first`` and ``last`` durations are written, and its number of dates is added to ``nodes``,
    which turns NaN where a time is unknown. All arrays are [model point].
    """
    spacing, used = min(every, _NEVER), 0
    for i in range(len(start)):
        passed = np.ceil((since[i] - start[i]) / spacing) if every < _NEVER else 0.0
        begin, end = start[i] + max(passed, 0.0) * spacing, min(stop[i], until[i])
        is_used = (begin <= end + TOLERANCE) & (begin > since[i] - 1.0)
        count = np.floor((end + TOLERANCE - begin) / spacing) + 1.0
        nodes[i] += (count if is_used else 0.0) + 0.0 * (start[i] + stop[i] + until[i])
        first[i], last[i] = begin if is_used else _NEVER, end if is_used else -_NEVER
        used += is_used
    return used > 0


@kernel
def _merge_series(
    first: Floats, every: Floats, last: Floats, now: Floats, term: Floats, out: Floats
) -> int:
    """Merge the series of a ``_Series`` into increasing nodes, and return the number of steps.

    ``out`` is [node, model point]. Each node is the earliest date of any series that is more than
    ``TOLERANCE`` after the node before. A model point that has reached its term repeats it. To save
    time a series is looked at only from when some model point can reach it, until all are past it.
    """
    width = len(now)
    begins = np.full(len(every), np.inf)
    for k in range(len(every)):
        for i in range(width):
            begins[k] = min(begins[k], first[k, i] - now[i])
    order, has_begun = np.argsort(begins), np.zeros(len(every), dtype=np.bool_)
    has_ended = np.zeros(len(every), dtype=np.bool_)
    out[0] = now
    for node in range(len(out) - 1):
        here, nearest, running = out[node], out[node + 1], 0
        for i in range(width):
            goes_on = here[i] < term[i] - TOLERANCE
            nearest[i] = term[i] if goes_on else here[i]
            running += goes_on
        if not running:
            return node + 1
        for k in order:
            if has_ended[k]:
                continue
            if not has_begun[k]:
                reached, earliest = 0, begins[k] - TOLERANCE
                for i in range(width):
                    reached += nearest[i] - now[i] > earliest
                if not reached:
                    break
                has_begun[k] = True
            spacing, ahead = min(every[k], _NEVER), 0
            frequency = 1 / spacing
            for i in range(width):
                passed = np.floor((here[i] + TOLERANCE - first[k, i]) * frequency) + 1.0
                date = first[k, i] + max(passed, 0.0) * spacing
                is_ahead = date <= last[k, i] + TOLERANCE
                nearest[i] = date if is_ahead & (date < nearest[i]) else nearest[i]
                ahead += is_ahead
            has_ended[k] = ahead == 0
    return len(out) - 1
