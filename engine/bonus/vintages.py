"""Pooling the new bonus units of any number of policies by the date of their purchase.

The one rate that depends on the scenario, the units' growth, is the same for all of a cohort's
policies and states. So the units that are bought at one node grow and run off together, whoever
holds them, and one account for each such *vintage* serves the whole cohort with no approximation.

A *pool* has the reserve and the other outputs of each open vintage at each node, until the last of
its policies has ended. It is an array [row, vintage in the row], whose rows are SIMD vectors and go
by node, then by vector of vintages, then by output. A pool that ends earlier is just shorter.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import inlined, kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH, filled, multiply_add, vectors

RESERVE, CASH, COEFFICIENTS = range(3)
"""The first outputs. There is a coefficient for each term, and then perhaps a grown one."""

PURCHASED, GRANTED = range(2)
"""The kinds of vintage: bought by a growth of 1, or by contributions at forward rates."""

_ACCOUNTS_AT_ONCE = 64  # so that their units stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Vintages:
    """The layout of a fund's pools.

    ``opens``, [node, kind], tells where there is a vintage. ``outputs`` is the number of outputs
    at each node, which is even.
    """

    opens: Flags
    outputs: Ints

    def __len__(self) -> int:
        """Count the vintages."""
        return len(self.kinds)

    @cached_property
    def kinds(self) -> Ints:
        """The kind of each vintage, in the order of their nodes."""
        return np.ascontiguousarray(np.nonzero(self.opens)[1])

    @cached_property
    def opened(self) -> Ints:
        """How many vintages there are before each node, and after the last."""
        return np.cumsum(np.append(0, self.opens.sum(axis=1)))

    @cached_property
    def starts(self) -> Ints:
        """The first row of each node, and the end of the last node's rows."""
        return np.cumsum(np.append(0, -(-self.opened[1:] // SIMD_WIDTH) * self.outputs))

    def nodes_of(self, pool: Floats) -> int:
        """Count the nodes that a pool has rows for."""
        return int(np.searchsorted(self.starts, len(pool)))

    def add(self, pool: Floats, transitions: Floats, inputs: Floats, outputs: Floats) -> Floats:
        """Add some groups of policies to a pool, in place if it is long enough, and return it.

        The first axes of the other arguments are [from, to], [kind, state] and [output, state], and
        their last are [node, group]. The ``inputs`` are the units that each vintage starts with.
        """
        rows = self.starts[outputs.shape[2]]
        if len(pool) < rows:
            pool = total([pool, np.zeros((rows, SIMD_WIDTH))])
        has_output = (outputs[RESERVE] != 0).any(axis=0) | (outputs[CASH] != 0).any(axis=0)
        ends = (has_output * np.arange(1, len(has_output) + 1)[:, None]).max(axis=0)
        layout = self.kinds, self.opened, self.starts, self.outputs
        _pool(np.ascontiguousarray(transitions), inputs, outputs, ends, *layout, pool)
        return pool

    def with_coefficients(
        self, pool: Floats, wider: "Vintages", shift: Floats, opening: Floats
    ) -> Floats:
        """Value the cash of a pool that has no coefficients, and lay it out as ``wider`` says.

        ``shift`` is ``Maturities.shift`` of each step of the timeline. ``opening``, [node, term],
        gets the coefficients of the vintage that opens at each node.
        """
        nodes = self.nodes_of(pool)
        out = np.empty((wider.starts[nodes], SIMD_WIDTH))
        layout = self.starts[: nodes + 1], self.opened, wider.starts, wider.outputs
        _value_cash(pool, *layout, shift, opening, out)
        return out


def total(pools: Sequence[Floats]) -> Floats:
    """Add up pools of one layout, which may end at different nodes."""
    out = np.zeros((max(map(len, pools)), SIMD_WIDTH))
    for pool in pools:
        out[: len(pool)] += pool
    return out


@kernel
def _pool(
    transitions: Floats,
    inputs: Floats,
    outputs: Floats,
    ends: Ints,
    kinds: Ints,
    opened: Ints,
    starts: Ints,
    counts: Ints,
    pool: Floats,
) -> None:
    """Carry each vintage's units forward, and add their outputs to the ``pool``.

    A group has no outputs from the node in ``ends`` on. ``Vintages`` describes the other arguments,
    where the ``counts`` are called ``outputs``.
    """
    states, groups = outputs.shape[1], outputs.shape[3]
    tile, sums = max(_ACCOUNTS_AT_ONCE // states, 1), vectors(pool, 0)
    units = np.empty((len(kinds) // SIMD_WIDTH + 1, tile * states, SIMD_WIDTH))
    weights, shares = np.empty((len(outputs), tile * states)), np.empty((tile, states, states))
    held, spare = vectors(units, 0), np.empty((states, SIMD_WIDTH))
    for first in range(0, groups, tile):
        size, units[:] = min(tile, groups - first), 0.0
        for n in range(ends[first : first + size].max()):
            is_coupled = False
            for g in range(size):
                for i in range(states):
                    for v in range(opened[n], opened[n + 1]):
                        bought = inputs[kinds[v], i, n, first + g]
                        units[v // SIMD_WIDTH, g * states + i, v % SIMD_WIDTH] = bought
                    for output in range(counts[n]):
                        weights[output, g * states + i] = outputs[output, i, n, first + g]
                    for j in range(states):
                        shares[g, i, j] = transitions[i, j, n, first + g]
                        is_coupled |= (i != j) & (shares[g, i, j] != 0.0)
            for vector in range((starts[n + 1] - starts[n]) // counts[n]):
                row = starts[n] + vector * counts[n]
                for output in range(0, counts[n], 2):
                    one, other = sums[row + output], sums[row + output + 1]
                    for a in range(size * states):
                        one = multiply_add(weights[output, a], held[vector, a], one)
                        other = multiply_add(weights[output + 1, a], held[vector, a], other)
                    sums[row + output], sums[row + output + 1] = one, other
                _carry(units, vector, shares, size, is_coupled, spare)


@inlined
def _carry(
    units: Floats, vector: int, shares: Floats, groups: int, is_coupled: bool, spare: Floats
) -> None:
    """Move a vector of vintages to the next node, by the ``shares``, [group, from, to]."""
    held, before, states = vectors(units, 0), vectors(spare, 0), len(spare)
    for g in range(groups):
        if not is_coupled:
            for i in range(states):
                held[vector, g * states + i] *= shares[g, i, i]
            continue
        for i in range(states):
            before[i] = held[vector, g * states + i]
        for j in range(states):
            after = filled(0.0)
            for i in range(states):
                after = multiply_add(shares[g, i, j], before[i], after)
            held[vector, g * states + j] = after


@kernel
def _value_cash(
    pool: Floats,
    starts: Ints,
    opened: Ints,
    new_starts: Ints,
    counts: Ints,
    shift: Floats,
    opening: Floats,
    out: Floats,
) -> None:
    """Copy a pool's reserves and cash to ``out``, with coefficients where there are ``counts``.

    The recursion is that of ``UnitEquations.coefficients``.
    """
    nodes, terms, given, wide = len(starts) - 1, shift.shape[1], vectors(pool, 0), vectors(out, 0)
    space = np.empty((terms, SIMD_WIDTH))
    later = vectors(space, 0)
    for vector in range((starts[-1] - starts[-2]) // COEFFICIENTS if nodes else 0):
        space[:] = 0.0
        for n in range(nodes - 1, -1, -1):
            row, new = starts[n] + vector * COEFFICIENTS, new_starts[n] + vector * counts[n]
            if row >= starts[n + 1]:
                break
            half = 0.5 * given[row + CASH]
            later[0] += half
            for c in range(terms - 1 if n < len(shift) else -1, -1, -1):
                moved = filled(0.0)
                for k in range(c + 1):
                    moved += shift[n, c, k] * later[k]
                later[c] = moved
            later[0] += half
            wide[new + RESERVE], wide[new + CASH] = given[row + RESERVE], given[row + CASH]
            for c in range(counts[n] - COEFFICIENTS):
                wide[new + COEFFICIENTS + c] = later[c]
            if opened[n] < opened[n + 1] and opened[n] // SIMD_WIDTH == vector:
                for c in range(terms):
                    opening[n, c] = space[c, opened[n] % SIMD_WIDTH]
