"""The states of a Markov chain, and their copies for conversion to a free policy.

Ahmad, Buchardt and Furrer, section 2.3 and equation (2.9). A free (paid-up) policy's benefits are
reduced by a factor that depends on when it stopped paying, which the state alone does not tell. So
with conversion the chain has three copies of each of the product's states:

- *paying*: the probability that the policy is in that state and still pays premiums;
- *free*: the probability that it is in that state and has been converted;
- *weighted*: the same probability times the expected free-policy factor. These states contain no
  lives. They carry the benefits that conversion reduces.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.policies import AmountDriver, DriverKind


@dataclass(frozen=True)
class StateCopy:
    """One copy of the product's states: its positions in a chain, and what is paid in it."""

    span: slice
    pays: tuple[DriverKind, ...]

    @property
    def first(self) -> int:
        """The position of the copy's first state, which is how far it lies from the paying one."""
        return int(self.span.start)


@dataclass(frozen=True)
class StateSpace:
    """The ``product_states`` of a chain, and whether a policy ``converts`` among them.

    A state is known by its position. The paying states come first, then free, then weighted ones.
    """

    product_states: tuple[str, ...]
    converts: bool = False

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each state: a copy's is the product's with ``free`` before it."""
        prefixes = ("", "free ", "weighted free ") if self.converts else ("",)
        return tuple(prefix + name for prefix in prefixes for name in self.product_states)

    def __len__(self) -> int:
        """The number of states, copies included."""
        return len(self.product_states) * (3 if self.converts else 1)

    def __iter__(self) -> Iterator[int]:
        """The positions of all states."""
        return iter(range(len(self)))

    def index(self, name: str) -> int:
        """The position of a state."""
        return self.names.index(name)

    def _copy(self, number: int, *pays: DriverKind) -> StateCopy:
        size = len(self.product_states)
        return StateCopy(slice(number * size, (number + 1) * size), pays)

    @cached_property
    def paying(self) -> StateCopy:
        """The states of a policy that has not been converted since the valuation date."""
        return self._copy(0, *DriverKind)

    @cached_property
    def free(self) -> StateCopy:
        """The states of a converted policy, which pay what conversion leaves in full."""
        return self._copy(1, DriverKind.KEPT, DriverKind.BONUS)

    @cached_property
    def weighted(self) -> StateCopy:
        """The free states weighted by the free-policy factor, which pay what that reduces."""
        return self._copy(2, DriverKind.REDUCED)

    @cached_property
    def copies(self) -> tuple[StateCopy, ...]:
        """The copies that the chain has, in order."""
        return (self.paying, self.free, self.weighted) if self.converts else (self.paying,)

    def copies_paying(self, driver: AmountDriver) -> tuple[StateCopy, ...]:
        """The copies in which the payments that scale with a driver are made."""
        return tuple(copy for copy in self.copies if driver.kind in copy.pays)

    @property
    def with_lives(self) -> range:
        """The positions of the states that contain lives: the paying and the free ones."""
        return range(self.weighted.first if self.converts else len(self))

    def is_converted(self, state: int) -> bool:
        """Whether a state is a free or a weighted one."""
        return state >= self.free.first

    def is_weighted(self, state: int) -> bool:
        """Whether a state is a weighted one."""
        return state >= self.weighted.first

    def original(self, state: int) -> int:
        """The position of the product's state that a state is a copy of."""
        return state % len(self.product_states)

    def holder(self, state: int) -> int:
        """The state that the life is in: for a weighted state, the free one that it weights."""
        return self.free.first + self.original(state) if self.is_weighted(state) else state

    def in_force(self, probabilities: Floats) -> Floats:
        """From probabilities [state, ...] to those of the product's states, converted or not."""
        paying = probabilities[self.paying.span]
        return np.asarray(paying + probabilities[self.free.span] if self.converts else paying)
