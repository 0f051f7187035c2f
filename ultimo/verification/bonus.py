"""The pension of Ahmad, Buchardt and Furrer, section 5, with 0.6 x G82M as market mortality.

The figures are recomputed from the paper's equations by separate programs. A simulated one is met
within 0.05% and three standard errors, and one without volatility within 0.01%.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from ultimo import engine
from ultimo.engine import G82M, Basis, Contract, Linear, Makeham, Vasicek
from ultimo.engine.bonus import Fund, Kappa, Member, value_bonus
from ultimo.engine.rates.base import Rate
from ultimo.engine.scenarios import HullWhite
from ultimo.verification import Figure

REVERSION, VOLATILITY = 0.162953, 0.015384

_TERMS = engine.Terms(premium_frequency="continuous", benefit_frequency="continuous")
_OPTIONS = engine.Options(surrender=True, free_policy=True, floor=False)
PENSION = replace(engine.templates.pension(_TERMS, 65), options=_OPTIONS, end_age=110)


def _g82(a: float, b: float, c: float) -> Rate:
    """Return the intensity a + 10^(b + c x - 10) at age x, until age 65."""
    return Makeham(a, 10 ** (b - 10), 10**c).between(until_age=65)


def _recovery(level: float) -> Rate:
    return Makeham(0, level, math.exp(-0.117)).between(until_age=65)


TECHNICAL = Basis(
    engine.FlatInterest(0.01),
    {
        "mortality": G82M,
        "disability": _g82(0.0004, 4.54, 0.06),
        "recovery": _recovery(2.0058),
        "disabled_mortality": G82M + G82M.between(until_age=65),
    },
)


def market(volatility: float = VOLATILITY, mortality: Rate | None = None) -> Basis:
    """Return the market basis: Vasicek interest, with rates of surrender and conversion."""
    mortality = mortality or G82M.scaled(0.6)
    rates = {
        "mortality": mortality,
        "disability": _g82(0, 5.662015, 0.033462),
        "recovery": _recovery(4.0116),
        "disabled_mortality": _g82(0.010339, 5.070927, 0.05049) + mortality.between(from_age=65),
        "surrender": Linear(0.14, -0.002).between(until_age=65),
        "free_policy": Makeham(0.05).between(until_age=65),
    }
    return Basis(Vasicek(0.01, 0.007006001, REVERSION, volatility), rates)


MAN = Contract(PENSION, issue_age=40, benefit=100_000)

# Kappa and volatility; the guaranteed value; bonus by each procedure; what the first leaves.
_ROWS = (
    (0.2, VOLATILITY, -97_361.119, 97_360, 97_360, None),
    (0.02, VOLATILITY, -97_361.119, 69_255, 69_261, 28_105),
    (0.02, 0.0, -109_689.208, 77_304.4, 77_313.2, 32_384.8),
)


def figures() -> Iterator[Figure]:
    """Compute the premium, and the guaranteed and bonus values for each kappa and volatility."""
    source = "Ahmad et al., section 5"
    yield Figure(source, "premium", 46_420.7357, MAN.equivalence_premium(TECHNICAL), 5e-5)
    for kappa, volatility, guaranteed, dependent, independent, left in _ROWS:
        case, members = (
            f"kappa {kappa:g}, sigma {volatility:g}",
            [Member(MAN, TECHNICAL, market(volatility))],
        )
        scenarios = HullWhite(REVERSION, volatility, count=10_000 if volatility else 4)
        first, second = (
            value_bonus(Fund(0, Kappa(kappa), state_dependent=by_state), members, scenarios)
            for by_state in (True, False)
        )
        yield Figure(source, f"guaranteed, {case}", guaranteed, first.guaranteed, 5e-4)
        for name, expected, obtained in (
            ("state-dependent bonus", dependent, first.bonus),
            ("state-independent bonus", independent, second.bonus),
            ("assets left", left, first.remaining),
        ):
            if expected is not None:
                tolerance = (5e-4 if volatility else 1e-4) * expected + 3 * obtained.error
                yield Figure(source, f"{name}, {case}", expected, obtained.value, tolerance)
