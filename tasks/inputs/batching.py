"""Dealing the policies into batches without holding them all, by a counting sort.

Each piece of the portfolio is sorted by cohort, variant, and whole years of term and duration. The
policies that agree in all these are a *cell*. Counting the cells of all pieces then shows where
each batch starts in each piece, wherever the pieces were cut.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ultimo.data.pieces import Shelf, Shelved, stacked
from ultimo.engine.numerics.arrays import Ints
from ultimo.tasks.builders.policies import DAYS_A_YEAR
from ultimo.tasks.builders.splitting import Codes, rank_of
from ultimo.tasks.builders.variants import variants_in
from ultimo.tasks.runtime.task_io import Cohort, Setup

_Group = tuple[Cohort, tuple[tuple[bool, str], ...]]
"""A cohort, and the rank of one of its variants."""

_YEAR_BITS, _PLACE_BITS = 9, 24

# A whole-life policy has no term, so minus its age stands in.
_TERM = pl.col("term_years").fill_null(-pl.col("age").floor())


def _days(years: pl.Expr) -> pl.Expr:
    return (years * DAYS_A_YEAR).round().cast(pl.Int64)


def _years(years: pl.Expr) -> pl.Expr:
    return years.floor().clip(-255, 255).cast(pl.Int64) + 256


# A sort key that is packed into one integer sorts several times as fast as its columns would.
_MODEL_POINT_ORDER = (_days(_TERM) * 2**18 + _days(pl.col("duration"))) * 2**16 + _days(
    pl.col("age")
)
_YEARS = _years(_TERM) * 2**_YEAR_BITS + _years(pl.col("duration"))


@dataclass(frozen=True)
class SortedPiece:
    """A piece's ``policies`` in the order of their cells, and the ``counts`` of those ``cells``.

    A cell is given as its number among the ``groups``, followed by the bits of its years.
    """

    policies: Shelved
    groups: list[_Group]
    cells: Ints
    counts: Ints


def sorted_piece(setup: Setup, frame: pl.DataFrame, shelf: Shelf) -> SortedPiece:
    """Sort policies that have been through ``with_clocks`` by cell, and put them on the shelf."""
    funds = Codes(frame)
    places = {
        (Cohort(fund or "", own.cohort.product, own.cohort.sex), rank_of(own.values)): part
        for own in variants_in(setup, frame)
        for fund, part in funds.groups("fund", own.places)
    }
    groups, keys = sorted(places), frame.select(_YEARS).to_series().to_numpy(writable=True)
    for number, group in enumerate(groups):
        keys[places[group]] += number << 2 * _YEAR_BITS
    keys = np.sort(keys << _PLACE_BITS | np.arange(len(frame)))
    cells, counts = np.unique(keys >> _PLACE_BITS, return_counts=True)
    return SortedPiece(shelf.put(frame[keys & (1 << _PLACE_BITS) - 1]), groups, cells, counts)


@dataclass(frozen=True)
class Share:
    """The policies of a cohort's batch with the number ``part``, as ``slices`` of the pieces."""

    cohort: Cohort
    part: int
    slices: list[tuple[Shelved, int, int]]

    def read(self, setup: Setup) -> pl.DataFrame:
        """Return the policies, sorted by variant, term, duration and age."""
        frame = stacked(self.slices)
        keys = frame.select(_MODEL_POINT_ORDER).to_series().to_numpy()
        places = (variant.places for variant in variants_in(setup, frame))
        return frame[np.concatenate([own[keys[own].argsort(kind="stable")] for own in places])]


def shares_of(pieces: Sequence[SortedPiece], most: int) -> Iterator[Share]:
    """Divide each cohort into about equal batches of at ``most`` so many policies."""
    groups = sorted({group for piece in pieces for group in piece.groups})
    numbers = {group: number for number, group in enumerate(groups)}

    def cells_in_book(piece: SortedPiece) -> Ints:
        own = np.array([numbers[group] for group in piece.groups], dtype=np.int64)
        group, years = np.divmod(piece.cells, 1 << 2 * _YEAR_BITS)
        return np.asarray(own[group] << 2 * _YEAR_BITS | years)

    cells = np.concatenate([cells_in_book(piece) for piece in pieces])
    order = cells.argsort(kind="stable")
    counts = np.concatenate([piece.counts for piece in pieces])[order]
    homes = np.repeat(np.arange(len(pieces)), [len(piece.cells) for piece in pieces])[order]
    ends = {cohort: number + 1 for number, (cohort, _) in enumerate(groups)}
    stops = np.searchsorted(cells[order] >> 2 * _YEAR_BITS, list(ends.values()))
    dealt = np.zeros(len(pieces), dtype=np.int64)
    for cohort, own, home in zip(
        ends, np.split(counts, stops[:-1]), np.split(homes, stops[:-1]), strict=True
    ):
        total, before, starts = own.sum(), own.cumsum() - own, dealt
        size = math.ceil(total / math.ceil(total / most))
        for part, first in enumerate(range(0, total, size)):
            taken = np.bincount(home, np.clip(first + size - before, 0, own), len(pieces))
            until = starts + taken.astype(np.int64)
            bounds = zip(pieces, dealt.tolist(), until.tolist(), strict=True)
            yield Share(cohort, part, [(p.policies, a, b) for p, a, b in bounds if b > a])
            dealt = until
