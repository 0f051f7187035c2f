"""Cash flows as tables of addresses, which the backward and the forward kernel both read."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import ABSENT, BYTES, Addresses, find_steps_in_use
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined
from ultimo.engine.numerics.simd import load, vectors
from ultimo.engine.solver.cash_flows import CashFlow, Flow, SummedFlow
from ultimo.engine.solver.instalments import Instalments, InstalmentTable

AMOUNT, DISCOUNT, RATE, FROM, UNTIL = range(5)
"""The columns of a table of terms.

The first three are addresses of arrays [step, model point], and the rate may be absent. The amount
is 0 outside the range of steps in the last two columns.
"""


class Term(NamedTuple):
    """The ``CashFlow`` at a ``position`` among some flows, at one Gauss point if within steps."""

    position: int
    flow: CashFlow
    point: int


def terms_of(flows: Sequence[Flow], addresses: Addresses) -> tuple[list[Term], Ints]:
    """Split the cash flows among some flows into terms, and give the table of those too."""
    terms = [
        Term(k, flow, point)
        for k, flow in enumerate(flows)
        if isinstance(flow, CashFlow)
        for point in range(2 if flow.timing is Timing.WITHIN_STEP else 1)
    ]
    at = addresses.at_point
    rows = [
        (at(flow.amount, point), at(flow.discount, point), at(flow.rate, point), 0, 0)
        for _, flow, point in terms
    ]
    table = np.array(rows, dtype=np.int64).reshape(-1, UNTIL + 1)
    find_steps_in_use(table, *addresses.shape)
    return terms, table


class SummedTerm(NamedTuple):
    """The ``SummedFlow`` at a ``position`` among some flows, with its rows in ``Summed``."""

    position: int
    flow: SummedFlow
    series: int
    size: int


class Summed(NamedTuple):
    """Summed instalments for kernels: series of 1 in a ``table``, and the sizes that scale those.

    ``sizes`` is [size, model point], and each has the address of its steps' ``factors``, if any.
    A premium and the expenses that go with it are thus one series, which is summed only once.
    """

    table: InstalmentTable
    sizes: Floats
    factors: Ints

    @classmethod
    def of(cls, flows: Sequence[Flow], addresses: Addresses) -> tuple[list[SummedTerm], "Summed"]:
        """Find the summed instalments among some flows, and describe them."""
        series: dict[Hashable, tuple[int, Instalments]] = {}
        sized: dict[Instalments, int] = {}
        terms = []
        for k, flow in enumerate(flows):
            if isinstance(flow, SummedFlow):
                own = flow.instalments
                row, _ = series.setdefault(own.series, (len(series), own))
                terms.append(SummedTerm(k, flow, row, sized.setdefault(own, len(sized))))
        table = InstalmentTable.of([own for _, own in series.values()], addresses)
        sizes = np.zeros((len(sized), table.amounts.shape[2]))
        for own, out in zip(sized, sizes, strict=True):
            out[: table.width] = own.size
        factors = np.array([addresses.of(own.factor) for own in sized], dtype=np.int64)
        return terms, cls(table, sizes, factors)


@inlined
def size_in_step(summed: Summed, size: int, n: int, first: int) -> Floats:
    """One of the sizes in step n, for the vector of model points from the ``first``."""
    own: Floats = vectors(summed.sizes, first)[size]
    factors, width = summed.factors[size], summed.table.width
    if factors == ABSENT:
        return own
    return own * load(factors + BYTES * (n * width + first), width - first)


def in_runs(
    groups: dict[tuple[int, ...], list[tuple[int, ...]]], widths: tuple[int, int]
) -> tuple[Ints, Ints]:
    """Turn lists of rows into two tables, whose rows are given with these ``widths``.

    The first has each list's key, followed by the range of its rows in the second.
    """
    runs, rows = [], list[tuple[int, ...]]()
    for key, own in groups.items():
        runs.append((*key, len(rows), len(rows) + len(own)))
        rows += own
    return (
        np.array(runs, dtype=np.int64).reshape(-1, widths[0] + 2),
        np.array(rows, dtype=np.int64).reshape(-1, widths[1]),
    )
