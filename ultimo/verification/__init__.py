"""The examples of the source texts. Each module here yields figures from its ``figures()``."""

import importlib
import pkgutil
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """A figure of a text's example, what Ultimo obtains, and the absolute difference allowed.

    It ``is_printed`` if ``expected`` stands in the text, digit for digit. Otherwise ``expected``
    was recomputed from the text's model by a program that shares no code with Ultimo.
    """

    source: str
    quantity: str
    expected: float
    obtained: float
    tolerance: float
    is_printed: bool = False

    @property
    def origin(self) -> str:
        """Where the expected value comes from, in one word."""
        return "printed" if self.is_printed else "recomputed"

    @property
    def is_met(self) -> bool:
        """Whether Ultimo's value is within the tolerance of the expected one."""
        return abs(self.obtained - self.expected) <= self.tolerance


def all_figures() -> Iterator[Figure]:
    """Compute the figures of every text."""
    for module in pkgutil.iter_modules(__path__):
        yield from importlib.import_module(f"{__name__}.{module.name}").figures()
