"""The variance of a policy's future loss, by Hattendorff's theorem."""

import numpy as np

from ultimo.engine.analysis.sums_at_risk import StateValues, by_event, hazards_of, rates_of
from ultimo.engine.analysis.variance_in_steps import variance_in_steps
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.markov_chain import EXIT, Edge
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
    sums, (n, i) = by_event(discretised.cash_flows), np.nonzero(~is_retraced)
    for edge, timing, rate in rates_of(chain):
        state, paid = edge.source, sums.get((edge.transition, edge.source, timing), [])
        if timing == Timing.AT_MASSES:
            at_risk = values.rise(edge, timing) * discounts.ends
            at_risk += sum(own.amount * own.discount for own in paid)
            means[state] = means.get(state, 0.0) + rate * at_risk
            square = np.square(at_risk)
        elif rate[:, n, i].any():
            square = np.zeros((2, *ones.shape))
            is_stiff = hazards[state, n, i] >= _STIFF
            square[:, n, i] = _at_risk(edge, paid, values, discounts, (n, i), is_stiff) ** 2
        else:
            continue
        squares.append(CashFlow("benefit", driver, state, timing, square, ones, edge))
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


def _at_risk(
    edge: Edge,
    paid: list[CashFlow],
    values: StateValues,
    discounts: Discounts,
    steps: tuple[Ints, Ints],
    is_stiff: Flags,
) -> Floats:
    """The discounted sum at risk on an edge's intensity in some ``steps``, [point, step].

    ``steps`` are indices of [step, model point]. Where one ``is_stiff``, lives leave at its start.
    """
    parts, (n, i) = values.rise_parts(edge, Timing.WITHIN_STEP), steps
    rise = sum(sign * own[:, n, i] for sign, own in parts) * discounts.points[:, n, i]
    if is_stiff.any():
        arrival = 0.0 if edge.target == EXIT else values.after[edge.target][steps]
        at_start = (arrival - values.after[edge.source][steps]) * discounts.nodes[steps]
        rise = np.where(is_stiff, at_start, rise)
    return np.asarray(rise + sum(own.amount[..., n, i] * own.discount[..., n, i] for own in paid))
