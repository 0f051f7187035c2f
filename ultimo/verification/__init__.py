"""Published figures, recomputed. Each module here yields some from its ``figures()``."""

import importlib
import pkgutil
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """A figure of a text, what Ultimo obtains, and the absolute difference allowed."""

    source: str
    quantity: str
    expected: float
    obtained: float
    tolerance: float

    @property
    def is_met(self) -> bool:
        return abs(self.obtained - self.expected) <= self.tolerance


def all_figures() -> Iterator[Figure]:
    for module in pkgutil.iter_modules(__path__):
        yield from importlib.import_module(f"{__name__}.{module.name}").figures()
