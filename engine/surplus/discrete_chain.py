"""A block's policies as discrete chains: each step's outcomes, probabilities and payments.

The probabilities are the engine's transition matrices on the market basis. The engine's expected
payments of a step are shared among the outcomes that they go with, so means are the engine's own.
Of the variance, only that from the times of transitions within one step is left out.

A policy that has become free pays *layer* 0 plus its free-policy factor times layer 1. A step's
payments fall on four *relative dates*: the start and end of its year, and those of the next year,
for claims that are paid late.
"""

from typing import NamedTuple

from ultimo.engine.numerics.arrays import Floats, Ints

ZEROS, ONES = 0, 1
"""The first two rows of every ``DiscreteChain.table``, which contain only these numbers."""


class DiscreteChain(NamedTuple):
    """Policies, by their ``rows`` in the input, with ``used`` steps each from the state ``start``.

    The outcomes from state i are ``first[i]`` to ``first[i + 1]``, of which the first is to stay;
    ``target`` is the state reached, or ``EXIT``. ``year`` is [step, policy].

    All numbers are in ``table``, [row, step, policy]. ``probability[power, outcome]`` is the row of
    the outcome's probability times that power of the free-policy factor that it sets.
    The rows of the present value of one life's net outgo are ``at_start[state, layer, relative
    date]`` for what is due as a step begins, and ``pay[outcome, layer, relative date]`` for the
    rest. Each row has only zeros from the step ``ends[row]`` on.
    """

    rows: Ints
    start: Ints
    used: Ints
    first: Ints
    target: Ints
    year: Ints
    table: Floats
    ends: Ints
    probability: Ints
    at_start: Ints
    pay: Ints

    @property
    def states(self) -> int:
        """The number of states in force, free ones included."""
        return len(self.first) - 1

    @property
    def layers(self) -> int:
        """The number of layers: 2 if policies can become free, and otherwise 1."""
        return int(self.pay.shape[1])

    def layers_in(self, state: int) -> range:
        """The layers that a state pays. Only the free states, which come second, have layer 1."""
        return range(self.layers if 2 * state >= self.states else 1)

    @property
    def relative_dates(self) -> int:
        """The number of relative dates in use: 4 if claims are paid late, and otherwise 2."""
        return 4 if self.pay[:, :, 2:].any() else 2

    @property
    def years(self) -> int:
        """The number of years that have steps."""
        return int(self.year[-1].max()) + 1
