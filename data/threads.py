"""Overlapping the steps within one task that run outside Python's global lock."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_T = TypeVar("_T")
_R = TypeVar("_R")


def side_by_side(work: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    """Apply ``work`` to the items on two threads, and return the results in the items' order.

    Two at a time keeps the memory bounded.
    """
    listed = list(items)
    if len(listed) < 2:
        return list(map(work, listed))
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, listed))
