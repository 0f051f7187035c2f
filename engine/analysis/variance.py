"""The variance of a policy's future loss, by Hattendorff's theorem."""

import numpy as np

from ultimo.engine.analysis.sums_at_risk import StateValues, hazards_of, sums_at_risk_of
from ultimo.engine.analysis.variance_in_steps import variance_in_steps
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import EXIT
from ultimo.engine.solver.thiele import solve_backward
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis

_STIFF = 2.0
"""The hazard of a step from which its lives are taken to leave with the reserve at its start."""

_SUDDEN = 16.0
"""The hazard of a step from which it is not worth going through it instalment by instalment."""


def hattendorff(
    discretised: DiscretisedBasis, values: StateValues, *, is_summed: bool = False
) -> Floats:
    """The variance of the gains and losses on transitions after each node.

    By Hattendorff's theorem it is the expected integral of the intensities times the squares of the
    discounted sums at risk R. Masses m at one date add Σ m R² − (Σ m R)². It is found by solving
    Thiele's equation with those terms as payments, and is [state, step, model point], in squared
    money of the node's time.

    If the model ``is_summed``, so that instalments fall inside the steps, ``values`` must be the
    basis's own reserves.
    """
    chain, discounts = discretised.chain, discretised.discounts
    driver, ones = AmountDriver(None, DriverKind.KEPT), np.ones_like(chain.grid.start)
    hazards, is_retraced = hazards_of(chain), np.zeros(ones.shape, dtype=bool)
    if is_summed:
        is_retraced = hazards.max(axis=0) < _SUDDEN
    squares: list[CashFlow] = []
    means: dict[int, Floats] = {}
    for item in sums_at_risk_of(discretised, values):
        edge, state, at_risk = item.edge, item.edge.source, item.paid + item.rise
        if item.timing == Timing.AT_MASSES:
            means[state] = means.get(state, 0.0) + item.rate * at_risk
        else:
            stiff = np.nonzero(hazards[state] >= _STIFF)
            arrival = 0.0 if edge.target == EXIT else values.after[edge.target][stiff]
            rise = (arrival - values.after[state][stiff]) * discounts.nodes[stiff]
            for point in range(2):
                at_risk[point][stiff] = item.paid[point][stiff] + rise
            at_risk *= ~is_retraced
        np.square(at_risk, out=at_risk)
        squares.append(CashFlow("benefit", driver, state, item.timing, at_risk, ones, edge))
    squares += [
        CashFlow("benefit", driver, j, Timing.AT_MASSES, -np.square(m), ones)
        for j, m in means.items()
    ]
    if is_retraced.any():
        at_ends = values.ends * discounts.ends
        for j, mean in means.items():
            at_ends[j] += mean
        for j, own in enumerate(variance_in_steps(discretised, at_ends, is_retraced)):
            squares.append(CashFlow("benefit", driver, j, Timing.AFTER_VALUE, own, ones))
    variance = solve_backward(chain, discounts, squares).discounted
    return np.maximum(variance, 0.0) / discounts.nodes**2
