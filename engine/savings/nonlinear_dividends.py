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
from ultimo.engine.savings.affine_solver import ONE, Variable
from ultimo.engine.savings.dynamics import ASSETS, UNITS, AccountDynamics

# Collocation at the Gauss points: the fourth-order Gauss-Legendre method.
_STAGES = 0.25 + np.array([[0.0, -1.0], [1.0, 0.0]]) * math.sqrt(3) / 6
_MOST_ROUNDS = 100


def dividends_in_force(
    ledger: AccountDynamics,
    opening: Mapping[Variable, Floats],
    rule: Callable[[int, Floats, Floats], Floats],
) -> Floats:
    """The yearly dividend of one policy in force, [point, step, lane].

    ``rule(step, X, Y)`` takes and gives [point, lane]. A lane's policies must be identical.
    """
    grid, discounts = ledger.block.grid, ledger.block.market.discounts.points
    shape, count = grid.points.shape, np.where(ledger.count > 0, ledger.count, 1.0)
    gains = {(phase, of): np.zeros(shape) for phase in Timing for of in (ONE, UNITS)}
    for term in ledger.asset_terms:
        if term.target == 0:
            gains[term.phase, term.of] += term.rate
    own, price = (ledger.at_points.get((0, of), np.zeros(shape)) for of in (ONE, UNITS))
    bought = ledger.units_per_dividend[:, 0] * count
    units, assets, out = opening[0, UNITS], opening[0, ASSETS], np.zeros(shape)
    for n, length in enumerate(grid.length):
        for phase in (Timing.BEFORE_VALUE, Timing.AFTER_VALUE) if n else (Timing.AFTER_VALUE,):
            assets = assets + gains[phase, ONE][0, n] + gains[phase, UNITS][0, n] * units
        dividend = out[:, n - 1] * (bought[:, n] > 0)
        for _ in range(_MOST_ROUNDS):
            held = units + length * (_STAGES @ (dividend * bought[:, n]))
            gain = (
                gains[Timing.WITHIN_STEP, ONE][:, n] + gains[Timing.WITHIN_STEP, UNITS][:, n] * held
            )
            savings = (own[:, n] + price[:, n] * held) / count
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
