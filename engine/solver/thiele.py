"""Thiele's differential equation, solved backward for the reserve in each state.

The reserve V_j(t) is the expected present value of the future payments of a policy in state j. With
r the force of interest, b_j the rate of payment in that state, and b_jk the sum that is paid on a
transition to state k at the intensity μ_jk,

    dV_j/dt = r V_j − b_j − Σ_k μ_jk (b_jk + V_k − V_j),

and nothing is left after the term (Ahmad, Buchardt and Furrer, equation (2.3)). Benefits and
expenses are positive and premiums negative, so a liability is positive.

Interest drops out for the discounted reserve U = v V, where v is the discount factor to the
valuation date. With G the matrix of intensities and c_j = b_j + Σ_k μ_jk b_jk,

    dU/dt = −G U − v c.

Over step n of the grid, whose transition matrix is P_n, the solution is the recursion

    U_n = C_n + P_n (B_{n+1} + U_{n+1}).

C_n is the expected discounted value of what is paid from node n on and before node n + 1, and
B_{n+1} is what is due at node n + 1 before the reserve is taken there. The kernel assembles C and B
step by step, and solves each step's matrices once for all the sets of cash flows that it is given.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.addresses import Addresses
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.solver.cash_flows import CashFlow, Flow, with_nodes_apart
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.thiele_kernel import thiele_recursion
from ultimo.engine.solver.thiele_payments import Payments


@dataclass(frozen=True, eq=False)
class Reserves:
    """The solution of Thiele's equation for some ``cash_flows``: [state, step, model point].

    ``discounted`` is the reserve U at the nodes, and the properties are in money of their own time.
    """

    chain: Chain
    discounts: Discounts
    cash_flows: tuple[Flow, ...]
    discounted: Floats
    _first_points: Floats | None = None

    def _due(self, timing: Timing) -> Floats:
        """The discounted payments that are due at the nodes with this timing, by state."""
        due = np.zeros_like(self.discounted)
        is_after = timing == Timing.AFTER_VALUE
        for own in with_nodes_apart(self.cash_flows) if is_after else self.cash_flows:
            if isinstance(own, CashFlow) and own.timing == timing and not own.summed:
                due[own.state] += own.value
        return due

    @property
    def at_nodes(self) -> Floats:
        """The reserve V(t) at each node, between the payments before and after the value."""
        return self.discounted / self.discounts.nodes

    @cached_property
    def _just_before(self) -> Floats:
        """The same as ``just_before``, discounted to the valuation date."""
        return self.discounted + self._due(Timing.BEFORE_VALUE)

    @property
    def just_before(self) -> Floats:
        """The reserve V(t-) at each node, before all payments due then."""
        return self._just_before / self.discounts.nodes

    @property
    def just_after(self) -> Floats:
        """The reserve V(t+) at each node, after all payments due then."""
        return (self.discounted - self._due(Timing.AFTER_VALUE)) / self.discounts.nodes

    @property
    def after_masses(self) -> Floats:
        """The reserve V(t-) at the end of each step, after the transitions dated then."""
        out = np.zeros_like(self.discounted)
        np.divide(self._just_before[:, 1:], self.discounts.ends[:-1], out=out[:, :-1])
        return out

    @cached_property
    def at_points(self) -> Floats:
        """The reserve at the Gauss points, [point, state, step, model point].

        It is the linear interpolation between the reserves at the ends of the step, plus a
        quadratic correction whose second derivative comes from Thiele's equation. That is accurate
        enough for integrals of order four. Where instalments are summed within the step, the
        reserve is a sawtooth, and these are the values of the straight line that fits it best.
        """
        return self.at_points_of(len(self.chain.grid.start))

    def at_points_of(self, steps: int) -> Floats:
        """The same as ``at_points``, for the first so many steps."""
        if self._first_points is not None and self._first_points.shape[2] >= steps:
            return self._first_points[:, :, :steps]
        if steps < len(self.chain.grid.start):
            return self.at_points[:, :, :steps]
        (solved,) = solve_together(self.chain, self.discounts, [self.cash_flows], point_steps=steps)
        return solved.at_points


def solve_backward(chain: Chain, discounts: Discounts, cash_flows: Iterable[Flow]) -> Reserves:
    """Solve Thiele's equation for the sum of ``cash_flows``, which are on the chain's grid."""
    return solve_together(chain, discounts, [cash_flows])[0]


def solve_together(
    chain: Chain,
    discounts: Discounts,
    sets: Sequence[Iterable[Flow]],
    *,
    point_steps: int = 0,
) -> list[Reserves]:
    """Solve Thiele's equation for each of several ``sets`` of cash flows, in one pass.

    The reserves at the Gauss points of the first ``point_steps`` steps come from that pass too,
    which spares ``Reserves.at_points_of`` a second one.
    """
    own_flows, addresses = [tuple(own) for own in sets], Addresses(chain.grid.start.shape)
    states = len(chain.states)
    payments, rank = Payments.of(own_flows, states, addresses)
    reserves = np.empty((len(sets), states, *addresses.shape))
    inside = np.empty((len(sets), 2, states, point_steps, addresses.shape[1]))
    for place, end in zip(rank, payments.ends.tolist(), strict=True):
        reserves[place, :, end:] = inside[place, :, :, end:] = 0.0
    if payments.ends.any():
        generator, space = chain.for_kernels, payments.space()
        factors = addresses.of(discounts.points if point_steps else None)
        points, out = (inside.ctypes.data, point_steps, factors), addresses.of(reserves)
        work, widths = generator.workspace(), chain.grid.widths
        thiele_recursion(generator, work, space, payments, widths, out, points)
    return [
        Reserves(chain, discounts, own, reserves[place], inside[place])
        for own, place in zip(own_flows, rank, strict=True)
    ]
