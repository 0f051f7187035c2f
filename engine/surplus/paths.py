"""Random paths of interest, which are common to the book, and a book's surplus on them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.pool_errors import PoolSpread
from ultimo.engine.surplus.simulated_lives import Histories

_MOST_ELEMENTS = 1_000_000
_PATHS_AT_A_TIME = 64


def path_blocks(interest: InterestMoments, paths: int) -> list[int]:
    """Give the sizes of the blocks in which paths are drawn, each with its own random numbers."""
    number = -(-paths // max(_MOST_ELEMENTS // interest.years, 10_000))
    return [paths // number + (k < paths % number) for k in range(number)]


@dataclass(frozen=True)
class InterestPaths:
    """Paths of interest, as arrays [time from 0, path].

    ``forces`` are the forces of interest that reserves depend on then, and ``growth`` is what 1 at
    the start has grown to.
    """

    forces: Floats
    growth: Floats

    @classmethod
    def joined(cls, blocks: Iterable["InterestPaths"], horizon: int) -> "InterestPaths":
        """Put blocks of paths side by side, up to the time ``horizon``."""
        cut = [
            (own.forces[: horizon + 1].copy(), own.growth[: horizon + 1].copy()) for own in blocks
        ]
        return cls(*(_side_by_side(part) for part in zip(*cut, strict=True)))


def _side_by_side(blocks: Sequence[Floats]) -> Floats:
    """Join arrays along their last axis, without copying a single one."""
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)


@lru_cache(maxsize=1)
def interest_paths(interest: InterestMoments, seed: int, block: int, paths: int) -> InterestPaths:
    """Draw a block of paths. The latest is kept, as all cohorts ask for the same."""
    step, random = interest.step, np.random.default_rng((seed, block))
    forces, accumulated = np.zeros((2, interest.years + 1, paths))
    for year in range(interest.years):
        of_force, of_year = step.shocks @ random.standard_normal((step.shocks.shape[1], paths))
        forces[year + 1] = step.persistence * forces[year] + of_force
        accumulated[year + 1] = accumulated[year] + step.carried * forces[year] + of_year
    forces += interest.forces[:, None]
    accumulated += interest.accumulated[:, None]
    return InterestPaths(forces, np.exp(accumulated, out=accumulated))


@dataclass(frozen=True)
class SurplusPaths:
    """A book without opening assets on some paths. Books on the same interest paths add up.

    ``surplus`` (accounting, with the mean reserve) and ``in_force`` are [year from 1, path]. The
    latter has no years unless the lives were counted. ``loss`` is the present value of all outgo,
    [path]. ``pools`` has what a pooled history does to the loss, and then to each year's surplus.
    """

    surplus: Floats
    in_force: Floats
    loss: Floats
    pools: PoolSpread

    @classmethod
    def of(
        cls, interest: InterestMoments, paths: InterestPaths, lives: Histories
    ) -> "SurplusPaths":
        """Accumulate histories on the paths of interest. A single history serves for all paths."""
        layout, size = lives.layout, paths.forces.shape[1]
        late = np.zeros((layout.reported, 2, len(interest.series)))
        for year in range(1, layout.reported + 1 if layout.dates == 4 else 0):
            late[year - 1] = interest.price_series(year)[2 * year : 2 * year + 2]

        def accumulate(table: Floats, common: Floats) -> Floats:
            out = np.zeros((interest.horizon + 1, size))
            _accumulate(
                table, layout.offsets, layout.dates, layout.terms, common, late, paths.forces,
                paths.growth, interest.forces, interest.force_sd, interest.discount,
                out[1:], out[0],
            )  # fmt: skip
            return out

        found, pools = accumulate(lives.table, lives.common_reserves), lives.pools
        spread = PoolSpread.none(len(found))
        if pools is not None:
            moves = accumulate(pools.reshape(-1, pools.shape[2]), 0 * lives.common_reserves)
            spread = PoolSpread.of(moves, len(pools))
        in_force = np.zeros((interest.horizon * layout.counted, size))
        if layout.counted:
            in_force[: layout.reported] = lives.table[:, layout.stocks[:, -1]].T
        return cls(found[1:], in_force, found[0], spread)

    @classmethod
    def joined(cls, blocks: Sequence["SurplusPaths"]) -> "SurplusPaths":
        """Put the blocks of one book's paths side by side."""
        parts = zip(*((block.surplus, block.in_force, block.loss) for block in blocks), strict=True)
        surplus, in_force, loss = map(_side_by_side, parts)
        return cls(surplus, in_force, loss, PoolSpread.joined([block.pools for block in blocks]))

    def __add__(self, other: "SurplusPaths") -> "SurplusPaths":
        """Combine two books on the same paths of interest."""
        return SurplusPaths(
            self.surplus + other.surplus,
            self.in_force + other.in_force,
            self.loss + other.loss,
            PoolSpread.joined([self.pools, other.pools]),
        )


@kernel
def _accumulate(
    table: Floats,
    offsets: Ints,
    dates: int,
    terms: int,
    common: Floats,
    late: Floats,
    forces: Floats,
    growth: Floats,
    mean_force: Floats,
    force_sd: Floats,
    discount: Floats,
    surplus: Floats,
    loss: Floats,
) -> None:
    """Fill ``surplus`` and ``loss`` from the fields of ``Histories``, a few paths at a time.

    ``late`` has the series of the prices of claims outstanding, [year end, relative date, term].
    """
    years, size = len(offsets) - 1, len(loss)
    for first in range(0, size, _PATHS_AT_A_TIME):
        for year in range(max(years, len(surplus))):
            at_start, at_end = 1 / discount[year], 1 / discount[year + 1]
            scale = 1 / force_sd[year + 1] if force_sd[year + 1] else 0.0
            for path in range(first, min(first + _PATHS_AT_A_TIME, size)):
                row, grown = min(path, len(table) - 1), growth[year + 1, path]
                if year < years:
                    start, end = table[row, offsets[year]], table[row, offsets[year] + 1]
                    if year and dates == 4:
                        start += table[row, offsets[year - 1] + 2]
                        end += table[row, offsets[year - 1] + 3]
                    loss[path] += start * at_start / growth[year, path] + end * at_end / grown
                reserve = 0.0
                if year < len(common):
                    standard = (forces[year + 1, path] - mean_force[year + 1]) * scale
                    before, hermite, own = 0.0, 1.0, offsets[year]
                    for k in range(common.shape[1]):
                        term = common[year, k] + (table[row, own + dates + k] if k < terms else 0.0)
                        if dates == 4:
                            term += table[row, own + 2] * late[year, 0, k]
                            term += table[row, own + 3] * late[year, 1, k]
                        reserve += term * hermite
                        before, hermite = hermite, standard * hermite - k * before
                if year < len(surplus):
                    surplus[year, path] = -loss[path] * grown - reserve
