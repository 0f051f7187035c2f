"""Retrospective values and asset shares: past cash flows accumulated, per policy in force.

Dhaene, *Policy values*, section 7.2.5. With F(t) the expected fund of a policy issued, p_k(t) the
probabilities of the states in force and V_k(t) their reserves, the share of a policy in state j is

    V_j + (F - sum of p_k V_k) / sum of p_k.

That is F / p where one state is in force. With several, each policy has its state's reserve and an
equal part of the surplus.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import DriverKind, Policies
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.kolmogorov import Probabilities, solve_forward
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.thiele import solve_backward

FEWEST = 1e-6
"""Once fewer than this share of the policies issued are in force, no surplus is shared out."""


def as_issued(cash_flows: Iterable[CashFlow], policies: Policies) -> list[CashFlow]:
    """Cash flows in money, for one policy of each model point, without bonus or conversion."""
    issued = replace(policies, free_policy_factor=np.ones(len(policies)))
    return [
        replace(cash_flow, amount=cash_flow.amount * issued.weight(cash_flow.driver))
        for cash_flow in cash_flows
        if cash_flow.driver.kind != DriverKind.BONUS
    ]


@dataclass(frozen=True, eq=False)
class Accumulation:
    """The ``cash_flows``, in money, of policies that enter a chain in its first state at issue."""

    chain: Chain
    discounts: Discounts
    cash_flows: list[CashFlow]

    def lives(self) -> Probabilities:
        """The probabilities of the states, for a policy that is in the first one at issue."""
        return solve_forward(self.chain, np.zeros(len(self.chain.grid.policies), dtype=np.int64))

    def at_nodes(self, lives: Probabilities) -> Floats:
        """F at each node, after benefits and before premiums, accumulated forward."""
        fund = np.zeros_like(self.chain.grid.start)
        for cash_flow in self.cash_flows:
            fund[1:] -= lives.expected(cash_flow).discounted[:-1]
        return np.cumsum(fund, axis=0) / self.discounts.nodes

    def surplus_in_steps(self, at_points: Floats, at_ends: Floats) -> dict[Timing, Floats]:
        """The surplus per policy over these reserves, at the Gauss points and the steps' ends.

        Between nodes F is the value of the cash flows to come, less that of all cash flows.
        """
        lives, own = self.lives(), solve_backward(self.chain, self.discounts, self.cash_flows)
        length, whole = self.chain.grid.length, own.discounted[0, 0]
        inside = lives.occupancy * (2 / np.maximum(length, TOLERANCE))
        gap = (inside * (own.at_points - at_points)).sum(axis=1) - whole / self.discounts.points
        ends = np.concatenate([lives.at_nodes[:, 1:], lives.at_nodes[:, -1:]], axis=1)
        last = (ends * (own.after_masses - at_ends)).sum(axis=0) - whole / self.discounts.ends
        return {
            Timing.WITHIN_STEP: per_policy(gap, np.minimum(inside.sum(axis=1), 1.0)),
            Timing.AT_MASSES: per_policy(last, ends.sum(axis=0)),
        }


def per_policy(surplus: Floats, in_force: Floats) -> Floats:
    """A surplus shared among the policies in force."""
    return np.where(in_force > FEWEST, surplus / np.maximum(in_force, FEWEST), 0.0)
