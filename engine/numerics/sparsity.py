"""Sparse transition matrices, stored only for the pairs of states that a policy can connect."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property


@dataclass(frozen=True, eq=False)
class SparsityPattern:
    """The pairs of states (``rows``, ``columns``) such that a policy can get from one to the other.

    Matrices are stored as [entry, ...] over these pairs, and entry j is the diagonal of state j.
    Indirect routes count, so a product of two matrices has the same pattern. ``products`` lists the
    terms of such a product as rows of (result, left, right) entries, sorted by result.
    """

    states: int
    rows: Ints
    columns: Ints
    products: Ints

    def entry(self, source: int, target: int) -> int:
        """The position, among a matrix's entries, of the one from ``source`` to ``target``."""
        return int(np.flatnonzero((self.rows == source) & (self.columns == target))[0])

    def multiply(self, left: Floats, right: Floats) -> Floats:
        """The matrix products ``left`` @ ``right``. All three are [entry, ...]."""
        if len(self.rows) == 1:
            return left * right
        out = np.zeros_like(left)
        for result, a, b in self.products:
            out[result] += left[a] * right[b]
        return out

    @cached_property
    def paired(self) -> Ints:
        """The terms of ``products`` two to a row, which halves a kernel's passes over the result.

        A row is (result, left, right, left, right, whether it is the result's first row). An odd
        term is paired with the entry after the last, which the kernels keep at 0.
        """
        zero, rows = len(self.rows), []
        for result in range(zero):
            terms = [*self.products[self.products[:, 0] == result, 1:].tolist(), [zero, zero]]
            rows += [
                [result, *terms[k], *terms[k + 1], k == 0] for k in range(0, len(terms) - 1, 2)
            ]
        return np.array(rows, dtype=np.int64)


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
    return SparsityPattern(states, rows, columns, np.array(sorted(products), dtype=np.int64))
