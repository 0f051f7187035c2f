"""The variance of the loss that arises within steps whose instalments are summed.

Hattendorff's theorem squares the sum at risk, which jumps with each instalment. The straight line
that the solver has for a step's reserve gives the mean of that sawtooth, but not its mean square.
So each step is gone through again, backward from instalment to instalment. With s the time that is
left of the step, c the continuous payments, and all amounts discounted to the valuation date,

    dU_j/ds = c_j + Σ_k μ_jk R_jk,    dC_j/ds = Σ_k μ_jk (R_jk² + C_k − C_j),

where R_jk = b_jk + U_k − U_j. The reserve U starts from the solver's value and the variance C from
0. The rates and amounts are linear in s, through their values at the Gauss points, so nothing is
looked up again. The classical Runge-Kutta method of order four solves the equations.
"""

import math

import numpy as np

from ultimo.engine.analysis.step_sums import StepSums
from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import BYTES
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import inlined, lean_kernel
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    any_of,
    filled,
    larger,
    load,
    multiply_add,
    store,
    vectors,
    where,
)
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import Moment
from ultimo.engine.products.payments import Annuity
from ultimo.engine.solver.markov_chain import EXIT
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis

_LONGEST = 0.1
"""The longest Runge-Kutta stride, in years."""

_HAZARDS = 0.025, 0.006
"""The most hazard in a stride at the valuation date, and by how much that rises each year.

Where the hazard is high, few lives are left after some years, so later errors count for less.
"""

_IN_CACHE = 80_000  # the numbers in the part of the table that is made and used at a time
_NEVER = 1e6
_ROOT_3 = math.sqrt(3)

# The table of inputs is [item, part, step, model point]. The items are the states, the edges and
# the series of instalments, in that order, and each has four parts. A state has its continuous
# payments at the Gauss points and its reserve at the end, and the first also the most hazard in a
# stride. An edge has its intensity and its sum at both points. A series has its equivalents at
# the start, at both points and at the end.
_PARTS = 4
_SERIES_PARTS = {Timing.AFTER_VALUE: (0,), Timing.WITHIN_STEP: (1, 2), Timing.BEFORE_MASSES: (3,)}
_NOW, _TRIAL, _SLOPE, _SUM = range(4)


