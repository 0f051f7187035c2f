"""E[W(t) 1{Z(t) = j}] for a vector W with affine dynamics on a Markov chain Z.

Theorem 2.1 of *Retrospective reserves and bonus*. With a constant 1 as a further component of W,
its equations (12) to (14) are linear: Kolmogorov's equation for a larger chain, whose states are
pairs of a state and a component. So the engine's Magnus step solves it, to fourth order and however
stiff, and the same steps run backward give the value of payments that are linear in W.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.savings.linear_system import Sweeper
from ultimo.engine.savings.terms import ONE, Term, Variable, reached, target_of
from ultimo.engine.solver.markov_chain import Chain

EXPIRED = "expired"
"""The state of the policies that were in force at the end of their term."""

_PAID = "(paid)"


class AffineSolution:
    """The state-wise expectations of an affine process.

    ``at_nodes`` has E[W 1{Z = state}] for each variable that can differ from 0. ``leaving`` has
    what goes in each step to a state outside the chain, by its name and the component. All their
    arrays are [step, model point].
    """

    def __init__(
        self,
        chain: Chain,
        terms: Iterable[Term],
        start: Mapping[Variable, Floats],
        followed: Collection[int] = (),
    ):
        """Solve from the values ``start``, [model point], of some variables.

        ``followed`` are the components that ``leaving`` is to have.
        """
        all_terms, lives = list(terms), chain.states.with_lives
        components = sorted({ONE, *(t.onto for t in all_terms), *(c for _, c in start)})
        for edge in chain.edges:
            # A life takes its W along on a transition. A weighted copy has probabilities only,
            # and no life ends when they leave the chain.
            target, payer = target_of(edge), edge.source if edge.is_decrement else None
            target = "" if isinstance(target, str) and edge.source not in lives else target
            all_terms += (
                Term(timing, edge.source, target, c, c, (rate,), payer=payer)
                for timing, rate in edge.rates.items()
                for c in (components if edge.is_decrement else [ONE])
            )
        self._links = {((t.source, t.of), own) for t in all_terms for own in t.changed}
        found = reached(start, self._links)
        self._terms = [term for term in all_terms if (term.source, term.of) in found]
        self._sweeper, variables = Sweeper(chain), sorted(found)
        exits = [(t.target, t.onto) for t in self._terms if t.target and isinstance(t.target, str)]
        exits += [(EXPIRED, c) for c in followed]
        tallies = [(str(name), c) for name, c in dict.fromkeys(exits) if c in followed]
        places = _numbered([*variables, *tallies])
        opening = np.zeros((len(variables), len(chain.grid.policies)))
        for variable, value in start.items():
            opening[places[variable]] = value
        left = [places.get((EXPIRED, c), -1) if j in lives else -1 for j, c in variables]
        solved = self._sweeper.forward(self._terms, places, opening, left)
        self.at_nodes = dict(zip(variables, solved[: len(variables)], strict=True))
        self.leaving = dict(zip(tallies, solved[len(variables) :], strict=True))
        self._shape = chain.grid.start.shape

    def expected(self, state: int, component: int) -> Floats:
        """Give E[W 1{Z = state}] for any one component of W at each node, [step, model point]."""
        values = self.at_nodes.get((state, component))
        return np.zeros(self._shape) if values is None else values

    def future(self, payments: Iterable[Term]) -> dict[Variable, Floats]:
        """Give the expected sum of these terms from a node on, per unit of each variable there.

        The terms must be among those of the dynamics. Each array is [step, model point], and the
        variables that the payments do not depend on are left out.
        """
        paid = [
            term._replace(target=_PAID, onto=ONE, payer=None)
            for term in payments
            if (term.source, term.of) in self.at_nodes
        ]
        if not paid:
            return {}
        feeding = reached(((t.source, t.of) for t in paid), (link[::-1] for link in self._links))
        variables = [variable for variable in self.at_nodes if variable in feeding]
        terms = [term for term in self._terms if (term.source, term.of) in feeding]
        places = _numbered([*variables, (_PAID, ONE)])
        solved = self._sweeper.backward([*terms, *paid], places, len(variables))
        return dict(zip(variables, solved, strict=True))


def _numbered(keys: Iterable[Hashable]) -> dict[Hashable, int]:
    """Give each key its position."""
    return {key: k for k, key in enumerate(keys)}
