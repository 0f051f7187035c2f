"""The payments that ``thiele_kernel`` values, and how it adds up those of one step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.compiling import inlined, variable
from ultimo.engine.numerics.magnus import (
    LENGTH,
    MEAN,
    Generator,
    chunk_space,
)
from ultimo.engine.numerics.simd import (
    SIMD_WIDTH,
    filled,
    load,
    multiply_add,
    vectors,
    where,
)
from ultimo.engine.rates.base import CERTAIN
from ultimo.engine.solver.cash_flows import Flow
from ultimo.engine.solver.instalments import (
    AT_END,
    AT_START,
    EARLY,
    END_DISCOUNTS,
    LAST_STEP,
    LATE,
    NODE_DISCOUNTS,
    ON_NODE,
    POINT_DISCOUNTS,
    reaches,
)
from ultimo.engine.solver.payment_terms import (
    AMOUNT,
    DISCOUNT,
    FROM,
    RATE,
    UNTIL,
    Summed,
    in_runs,
    size_in_step,
    terms_of,
)

# The kernel's vectors, [part, set of cash flows × state, lane]. The first five are payments: at the
# start of the step, at the two Gauss points, at its end, and before the value at the next node.
AFTER, EARLY_RATE, LATE_RATE, END, BEFORE, MIDDLE, START, FIRST, SECOND = range(9)
_PARTS = {
    Timing.AFTER_VALUE: AFTER,
    Timing.WITHIN_STEP: EARLY_RATE,
    Timing.BEFORE_MASSES: END,
    Timing.AT_MASSES: END,
    Timing.BEFORE_VALUE: BEFORE,
}


class Payments(NamedTuple):
    """The payments of all sets: a table of ``terms`` with three more columns.

    They are the part, the place, and whether the term stands for summed instalments. A place is a
    state of one set, and a set pays nothing from its step in ``ends`` on. ``is_paid``, [part,
    place], marks what the current step pays.

    Each of the ``runs`` pays one ``summed`` series in one place. It is a row of the series, the
    place, whether instalments on nodes count, and a range of the rows of ``sizes`` to add up.
    """

    terms: Ints
    summed: Summed
    runs: Ints
    sizes: Ints
    ends: Ints
    is_paid: Flags

    @classmethod
    def of(
        cls, sets: Sequence[Sequence[Flow]], states: int, addresses: Addresses
    ) -> tuple["Payments", list[int]]:
        """Describe the sets, and give also the rank of each among them in the kernel's results.

        A set's reserve is 0 after its last payment, so those that pay longest come first.
        """
        flows = [flow for own in sets for flow in own]
        of_set = [k for k, own in enumerate(sets) for _ in own]
        terms, table = terms_of(flows, addresses)
        series, summed = Summed.of(flows, addresses)
        ends = [0] * len(sets)
        last_steps = [
            (term.position, last) for term, last in zip(terms, table[:, UNTIL], strict=True)
        ]
        last_steps += [(own.position, summed.table.series[own.series, LAST_STEP]) for own in series]
        for position, last in last_steps:
            ends[of_set[position]] = max(ends[of_set[position]], last)
        order = sorted(range(len(sets)), key=lambda k: -ends[k])
        rank = [order.index(k) for k in range(len(sets))]
        places = [rank[k] * states + flow.state for k, flow in zip(of_set, flows, strict=True)]
        rows = [(_PARTS[flow.timing] + point, places[k], flow.summed) for k, flow, point in terms]
        table = np.hstack([table, np.array(rows, dtype=np.int64).reshape(-1, 3)])
        runs: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
        for k, flow, row, size in series:
            runs.setdefault((row, places[k], bool(flow.on_nodes)), []).append((size,))
        is_paid = np.empty((BEFORE + 1, len(sets) * states), dtype=bool)
        return cls(
            table, summed, *in_runs(runs, (3, 1)), np.array(ends, dtype=np.int64), is_paid
        ), rank

    def space(self) -> Floats:
        """Room for the kernel's vectors."""
        return chunk_space(SECOND + 1, self.is_paid.shape[1])


class Step(NamedTuple):
    """Step ``n`` of ``width`` model points from the ``first``, ``offset`` bytes into the arrays.

    So many ``entries`` of its matrices and ``places`` are in use.
    """

    n: int
    first: int
    width: int
    offset: int
    entries: int
    places: int