def variance_in_steps(discretised: DiscretisedBasis, at_ends: Floats, is_wanted: Flags) -> Floats:
    """The variance C of each step that ``is_wanted``, by the state at its start; 0 for the others.

    The basis's cash flows must be in money. ``at_ends`` are their discounted reserves at the end of
    each step, before its masses. They and the result are [state, step, model point].
    """
    grid, states = discretised.chain.grid, len(at_ends)
    edges = [edge for edge in discretised.chain.edges if edge.intensity is not None]
    sums, series = StepSums(grid.start.shape), dict[tuple[int, Moment, float], int]()
    items = {(edge.transition, edge.source): states + k for k, edge in enumerate(edges)}

    def add(item: int, parts: tuple[int, ...], *factors: Floats) -> None:
        for point, part in enumerate(parts):
            own = (f if f.ndim == 2 else f[min(point, len(f) - 1)] for f in factors)
            sums.add(_PARTS * item + part, Timing.AFTER_VALUE, 1, *own)

    for state, reserve in enumerate(at_ends):
        add(state, (2,), reserve)
    add(0, (3,), _HAZARDS[0] + _HAZARDS[1] * np.maximum(grid.time, 0.0))
    for k, edge in enumerate(edges):
        add(states + k, (0, 1), edge.rates[Timing.WITHIN_STEP])
    for own in discretised.cash_flows:
        if own.summed and isinstance(own.payment, Annuity):
            key = own.state, own.payment.start, float(own.payment.frequency)
            item = states + len(edges) + series.setdefault(key, len(series))
            add(item, _SERIES_PARTS[own.timing], own.amount, own.discount)
        elif own.timing == Timing.WITHIN_STEP and own.edge:
            add(items[own.edge.transition, own.state], (2, 3), own.amount, own.discount)
        elif own.timing == Timing.WITHIN_STEP:
            add(own.state, (0, 1), own.amount, own.discount)
    count, length = states + len(edges) + len(series), grid.length * is_wanted
    firsts = [np.maximum(start.duration(grid.policies), 0.0) for _, start, _ in series]
    ends = [(edge.source, states if edge.target == EXIT else edge.target) for edge in edges]
    layout = (
        np.array(ends, dtype=np.int64).reshape(-1, 2),
        np.array([(state, frequency) for state, _, frequency in series]).reshape(-1, 2),
        np.zeros((count, _PARTS, SIMD_WIDTH)),
        np.zeros((_SUM + 1, 2, states + 1, SIMD_WIDTH)),
        np.zeros(states, dtype=np.int64),
    )
    variance = np.empty(at_ends.shape)
    at_a_time = max(_IN_CACHE // (_PARTS * count * length.shape[1]), 1)
    for steps, rows in sums.in_parts(_PARTS * count, at_a_time):
        table, lengths = rows.reshape(count, _PARTS, *rows.shape[1:]), length[steps]
        for parts, first, key in zip(table[count - len(series) :], firsts, series, strict=True):
            _restore_instalments(grid.start[steps], lengths, first, key[2], parts)
        found = np.empty((states, *lengths.shape))
        addresses = table.ctypes.data, lengths.ctypes.data, found.ctypes.data
        _solve_steps(addresses, lengths.size, *layout)
        variance[:, steps] = found
    return variance


@lean_kernel
def _restore_instalments(
    start: Floats, length: Floats, first: Floats, frequency: float, parts: Floats
) -> None:
    """Turn the discounted equivalents of a series back into its instalments, in place.

    The ``parts`` become the time s of the step's last instalment, its discounted size, and how much
    larger each is than the next. The sizes keep the sum and the mean date of the equivalents.
    """
    for n in range(len(start)):
        for i in range(len(first)):
            since, h = start[n, i] - first[i], length[n, i]
            last = np.ceil((since + h - TOLERANCE) * frequency) - 1.0
            count = last - np.floor((since + TOLERANCE) * frequency)
            left = since + h - last / frequency
            early, late = 0.5 * h * parts[1, n, i], 0.5 * h * parts[2, n, i]
            total = parts[0, n, i] + early + late + parts[3, n, i]
            moment = h * (parts[0, n, i] + GAUSS[1] * early + GAUSS[0] * late)
            tilt = (moment - total * left) * frequency - total * 0.5 * (count - 1.0)
            change = 12.0 * tilt / (count * (count * count - 1.0)) if count > 1.0 else 0.0
            is_paid = (count > 0.0) & (total != 0.0) & (h > 0.0)
            parts[0, n, i] = left if is_paid else _NEVER
            parts[1, n, i] = total / max(count, 1.0) - 0.5 * (count - 1.0) * change
            parts[2, n, i] = change


@lean_kernel
def _solve_steps(
    addresses: tuple[int, int, int],
    size: int,
    edges: Ints,
    series: Floats,
    inputs: Floats,
    work: Floats,
    exits: Ints,
) -> None:
    """Write C for each of so many steps, given the ``addresses`` of the table, the lengths and C.

    ``edges`` has the source and target of each, and ``series`` the state and frequency of each.
    ``inputs`` is room for one step of the table. ``work`` is [stage, U or C, state, lane], with
    a last state for the policies that have ended. ``exits`` is room for each state's one edge, in
    the steps in which no state has any other than a single way out of the chain.
    """
    x, w, states = vectors(inputs, 0), vectors(work, 0), work.shape[2] - 1
    first_series = states + len(edges)
    for first in range(0, size, SIMD_WIDTH):
        lanes, offset = min(SIMD_WIDTH, size - first), BYTES * first
        h, s = load(addresses[1] + offset, lanes), filled(0.0)
        per_year = _ROOT_3 / larger(h, 1e-6)
        for item in range(len(inputs)):
            for part in range(_PARTS):
                place = addresses[0] + BYTES * size * (_PARTS * item + part)
                x[item, part] = load(place + offset, lanes)
            for part in range(0, 0 if item >= first_series else 2 if item < states else 4, 2):
                slope = (x[item, part] - x[item, part + 1]) * per_year
                x[item, part], x[item, part + 1] = x[item, part + 1] - GAUSS[0] * h * slope, slope
        fastest, coupled = x[0, 3] / _LONGEST, 0
        for j in range(states):
            w[_NOW, 0, j], w[_NOW, 1, j], leaving = x[j, 2], filled(0.0), filled(0.0)
            exits[j] = -1
            for e in range(len(edges)):
                item = states + e
                if edges[e, 0] == j and (any_of(x[item, 0] != 0.0) or any_of(x[item, 1] != 0.0)):
                    leaving += x[item, 0] + 0.5 * h * x[item, 1]
                    coupled += exits[j] >= 0 or edges[e, 1] < states
                    exits[j] = item
            fastest = larger(fastest, leaving)
        stride = x[0, 3] / fastest
        while any_of(h > s):
            stop = where(h > s + stride, s + stride, h)
            for k in range(first_series, len(inputs)):
                stop = where(stop - TOLERANCE > x[k, 0], x[k, 0], stop)
            if coupled:
                _advance(inputs, work, edges, s, stop - s)
            for j in range(0 if coupled else states):
                _advance_alone(inputs, work, j, exits[j], s, stop - s)
            s = stop
            for k in range(first_series, len(inputs)):
                is_due, j = s + 2 * TOLERANCE > x[k, 0], int(series[k - first_series, 0])
                w[_NOW, 0, j] += where(is_due, x[k, 1], 0.0)
                x[k, 1] += where(is_due, x[k, 2], 0.0)
                x[k, 0] += where(is_due, 1.0 / series[k - first_series, 1], 0.0)
        for j in range(states):
            store(addresses[2] + BYTES * size * j + offset, lanes, w[_NOW, 1, j])


@inlined
def _advance(inputs: Floats, work: Floats, edges: Ints, s: Floats, stride: Floats) -> None:
    """Take U and C from the time ``s`` one Runge-Kutta ``stride`` further."""
    x, w, states = vectors(inputs, 0), vectors(work, 0), work.shape[2] - 1
    for stage in range(4):
        at = _TRIAL if stage else _NOW
        time = multiply_add(0.5 * ((stage + 1) // 2), stride, s)
        for j in range(states):
            w[_SLOPE, 0, j], w[_SLOPE, 1, j] = multiply_add(time, x[j, 1], x[j, 0]), filled(0.0)
        for e in range(len(edges)):
            j, k, item = edges[e, 0], edges[e, 1], states + e
            rate = multiply_add(time, x[item, 1], x[item, 0])
            at_risk = multiply_add(time, x[item, 3], x[item, 2]) + w[at, 0, k] - w[at, 0, j]
            square = multiply_add(at_risk, at_risk, w[at, 1, k] - w[at, 1, j])
            w[_SLOPE, 0, j] = multiply_add(rate, at_risk, w[_SLOPE, 0, j])
            w[_SLOPE, 1, j] = multiply_add(rate, square, w[_SLOPE, 1, j])
        weight, reach = 1 / 3 if 0 < stage < 3 else 1 / 6, stride * (0.5 if stage < 2 else 1.0)
        for j in range(states):
            for part in range(2):
                slope = w[_SLOPE, part, j]
                so_far = multiply_add(weight, slope, w[_SUM, part, j] if stage else filled(0.0))
                if stage < 3:
                    w[_SUM, part, j] = so_far
                    w[_TRIAL, part, j] = multiply_add(reach, slope, w[_NOW, part, j])
                else:
                    w[_NOW, part, j] = multiply_add(stride, so_far, w[_NOW, part, j])


@inlined
def _advance_alone(
    inputs: Floats, work: Floats, j: int, item: int, s: Floats, stride: Floats
) -> None:
    """Do what ``_advance`` does for a state j whose one exit is the ``item``, or -1 if it has none.

    Such a state needs no other, so all its numbers stay in the processor's registers.
    """
    x, w = vectors(inputs, 0), vectors(work, 0)
    reserve, variance = w[_NOW, 0, j], w[_NOW, 1, j]
    u, c, sum_u, sum_c = reserve, variance, filled(0.0), filled(0.0)
    has_exit, item = 1.0 if item >= 0 else 0.0, max(item, 0)
    for stage in range(4):
        time = multiply_add(0.5 * ((stage + 1) // 2), stride, s)
        rate = has_exit * multiply_add(time, x[item, 1], x[item, 0])
        at_risk = multiply_add(time, x[item, 3], x[item, 2]) - u
        slope_u = multiply_add(rate, at_risk, multiply_add(time, x[j, 1], x[j, 0]))
        slope_c = rate * multiply_add(at_risk, at_risk, 0.0 - c)
        weight, reach = 1 / 3 if 0 < stage < 3 else 1 / 6, stride * (0.5 if stage < 2 else 1.0)
        sum_u, sum_c = multiply_add(weight, slope_u, sum_u), multiply_add(weight, slope_c, sum_c)
        u, c = multiply_add(reach, slope_u, reserve), multiply_add(reach, slope_c, variance)
    w[_NOW, 0, j] = multiply_add(stride, sum_u, reserve)
    w[_NOW, 1, j] = multiply_add(stride, sum_c, variance)
