"""The pension of Ahmad, Buchardt and Furrer, section 5: once by hand, and once in the engine.

A man of 40, with time t from issue. The functions use nothing of Ultimo.
"""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from ultimo import engine

BENEFIT, RETIRES, ENDS, TECHNICAL_FORCE = 100_000.0, 25.0, 70.0, 0.01
START, DRIFT, REVERSION, VOLATILITY = 0.01, 0.007006001, 0.162953, 0.015384


def g82m(t):
    return 0.0005 + 10 ** (5.88 + 0.038 * (40 + t) - 10)


def technical_rates(t, working):
    """Disability, recovery, and the mortality of the active and of the disabled."""
    disability = working * (0.0004 + 10 ** (4.54 + 0.06 * (40 + t) - 10))
    return (
        disability,
        working * 2.0058 * np.exp(-0.117 * (40 + t)),
        g82m(t),
        g82m(t) * (1 + working),
    )


def market_rates(t, working):
    """The same four, and then surrender and conversion."""
    x, death = 40 + t, 0.6 * g82m(t)
    return (
        working * 10 ** (5.662015 + 0.033462 * x - 10),
        working * 4.0116 * np.exp(-0.117 * x),
        death,
        working * (0.010339 + 10 ** (5.070927 + 0.05049 * x - 10)) + (1 - working) * death,
        working * (0.06 - 0.002 * t),
        working * 0.05,
    )


def forward_rate(t):
    """Of the Vasicek model."""
    decay = np.exp(-REVERSION * t)
    exposure = (1 - decay) / REVERSION
    return START * decay + DRIFT * exposure - 0.5 * (VOLATILITY * exposure) ** 2


def integrate(slope, first, start, stop):
    """Solve y' = slope(t, y, working) across retirement, either way; the solution as a function."""
    inside = [RETIRES] if min(start, stop) < RETIRES < max(start, stop) else []
    pieces = []
    for a, b in pairwise([start, *inside, stop]):
        working = float(a + b < 2 * RETIRES)
        solved = solve_ivp(
            slope,
            (a, b),
            first,
            "DOP853",
            dense_output=True,
            args=(working,),
            rtol=1e-11,
            atol=1e-13,
        )
        pieces.append(solved.sol)
        first = solved.y[:, -1]
    return lambda t: next(p for p in pieces if p.t_min <= t <= p.t_max)(t)


def unit_payments(working):
    """[stream, state]: all benefits, premiums, and the life annuity that bonus buys."""
    return np.array([[1 - working, 1], [working, 0], [1 - working, 1 - working]])


def generator(disability, recovery, death, disabled_death):
    return np.array([[-disability - death, disability], [recovery, -recovery - disabled_death]])


@cache
def _technical():
    def thiele(t, y, working):
        v, rates = y.reshape(3, 2), generator(*technical_rates(t, working))
        return (TECHNICAL_FORCE * v - unit_payments(working) - v @ rates.T).ravel()

    return integrate(thiele, np.zeros(6), ENDS, 0.0)


def unit_reserves(t):
    """The technical reserves of ``unit_payments``."""
    return _technical()(t).reshape(3, 2)


def fair_premium():
    return BENEFIT * unit_reserves(0)[0, 0] / unit_reserves(0)[1, 0]


_CONTINUOUS = engine.Terms(premium_frequency="continuous", benefit_frequency="continuous")
_PRODUCT = replace(engine.templates.pension(_CONTINUOUS), end_age=110)
WITHOUT_OPTIONS = engine.Contract(_PRODUCT, issue_age=40, benefit=BENEFIT)
CONTRACT = replace(
    WITHOUT_OPTIONS, product=replace(_PRODUCT, options=engine.Options(True, True, floor=False))
)
TECHNICAL = engine.Basis(
    engine.FlatInterest(TECHNICAL_FORCE),
    {
        "mortality": engine.G82M,
        "disability": engine.Makeham.g82(0.0004, 4.54, 0.06).between(0, 65),
        "recovery": engine.Makeham(0, 2.0058, np.exp(-0.117)).between(0, 65),
        "disabled_mortality": engine.G82M + engine.G82M.between(0, 65),
    },
)
MARKET = engine.Basis(
    engine.Vasicek(START, DRIFT, REVERSION, VOLATILITY),
    {
        "mortality": engine.G82M.scaled(0.6),
        "disability": engine.Makeham.g82(0, 5.662015, 0.033462).between(0, 65),
        "recovery": engine.Makeham(0, 4.0116, np.exp(-0.117)).between(0, 65),
        "disabled_mortality": engine.Makeham.g82(0.010339, 5.070927, 0.05049).between(0, 65)
        + engine.G82M.scaled(0.6).between(65),
        "surrender": engine.Linear(0.14, -0.002).between(0, 65),
        "free_policy": engine.Makeham(0.05).between(0, 65),
    },
)
