"""When, relative to a step of the time grid, something is paid or happens."""

from enum import Enum


class Timing(Enum):
    """The times within a step, in the order in which they come from one node to the next.

    A policy's value at a node is taken between ``BEFORE_VALUE`` and ``AFTER_VALUE``.
    """

    AFTER_VALUE = "at the node that starts the step, after the value there: premiums, for example"
    WITHIN_STEP = "continuously, or on a transition at an intensity"
    BEFORE_MASSES = "at the end of the step, before the transitions that have a probability then"
    AT_MASSES = "at the end of the step, on a transition that has a probability then"
    BEFORE_VALUE = "at the node that ends the step, before the value there"

    @property
    def is_at_end(self) -> bool:
        """Whether an array of this timing has, for each step, what happens at its end."""
        return self in (Timing.BEFORE_MASSES, Timing.AT_MASSES)

    def __repr__(self) -> str:
        """The name alone, as the values are long."""
        return f"Timing.{self.name}"