@inlined
def state_of(g: Generator, place: int) -> int:
    """The state of a place. Dividing numbers without a sign is quicker."""
    return variable(int(np.uint32(place) % np.uint32(g.states)))


@inlined
def assemble(g: Generator, work: Floats, space: Floats, payments: Payments, step: Step) -> None:
    """Add up a step's expected discounted payments by part and place, and mark those that have any.

    Only ``BEFORE`` is left unset where nothing is paid.
    """
    terms, is_paid = payments.terms, payments.is_paid
    is_paid[:] = False
    _assemble_summed(g, work, space, payments, step)
    for k in range(len(terms)):
        part, j = terms[k, UNTIL + 1], terms[k, UNTIL + 2]
        node = step.n + (part == BEFORE)
        if not terms[k, FROM] <= node < terms[k, UNTIL]:
            continue
        row, has_others = BYTES * node * g.width, is_paid[part, j]
        amount, discount = terms[k, AMOUNT] + row, terms[k, DISCOUNT] + row
        rate, is_paid[part, j] = terms[k, RATE], True
        is_summed, state = terms[k, UNTIL + 3], state_of(g, j)
        for c in range(0, step.width, SIMD_WIDTH):
            u, at = vectors(space, c), BYTES * (step.first + c)
            value, so_far = (
                load(amount + at, step.width - c),
                u[part, j] if has_others else filled(0.0),
            )
            if rate != ABSENT:
                value *= load(rate + row + at, step.width - c)
            if is_summed:
                value = _unless_left_at_once(vectors(work, c), state, value)
            u[part, j] = multiply_add(value, load(discount + at, step.width - c), so_far)
    for part in range(BEFORE):
        for j in range(step.places):
            for c in range(0, 0 if is_paid[part, j] else step.width, SIMD_WIDTH):
                vectors(space, c)[part, j] = filled(0.0)


@inlined
def _assemble_summed(
    g: Generator, work: Floats, space: Floats, payments: Payments, step: Step
) -> None:
    """Start the work of ``assemble`` with the summed instalments, which fill four parts each."""
    runs, table, stride = payments.runs, payments.summed.table, BYTES * g.steps * g.width
    for k in range(len(runs)):
        series, j, on_nodes = runs[k, 0], runs[k, 1], np.float64(runs[k, 2])
        if not reaches(table, series, step.n):
            continue
        has_others, state = payments.is_paid[AFTER, j], state_of(g, j)
        payments.is_paid[:BEFORE, j] = True
        nodes, points = table.series[series, NODE_DISCOUNTS], table.series[series, POINT_DISCOUNTS]
        ends = table.series[series, END_DISCOUNTS]
        for c in range(0, step.width, SIMD_WIDTH):
            u, own = vectors(space, c), vectors(table.amounts, step.first + c)
            at, lanes, size = step.offset + BYTES * c, step.width - c, filled(0.0)
            for row in range(np.uint64(runs[k, 3]), np.uint64(runs[k, 4])):
                size = multiply_add(
                    1.0,
                    size_in_step(payments.summed, payments.sizes[row, 0], step.n, step.first + c),
                    size,
                )
            inside = _unless_left_at_once(vectors(work, c), state, size)
            due = multiply_add(
                inside, own[series, AT_START], on_nodes * size * own[series, ON_NODE]
            )
            u[AFTER, j] = multiply_add(
                due, load(nodes + at, lanes), u[AFTER, j] if has_others else filled(0.0)
            )
            u[EARLY_RATE, j] = multiply_add(
                inside * own[series, EARLY],
                load(points + at, lanes),
                u[EARLY_RATE, j] if has_others else filled(0.0),
            )
            u[LATE_RATE, j] = multiply_add(
                inside * own[series, LATE],
                load(points + stride + at, lanes),
                u[LATE_RATE, j] if has_others else filled(0.0),
            )
            u[END, j] = multiply_add(
                inside * own[series, AT_END],
                load(ends + at, lanes),
                u[END, j] if has_others else filled(0.0),
            )


@inlined
def _unless_left_at_once(w: Floats, state: int, amount: Floats) -> Floats:
    """Set summed instalments to 0 in a state that is left at once, as after a table has closed.

    Their equivalents would not cancel there.
    """
    return where(w[MEAN, state] > -0.1 * CERTAIN * w[LENGTH, 0], amount, 0.0)
