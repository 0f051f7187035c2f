"""Which states a policy can move between, and matrices stored over those pairs only."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class SparsityPattern:
    """The pairs of states (``rows``, ``columns``) that a policy can move between.

    Matrices are stored as [entry, ...] over these pairs; entry j is the diagonal of state j.
    ``products`` lists the (result, left, right) entries of a matrix product, by result.
    """

    states: int
    rows: Ints
    columns: Ints
    products: Ints

    def entry(self, source: int, target: int) -> int:
        return int(np.flatnonzero((self.rows == source) & (self.columns == target))[0])

    def multiply(self, left: Floats, right: Floats) -> Floats:
        if len(self.rows) == 1:
            return left * right
        out = np.zeros_like(left)
        for result, a, b in self.products:
            out[result] += left[a] * right[b]
        return out

    @cached_property
    def paired(self) -> Ints:
        """``products`` two at a time: result, left, right, left, right, and whether they are first.

        An odd one out is paired with the entry after the last, which the kernels keep at 0.
        """
        zero, rows = len(self.rows), []
        for result in range(zero):
            terms = [*self.products[self.products[:, 0] == result, 1:].tolist(), [zero, zero]]
            rows += [
                [result, *terms[k], *terms[k + 1], k == 0] for k in range(0, len(terms) - 1, 2)
            ]
        return np.array(rows, dtype=np.int64)


@cache
def sparsity_of(states: int, moves: frozenset[tuple[int, int]]) -> SparsityPattern:
    """The pattern of a model with these direct moves."""
    reach = np.eye(states, dtype=bool)
    for source, target in moves:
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
