"""The terms of a linear equation for amounts that develop with a Markov chain."""

from collections.abc import Iterable
from typing import NamedTuple

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.solver.markov_chain import EXIT, Edge

ONE = 0
"""The component that is always 1, and whose expectations are the probabilities."""

Variable = tuple[int, int]
"""A state and a component."""


class Term(NamedTuple):
    """Component ``onto`` in ``target`` gains a rate times component ``of`` in ``source``.

    The rate is the product of one to three ``factors`` and a ``weight``, which is a number or
    [model point]. It is formed step by step and never stored. The factors are [step, model point].
    With the ``timing`` WITHIN_STEP the rate is yearly, and they may have a first axis for the Gauss
    points. On a transition one of them is the intensity or mass.

    A target outside the chain is given by its name. If there is a ``payer``, component ``onto`` in
    that state loses what the target gains.
    """

    timing: Timing
    source: int
    target: int | str
    of: int
    onto: int
    factors: tuple[Floats, ...]
    weight: Floats | float = 1.0
    payer: int | None = None

    @property
    def rate(self) -> Floats:
        """The product of the factors and the weight."""
        rate = self.factors[0] * self.weight
        for factor in self.factors[1:]:
            rate = rate * factor
        return rate

    @property
    def changed(self) -> list[Variable]:
        """The variables of the chain that the term adds to or takes from."""
        return [(j, self.onto) for j in (self.target, self.payer) if isinstance(j, int)]


def target_of(edge: Edge) -> int | str:
    """Give the position of an edge's target, or its name if it lies outside the chain."""
    return edge.transition.target if edge.target == EXIT else edge.target


def reached(start: Iterable[Variable], links: Iterable[tuple[Variable, Variable]]) -> set[Variable]:
    """Find the variables to which a path of ``links`` leads from ``start``, which is included."""
    feeds: dict[Variable, set[Variable]] = {}
    for first, second in links:
        feeds.setdefault(first, set()).add(second)
    found, new = set[Variable](), set(start)
    while new:
        found |= new
        new = {fed for variable in new for fed in feeds.get(variable, ())} - found
    return found
