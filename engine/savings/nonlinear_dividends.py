"""Dividends that are not affine, for a product with one state in force.

*Retrospective reserves and bonus*, appendix B. A life still in force has only one possible past,
so its accounts follow an ordinary differential equation, and its dividend is a function of time
alone. That function is found here, and then enters the affine solver as a fixed dividend.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.savings.dynamics import ASSETS, UNITS, AccountDynamics
from ultimo.engine.savings.terms import ONE, Variable

# Collocation at the Gauss points: the fourth-order Gauss-Legendre method.
_STAGES = 0.25 + np.array([[0.0, -1.0], [1.0, 0.0]]) * math.sqrt(3) / 6
_MOST_ROUNDS = 100


def dividends_in_force(
    dynamics: AccountDynamics,
    opening: Mapping[Variable, Floats],
    rule: Callable[[int, Floats, Floats], Floats],
) -> Floats:
    """Solve for the yearly dividend of one policy in force, [point, step, model point].

    ``rule(step, X, Y)`` takes the savings account and the surplus, and gives the dividend, all
    [point, model point]. The policies of a model point must be identical.
    """
    grid, discounts = dynamics.block.grid, dynamics.block.market.discounts.points
    shape, count = grid.points.shape, np.where(dynamics.count > 0, dynamics.count, 1.0)
    gains = {(timing, of): np.zeros(shape) for timing in Timing for of in (ONE, UNITS)}
    for term in dynamics.asset_terms:
        if term.target == 0:
            gains[term.timing, term.of] += term.rate
        if term.payer == 0:
            timing = Timing.BEFORE_MASSES if term.timing == Timing.AT_MASSES else term.timing
            gains[timing, term.of] -= term.rate
    reserve, price = (dynamics.at_points.get((0, of), np.zeros(shape)) for of in (ONE, UNITS))
    bought = dynamics.units_per_dividend[0] * count
    units, assets, out = opening[0, UNITS], opening[0, ASSETS], np.zeros(shape)
    for n, length in enumerate(grid.length):
        for timing in (Timing.BEFORE_VALUE, Timing.AFTER_VALUE) if n else (Timing.AFTER_VALUE,):
            assets = assets + gains[timing, ONE][0, n] + gains[timing, UNITS][0, n] * units
        dividend = out[:, n - 1] * (bought[:, n] > 0)
        for _ in range(_MOST_ROUNDS):
            units_at_points = units + length * (_STAGES @ (dividend * bought[:, n]))
            gain = (
                gains[Timing.WITHIN_STEP, ONE][:, n]
                + gains[Timing.WITHIN_STEP, UNITS][:, n] * units_at_points
            )
            savings = (reserve[:, n] + price[:, n] * units_at_points) / count
            fund = (assets + length * (_STAGES @ gain)) / (discounts[:, n] * count)
            last, dividend = dividend, rule(n, savings, fund - savings) * (bought[:, n] > 0)
            if (abs(dividend - last) <= 1e-13 * (abs(savings) + abs(fund) + abs(last))).all():
                break
        else:
            raise ModelError(
                f"the dividend rule has no solution at time {grid.time[n].max():g}: it must be "
                "finite and continuous in the accounts, and a steep one needs more steps_per_year"
            )
        out[:, n] = dividend
        units = units + length * (dividend * bought[:, n]).mean(axis=0)
        assets = assets + length * gain.mean(axis=0)
        assets = (
            assets
            + gains[Timing.BEFORE_MASSES, ONE][0, n]
            + gains[Timing.BEFORE_MASSES, UNITS][0, n] * units
        )
    return out
