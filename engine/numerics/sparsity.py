"""Sparse transition matrices, stored only for the pairs of states that a policy can connect."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel


@dataclass(frozen=True, eq=False)
class SparsityPattern:
    """The pairs of states (``rows``, ``columns``) such that a policy can get from one to the other.

    Matrices are stored as [entry, ...] over these pairs, and entry j is the diagonal of state j.
    Indirect routes count, so a product of two matrices has the same pattern. ``products`` lists the
    terms of such a product as rows of (result, left, right) entries, sorted by result.
    ``direct`` lists the (row, entry) of the diagonal and of the direct transitions, by column.
    """

    states: int
    rows: Ints
    columns: Ints
    products: Ints
    direct: Ints

    def entry(self, source: int, target: int) -> int:
        """The position, among a matrix's entries, of the one from ``source`` to ``target``."""
        return self._entries[source, target]

    @cached_property
    def _entries(self) -> dict[tuple[int, int], int]:
        pairs = zip(self.rows.tolist(), self.columns.tolist(), strict=True)
        return {pair: entry for entry, pair in enumerate(pairs)}

    def multiply(self, left: Floats, right: Floats) -> Floats:
        """The matrix products ``left`` @ ``right``. All three are [entry, ...]."""
        if len(self.rows) == 1:
            return left * right
        out = np.zeros_like(left)
        for result, a, b in self.products:
            out[result] += left[a] * right[b]
        return out

    @cached_property
    def direct_starts(self) -> Ints:
        """Where each column begins in ``direct``, and where the last ends."""
        return np.searchsorted(self.columns[self.direct[:, 1]], np.arange(self.states + 1))

    @cached_property
    def product_starts(self) -> Ints:
        """Where the terms of each result begin among the ``products``, and where the last end."""
        return np.searchsorted(self.products[:, 0], np.arange(len(self.rows) + 1))


@cache
def sparsity_of(states: int, transitions: frozenset[tuple[int, int]]) -> SparsityPattern:
    """The pattern of so many ``states`` with these direct (source, target) ``transitions``."""
    reach = np.eye(states, dtype=bool)
    for source, target in transitions:
        reach[source, target] = True
    for via in range(states):
        reach |= reach[:, [via]] & reach[[via], :]
    pairs = [(j, j) for j in range(states)]
    pairs += [(int(i), int(j)) for i, j in np.argwhere(reach) if i != j]
    entry = {pair: k for k, pair in enumerate(pairs)}
    products = [
        (entry[i, j], entry[i, k], entry[k, j])
        for i, k in pairs
        for j in range(states)
        if (k, j) in entry
    ]
    rows, columns = (np.array(side, dtype=np.int64) for side in zip(*pairs, strict=True))
    direct = [
        (i, entry[i, j])
        for i, j in sorted(pairs, key=lambda pair: pair[::-1])
        if i == j or (i, j) in transitions
    ]
    return SparsityPattern(
        states,
        rows,
        columns,
        np.array(sorted(products), dtype=np.int64),
        np.array(direct, dtype=np.int64),
    )


@kernel
def apply(rows: Ints, columns: Ints, matrices: Floats, vectors: Floats, out: Floats) -> None:
    """Add ``matrices`` times the column ``vectors`` to ``out``, in every step and model point.

    The matrices are [entry, step, model point], with entry e at ``rows[e]``, ``columns[e]``; swap
    those two to multiply by the transpose. The others are [state, step, model point].
    """
    for e in range(len(rows)):
        result, vector = out[rows[e]].reshape(-1), vectors[columns[e]].reshape(-1)
        matrix = matrices[e].reshape(-1)
        for i in range(len(result)):
            result[i] += matrix[i] * vector[i]
