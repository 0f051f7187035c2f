"""Cash flows as a table of addresses, which the backward and the forward kernel both read."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, Addresses, find_steps_in_use
from ultimo.engine.numerics.arrays import Ints
from ultimo.engine.solver.cash_flows import Flow, SummedFlow
from ultimo.engine.solver.instalments import ON_NODE, PARTS, InstalmentTable

AMOUNT, DISCOUNT, RATE, IS_STORED, FROM, UNTIL = range(6)
"""The columns of a table of terms.

The first three are addresses of arrays [step, model point], and the rate may be absent. An amount
that is not stored is one row only, which ``instalments.refresh`` fills for each step. The amount is
0 outside the range of steps in the last two columns.
"""


class Term(NamedTuple):
    """One flow's payments of one timing, at one Gauss point if they are within steps.

    It ``is_summed`` if it stands for instalments inside the steps.
    """

    flow: int
    timing: Timing
    point: int
    is_summed: bool


def terms_of(
    flows: Sequence[Flow], addresses: Addresses
) -> tuple[list[Term], Ints, InstalmentTable]:
    """Split flows into terms; give also the terms' table, and that of the summed instalments."""
    series = dict.fromkeys(own.instalments for own in flows if isinstance(own, SummedFlow))
    instalments, numbers = (
        InstalmentTable.of(list(series), addresses),
        {own: k for k, own in enumerate(series)},
    )
    buffers = instalments.addresses().tolist()

    def parts(flow: Flow) -> Iterator[tuple[tuple[Timing, int, bool], tuple[int, ...]]]:
        if isinstance(flow, SummedFlow):
            own = flow.instalments
            for part, (timing, point) in enumerate(PARTS if flow.on_nodes else PARTS[:ON_NODE]):
                amount, steps = buffers[numbers[own]][part], own.steps
                discount = addresses.at_point(own.discounts.at(timing), point)
                yield (
                    (timing, point, part != ON_NODE),
                    (amount, discount, ABSENT, 0, steps.start, steps.stop),
                )
            return
        for point in range(2 if flow.timing is Timing.WITHIN_STEP else 1):
            factors = (
                addresses.at_point(own, point) for own in (flow.amount, flow.discount, flow.rate)
            )
            yield (flow.timing, point, flow.summed), (*factors, 1, 0, 0)

    found = [(Term(k, *kind), row) for k, own in enumerate(flows) for kind, row in parts(own)]
    table = np.array([row for _, row in found], dtype=np.int64).reshape(-1, UNTIL + 1)
    stored = table[table[:, IS_STORED] == 1]
    find_steps_in_use(stored, *addresses.shape)
    table[table[:, IS_STORED] == 1] = stored
    return [term for term, _ in found], table, instalments
