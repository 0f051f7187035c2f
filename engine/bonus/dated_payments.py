"""Corrections for the payments that fall on dates inside the steps of a fund's timeline.

A step's dividend is declared at its middle, for the whole step. That is of order two while reserves
move smoothly, but a payment at the time τ makes them jump. Two first moments of the payments mend
this, and both are 0 for payments that are continuous:

- A premium earns dividends from τ on. So the dividend is declared on the reserve's mean over the
  step, which differs from the reserve at the middle by the payments times (τ - e) / h, where e is
  the nearer end of the step and h its length.
- A benefit has earned dividends until τ, but is paid on the units that were credited until e. The
  difference, the rate of dividend times the benefit times the *lag* τ - e, is paid with it.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.payments import Annuity
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.solver.cash_flows import CashFlow, Flow, SummedFlow


class _Intervals(NamedTuple):
    """Consecutive intervals of time from the valuation date, in which moments are taken.

    Interval j lies between ``edges`` j and j + 1 and begins in the step after the timeline's node
    ``after[j]``. Its payments times their distance from ``origin[j]``, and times ``scale[j]``, are
    added to the node ``target[j]``.
    """

    edges: Floats
    origin: Floats
    scale: Floats
    target: Ints
    after: Ints


def unit_lags(sampled: BlockOnTimeline, driver: AmountDriver) -> Floats | None:
    """Give a bonus unit's dated payments until the next node times their lags.

    The result is [unit state, node, group] and is discounted on the market curve. It is None
    if the unit pays nothing on dates.
    """
    times, span = sampled.times, sampled.unit_states
    nodes, credited = np.arange(len(times)), times + sampled.timeline.weight[: len(times)] / 2
    intervals = _Intervals(
        np.append(times, times[-1] + 1), credited, sampled.discount, nodes, nodes
    )
    if not (
        flows := _dated((own for own in sampled.block.market.flows if own.driver == driver), span)
    ):
        return None
    out = np.zeros((span.stop - span.start, *sampled.grid_nodes.shape))
    _add_moments(sampled, flows, span.start, intervals, out)
    return sampled.for_groups(out)


def mean_reserve_corrections(
    sampled: BlockOnTimeline, drivers: Sequence[AmountDriver]
) -> tuple[list[AmountDriver], Floats]:
    """Give what turns technical reserves at the middle of each step into their means over it.

    The results are those of the ``drivers`` that have premiums or expenses on dates, and the
    corrections, [driver, live state, node, model point], discounted on the market curve.
    """
    times, steps = sampled.times, sampled.timeline.steps_per_year
    middles = np.flatnonzero(sampled.timeline.is_middle[: len(times)])
    half = np.arange(2 * len(middles))
    target = middles[half // 2]
    origin, scale = (half + 1) // 2 / steps, steps * sampled.discount[target]
    edges = np.arange(len(half) + 1) / (2 * steps)
    intervals = _Intervals(edges, origin, scale, target, target - 1 + half % 2)
    span = sampled.states.paying.span
    flows = [
        own
        for own in _dated(sampled.block.technical.flows, span)
        if own.category != "benefit" and own.edge is None
    ]
    found = [driver for driver in drivers if any(own.driver == driver for own in flows)]
    out = np.zeros((len(found), span.stop, *sampled.grid_nodes.shape))
    for driver, moments in zip(found, out, strict=True):
        _add_moments(sampled, [own for own in flows if own.driver == driver], 0, intervals, moments)
    return found, out


def mean_correction(sampled: BlockOnTimeline) -> Floats:
    """Give what turns ``guaranteed_reserve`` into its mean over each step, [state, node, group]."""
    block, out = sampled.block, np.zeros_like(sampled.probabilities)
    drivers, corrections = mean_reserve_corrections(sampled, list(block.technical_reserves))
    for driver, own in zip(drivers, corrections, strict=True):
        for copy in sampled.states.copies_paying(driver):
            out[copy.span] += sampled.for_groups(own) * sampled.by_group(block.held(driver))
    return sampled.in_unit_states(out * sampled.probabilities)


def _dated(flows: Iterable[Flow], states: slice) -> list[Flow]:
    """Keep the flows that are paid on dates and in some ``states``."""
    return [
        own
        for own in flows
        if states.start <= own.state < states.stop
        if isinstance(own, SummedFlow) or own.timing != Timing.WITHIN_STEP
    ]


def _add_moments(
    sampled: BlockOnTimeline, dated: Sequence[Flow], shift: int, intervals: _Intervals, out: Floats
) -> None:
    """Add the moments of flows to ``out``, [state from number ``shift`` on, node, model point]."""
    grid = sampled.block.grid
    on_arrays = [own for own in dated if isinstance(own, CashFlow)]
    for own in dated:
        result = out[own.state - shift]
        if isinstance(own, SummedFlow):
            series, dates = own.instalments, own.instalments.dates
            factor = series.factor
            if series.inflation:
                prices = series.discounts.prices(series.inflation)[0]
                factor = prices if factor is None else factor * prices
            factor = np.empty((0, 0)) if factor is None else np.ascontiguousarray(factor)
            is_early = any(
                other.payment is own.payment and other.timing == Timing.BEFORE_VALUE
                for other in on_arrays
            )
            first = dates.first - grid.policies.duration + (-NUDGE if is_early else NUDGE)
            by_policy = np.array([first, dates.number, series.size], dtype=np.float64)
            place = sampled.grid_nodes, intervals, result
            _add_series(by_policy, float(dates.frequency), factor, *place)
        elif not (isinstance(own.payment, Annuity) and own.payment.summed):
            amount = own.amount if own.rate is None else own.amount * own.rate
            time = grid.node_times[1:] if own.timing.is_at_end else grid.time
            side = NUDGE if own.timing == Timing.AFTER_VALUE else -NUDGE
            _add_dates(np.ascontiguousarray(amount), time, side, intervals, result)


@kernel
def _add_series(
    by_policy: Floats,
    frequency: float,
    factor: Floats,
    grid_nodes: Ints,
    intervals: _Intervals,
    out: Floats,
) -> None:
    """Add the moments of regular instalments to ``out``, [node, model point], in closed form.

    ``by_policy`` has each model point's first time, number of instalments and their size. Unless it
    is empty, ``factor``, [step, model point], multiplies them as it stands at the node before.
    """
    first, number, size, period = by_policy[0], by_policy[1], by_policy[2], 1 / frequency
    earliest, latest = first.min(), (first + (number - 1) * period).max()
    moments = np.empty(len(first))
    for j in range(len(intervals.origin)):
        start, stop, origin = intervals.edges[j], intervals.edges[j + 1], intervals.origin[j]
        if stop < earliest or start > latest:
            continue
        for i in range(len(first)):
            passed = min(max(np.ceil((start - first[i]) * frequency), 0.0), number[i])
            by_end = min(max(np.ceil((stop - first[i]) * frequency), 0.0), number[i])
            centre = first[i] + 0.5 * period * (passed + by_end - 1.0)
            moments[i] = size[i] * (by_end - passed) * (centre - origin)
        for i in range(len(first) if len(factor) else 0):
            moments[i] *= factor[max(grid_nodes[intervals.after[j], i], 0), i]
        row, scale = out[intervals.target[j]], intervals.scale[j]
        for i in range(len(first)):
            row[i] += scale * moments[i]


@kernel
def _add_dates(
    amount: Floats, time: Floats, side: float, intervals: _Intervals, out: Floats
) -> None:
    """Add the moments of sums to ``out``, [node, model point].

    ``amount`` and ``time`` are [step, model point]. A sum that is due on an edge counts in the
    interval on the ``side`` that this small shift in time gives.
    """
    for step in range(len(amount)):
        for i in range(amount.shape[1]):
            if amount[step, i] != 0.0:
                j = np.searchsorted(intervals.edges, time[step, i] + side) - 1
                if 0 <= j < len(intervals.origin):
                    lag = time[step, i] - intervals.origin[j]
                    out[intervals.target[j], i] += intervals.scale[j] * amount[step, i] * lag
