"""What pooled life histories do to the standard errors of a simulation.

Each of G pools has 1/G as many histories as there are paths, so a history is on G paths and these
are not independent. Take an estimate that is the mean over N paths of a function of the surplus,
and let h(x) be that mean if one pool's history moves the surplus by x. Pools are centred on their
exact means, which shifts all paths alike; let s be the estimate's slope in such a shift. With the
variances taken over the pool's histories, each pool then adds

    (G Var(h(x) - s x) - Var(h(x))) / N

to the variance that independent paths would have. That is negative for an estimate that follows the
mean closely. The function h is read from the simulated distribution itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel

_BINS_IN_A_TAIL = 10


class PoolSpread(NamedTuple):
    """How far a single history moves an amount, for each set of pools that was drawn.

    A set has so many ``groups``, and serves so many ``paths``. Its histories are sorted into bins,
    which are finest in the tails. ``moves`` has their means, [..., set, bin], and ``shares`` the
    share of the histories in each, [set, bin].
    """

    moves: Floats
    shares: Floats
    groups: Floats
    paths: Floats

    @classmethod
    def none(cls, amounts: int) -> "PoolSpread":
        """The spread of so many ``amounts`` where every path has histories of its own."""
        bins = 2 * _BINS_IN_A_TAIL
        return cls(np.zeros((amounts, 0, bins)), np.zeros((0, bins)), np.zeros(0), np.zeros(0))

    @classmethod
    def of(cls, moves: Floats, groups: int) -> "PoolSpread":
        """Summarise one set of pools from its ``moves``, [amount, history], one for each path."""
        size, steps = moves.shape[1], np.arange(_BINS_IN_A_TAIL)
        lower = ((size / 2) ** (steps / _BINS_IN_A_TAIL)).astype(np.int64) - 1 + steps
        edges = np.r_[lower, size // 2, size - lower[::-1]]
        means = np.add.reduceat(np.sort(moves, axis=1), edges[:-1], axis=1) / np.diff(edges)
        shares = np.diff(edges) / size
        return cls(means[:, None], shares[None], np.array([float(groups)]), np.array([float(size)]))

    @classmethod
    def joined(cls, parts: Sequence["PoolSpread"]) -> "PoolSpread":
        """Put together the sets of other policies, or of other paths."""
        moves, *others = zip(*parts, strict=True)
        return cls(np.concatenate(moves, axis=1), *map(np.concatenate, others))

    def of_amount(self, amount: int, factor: float = 1.0) -> "PoolSpread":
        """The spread of one of the amounts, times a ``factor``."""
        return self._replace(moves=self.moves[amount] * factor)

    def added_to_share(self, values: Floats, amount: float) -> float:
        """The variance that the pools add to the share of sorted ``values`` below an ``amount``."""
        size, rank, density = len(values), int(values.searchsorted(amount)), 0.0
        if 0 < rank < size:
            tail = min(rank, size - rank)
            reach = int(max(2 * tail**0.5, 0.1 * tail))
            low, high = max(rank - reach, 0), min(rank + reach, size - 1)
            density = (high - low) / size / (float(values[high] - values[low]) or np.inf)
        return self.added(values.searchsorted(amount - self.moves) / size, -density, size)

    def added_to_shortfall(self, values: Floats, amount: float) -> float:
        """The variance that they add to the mean shortfall of those values from an ``amount``."""
        below, size = values.searchsorted(amount - self.moves), len(values)
        sums = np.zeros(below.max() + 1)
        np.cumsum(values[: len(sums) - 1], out=sums[1:])
        means = (below * (amount - self.moves) - sums[below]) / size
        return self.added(means, -int(values.searchsorted(amount)) / size, size)

    def added(self, means: Floats, slope: float, paths: int) -> float:
        """The variance that they add to a mean over all ``paths``, given h at the moves, and s."""
        return _added(self.moves, self.shares, self.groups, self.paths, means, slope) / paths**2


@kernel
def _added(
    moves: Floats, shares: Floats, groups: Floats, paths: Floats, means: Floats, slope: float
) -> float:
    """Sum G Var(h - s x) - Var(h) over all pools, each times the number of paths that it serves."""
    total = 0.0
    for k in range(len(groups)):
        x_mean = h_mean = centred = whole = 0.0
        for b in range(moves.shape[1]):
            x_mean += shares[k, b] * moves[k, b]
            h_mean += shares[k, b] * means[k, b]
        for b in range(moves.shape[1]):
            x, h = moves[k, b] - x_mean, means[k, b] - h_mean
            centred += shares[k, b] * (h - slope * x) ** 2
            whole += shares[k, b] * h * h
        total += paths[k] * groups[k] * (groups[k] * centred - whole)
    return total
