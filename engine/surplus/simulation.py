"""The distributions of surplus on simulated paths, and what it takes to avoid a deficit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.surplus.distribution import Sample
from ultimo.engine.surplus.margins import Margin
from ultimo.engine.surplus.paths import InterestPaths, SurplusPaths
from ultimo.engine.surplus.pool_errors import PoolSpread


@dataclass(frozen=True)
class Simulation:
    """The two kinds of surplus, and what 1 at the start has grown to: [year from 1, path].

    A deficit is a surplus below -``rounding`` times that growth. ``pools`` is as in
    ``SurplusPaths``.
    """

    accounting_surplus: Floats
    stochastic_surplus: Floats
    growth: Floats
    rounding: float
    pools: PoolSpread

    @classmethod
    def of(
        cls,
        interest: InterestPaths,
        paths: SurplusPaths,
        assets: float,
        margin: Margin,
        rounding: float,
    ) -> "Simulation":
        """Add the opening ``assets``, with interest, and deduct the reserve's ``margin``."""
        growth = interest.growth[1 : len(paths.surplus) + 1]
        accounting = paths.surplus + assets * growth
        for row, in_force in enumerate(paths.in_force if margin.multiples.any() else ()):
            accounting[row] -= margin.at(row + 1, interest.forces[row + 1], in_force)
        return cls(accounting, (assets - paths.loss) * growth, growth, rounding, paths.pools)

    def _samples(self, surplus: Floats, spreads: Iterable[PoolSpread]) -> Iterator[Sample]:
        """Summarise a surplus year by year, counting the paths that have had a deficit."""
        ruined = np.zeros(surplus.shape[1], dtype=bool)
        for values, growth, pools in zip(surplus, self.growth, spreads, strict=True):
            is_short = values < -self.rounding * growth
            ruined |= is_short
            deficits = int(np.count_nonzero(is_short)), int(np.count_nonzero(ruined))
            yield Sample.of(values, *deficits, pools if len(pools.groups) else None)

    def accounting(self) -> list[Sample]:
        """The distribution of accounting surplus at each year end from 1."""
        spreads = (self.pools.of_amount(year + 1) for year in range(len(self.growth)))
        return list(self._samples(self.accounting_surplus, spreads))

    def stochastic(self) -> list[Sample]:
        """The distribution of stochastic surplus at each year end from 1."""
        spreads = (self.pools.of_amount(0, -growth) for growth in self.growth.mean(axis=1))
        return list(self._samples(self.stochastic_surplus, spreads))

    def needed(self, targets: Sequence[float], gain: Floats | None = None) -> Floats:
        """Find the further opening assets that limit the probability of a deficit to each target.

        The axes are [at the year end or at any so far, target, year from 1]. With ``gain``, what
        one unit of something else adds to the accounting surplus, the answer is in those units, and
        infinite where no number of them is enough.
        """
        surplus = self.accounting_surplus
        paths = surplus.shape[1]
        ranks = np.array([paths - 1 - int(target * paths + 1e-6) for target in targets])
        out, so_far = np.empty((2, len(ranks), len(surplus))), np.full(paths, -np.inf)
        for year, (own, growth) in enumerate(zip(surplus, self.growth, strict=True)):
            if gain is None:
                need = -own / growth
            else:
                need = np.where(own < -self.rounding * growth, np.inf, -np.inf)
                np.divide(-own, gain[year], out=need, where=gain[year] > self.rounding)
            np.maximum(so_far, need, out=so_far)
            for k, needs in enumerate((need, so_far)):
                tail = np.partition(needs, ranks.min())[ranks.min() :]
                out[k, :, year] = np.sort(tail)[ranks - ranks.min()]
        return out
