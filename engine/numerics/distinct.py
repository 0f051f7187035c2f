"""Grouping rows that are equal, and sorting rows by their group, both in linear time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel


@dataclass(frozen=True)
class Groups:
    """Rows grouped by equal keys: each group's ``first`` row, and the ``group`` of each row."""

    first: Ints
    group: Ints


def distinct(columns: Sequence[Floats]) -> Groups:
    """Group the rows that agree bit for bit in every column, in order of first appearance."""
    size = len(columns[0])
    bits = [np.ascontiguousarray(column).view(np.uint64) for column in columns]
    varying = [column for column in bits if size and (column != column[0]).any()]
    first, group = np.empty(size, dtype=np.int64), np.empty(size, dtype=np.int64)
    found = _hash_rows(np.stack(varying or bits[:1]), (2 * size + 1).bit_length(), first, group)
    return Groups(first[:found], group)


def sort_by(keys: Ints) -> tuple[Ints, Ints]:
    """The rows in the stable order of small ``keys``, and where each key's rows start and end."""
    starts = np.r_[0, np.cumsum(np.bincount(keys))]
    rows = np.empty(len(keys), dtype=np.int64)
    _deal(keys, starts.copy(), rows)
    return rows, starts


@kernel
def _deal(keys: Ints, free: Ints, rows: Ints) -> None:
    """Put each row into ``rows`` at the next ``free`` place of its key: a counting sort."""
    for row in range(len(keys)):
        rows[free[keys[row]]] = row
        free[keys[row]] += 1


@kernel
def _hash_rows(keys: NDArray[np.uint64], bits: int, first: Ints, group: Ints) -> int:
    """Group ``keys``, [column, row], by open addressing, and return the number of groups.

    The table has 2 ** bits entries, each a row number + 1, or 0 while it is empty.
    """
    codes, slots = np.zeros(len(group), dtype=np.uint64), np.zeros(1 << bits, dtype=np.uint32)
    for k in range(len(keys)):
        for row in range(len(codes)):
            code = codes[row] ^ keys[k, row]
            codes[row] = (code ^ (code >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    found = 0
    for row in range(len(codes)):
        slot = np.int64(codes[row] >> np.uint64(64 - bits))
        while slots[slot]:
            other, difference = slots[slot] - 1, np.uint64(0)
            for k in range(len(keys)):
                difference |= keys[k, other] ^ keys[k, row]
            if not difference:
                group[row] = group[other]
                break
            slot = (slot + 1) & (len(slots) - 1)
        else:
            slots[slot], first[found], group[row] = row + 1, row, found
            found += 1
    return found
