"""The Markov chain that has the state probabilities and expected cash flows of a semi-Markov model.

Summing the forward equation over the times of entry gives Kolmogorov's equation, with each
intensity replaced by its mean over the lives that are in the state at that time. The same goes for
payments. The means depend on the state and onset at the valuation date, so each model point has a
chain of its own, which holds for that start alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.solver.cash_flows import CashFlow, Flow
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.spells.followed import Followed, places_for
from ultimo.engine.spells.system import Spells, Term, payment_key

_FEW = 2_000_000  # places of kept cohorts, of which only those not yet pooled take up memory
_REACHED = 1e-40
"""An exposure, in years, that is too large to come from the forward equation's ``TRACE``."""


@dataclass(frozen=True, eq=False)
class Equivalent:
    """The means of some ``spells``, and the chain and cash flows that follow from them.

    ``keeps_at`` [step, model point] marks the nodes at which mean reserves will be asked for.
    """

    spells: Spells
    keeps_at: Flags | None = None

    @cached_property
    def followed(self) -> Followed:
        """The forward solution from the valuation date, with the cohorts kept if they are few."""
        future = self.spells.future
        is_few = self.keeps_at is not None and places_for(future, self.keeps_at).sum() < _FEW
        return Followed.of(future, self.spells.for_kernels, self.keeps_at if is_few else None)

    @cached_property
    def _means(self) -> Floats:
        """The means of ``follow_cohorts``, [row, point, step, model point]."""
        grid, past = self.spells.chain.grid, self.spells.past
        means = self.followed.means[..., : len(grid.policies)]
        if past is None:
            return means
        earlier = Followed.of(past, self.spells.for_kernels).means[..., : len(grid.policies)]
        return np.where(np.arange(len(grid.start))[:, None] < grid.now, earlier, means)

    def _mean_of(self, profile: int) -> Floats:
        """A profile's mean over the lives in its state, [point, step, model point]."""
        return np.asarray(self._means[len(self.spells.horizon) + profile])

    @cached_property
    def chain(self) -> Chain:
        """The chain whose intensities are the means over the lives in each state."""
        edges = list(self.spells.chain.edges)
        for edge in edges:
            if edge.mass is not None and edge.target >= 0 and self.spells.horizon[edge.target]:
                raise ModelError(
                    f"the rate '{edge.transition.rate}' leads to a state in which time counts, so "
                    "it cannot act at fixed dates; give it as an intensity or a table, without a "
                    "frequency"
                )
        for term in self.spells.terms:
            self._refuse_gaps(term)
            edge = edges[term.edge]
            assert edge.intensity is not None
            mean = np.multiply(term.part.factor, self._mean_of(term.profile), order="C")
            edges[term.edge] = replace(edge, intensity=edge.intensity + mean)
        return replace(self.spells.chain, edges=tuple(edges))

    def _refuse_gaps(self, term: Term) -> None:
        """Raise an error if some lives need a cell that a table lacks."""
        if term.gaps is None:
            return
        edge, grid = self.spells.chain.edges[term.edge], self.spells.chain.grid
        lacking = (self._means[edge.source] * self._mean_of(term.gaps) * term.part.factor).sum(
            axis=0
        )
        for step, point in np.argwhere(lacking > _REACHED)[:1]:
            policies = grid.policies
            raise ModelError(
                f"the rate '{edge.transition.rate}' lacks a value that a policy issued at age "
                f"{policies.issue_age[point]:g} needs at age "
                f"{policies.issue_age[point] + grid.start[step, point]:g}; the table must cover "
                "every age at onset and every period after it, or have after_last_age"
            )

    def expected(self, flows: Sequence[Flow]) -> tuple[Flow, ...]:
        """The flows, each with the mean amount of the lives in its state."""
        return tuple(map(self._expected, flows))

    def _expected(self, flow: Flow) -> Flow:
        key = payment_key(flow.payment, flow.state, self.spells.chain)
        if key is None or not isinstance(flow, CashFlow):
            return flow
        mean = self._mean_of(self.spells.payments[key])
        share = mean if flow.timing == Timing.WITHIN_STEP else mean[0]
        return replace(flow, amount=np.multiply(flow.amount, share, order="C"))

    def unbroken(self, flow: CashFlow) -> CashFlow:
        """A flow with the amounts for a life whose present spell never ends."""
        grid = self.spells.chain.grid
        key = payment_key(flow.payment, flow.state, self.spells.chain)
        if key is None:
            return flow
        when = grid.middle if flow.timing == Timing.WITHIN_STEP else grid.start + key[2]
        return replace(flow, amount=flow.amount * key[1].factor(when - self.spells.onset))
