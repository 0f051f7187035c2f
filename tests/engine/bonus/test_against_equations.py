"""A fund in force without volatility, against the paper's equations solved by SciPy."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from ultimo.engine import FlatInterest
from ultimo.engine.bonus import Fund, Kappa, Member, value_bonus
from ultimo.engine.scenarios import HullWhite
from ultimo.verification.bonus import MAN, TECHNICAL, market

INTEREST, KAPPA, ASSETS = 0.025, 0.05, 9.5e6
ONES = np.ones(2)


def generators(age, working):
    """Technical and market intensities of active and disabled, then surrender and conversion."""
    g82 = 0.0005 + 10 ** (5.88 + 0.038 * age - 10)
    recovery = working * 2.0058 * np.exp(-0.117 * age)
    first = working * (0.0004 + 10 ** (4.54 + 0.06 * age - 10))
    technical = [[-first - g82, first], [recovery, -recovery - g82 * (1 + working)]]
    second = working * 10 ** (5.662015 + 0.033462 * age - 10)
    ill = 0.010339 + 10 ** (5.070927 + 0.05049 * age - 10) if working else 0.6 * g82
    surrender = working * (0.14 - 0.002 * age)
    best = [[-second - 0.6 * g82 - surrender, second], [2 * recovery, -2 * recovery - ill]]
    return np.array(technical), np.array(best), surrender, working * 0.05


def solve(derivative, start, stops):
    """Piece by piece between the ``stops``; the derivative is also told its piece's middle."""
    pieces = []
    for a, b in zip(stops, stops[1:], strict=False):  # noqa: RUF007
        options = {"args": ((a + b) / 2,), "rtol": 1e-9, "atol": 1e-9, "dense_output": True}
        pieces.append(solve_ivp(derivative, (a, b), start, "DOP853", **options))
        start = pieces[-1].y[:, -1]
    return start, lambda t: next(p for p in pieces if p.t.min() <= t <= p.t.max()).sol(t)


@dataclass
class Life:
    age: float
    technical_rate: float
    count: float = 1.0
    state: int = 0
    factor: float = 1.0
    units: float = 0.0
    premium: float = 0.45  # per unit of benefit

    def __post_init__(self):
        stops = [110, *([65] if self.age < 65 else []), self.age]
        self.reserves = solve(self.thiele, np.zeros(8), stops)[1]

    def thiele(self, age, y, middle):
        """Technical benefits, premiums and bonus unit, and the unit's market value."""
        working, (benefits, premiums, unit, value) = middle < 65, y.reshape(4, 2)
        technical, best, surrender, _ = generators(age, working)
        rate, pension = self.technical_rate * np.eye(2) - technical, ONES * (not working)
        return np.r_[
            rate @ benefits - pension - [0, working],
            rate @ premiums - [working * self.premium * (self.factor == 1), 0],
            rate @ unit - pension,
            INTEREST * value - best @ value - pension - [surrender * unit[0], 0],
        ]

    def at(self, time, y, middle, by_state):
        """Reserve, value of units, cash flows, and derivatives without and per unit of dividend."""
        if self.age + middle > 110:
            return 0, 0, 0, 0, np.zeros(8), np.zeros(8)
        working, (paying, free, weighted, q) = self.age + middle < 65, y.reshape(4, 2)
        benefits, premiums, unit, value = self.reserves(min(self.age + time, 110)).reshape(4, 2)
        _, best, surrender, conversion = generators(self.age + time, working)
        own, pension, alive = self.factor * benefits - premiums, ONES * (not working), paying + free
        annuity, unit_cash = (
            pension + np.array([0, working]),
            pension + np.array([surrender * unit[0], 0]),
        )
        cash = (self.factor * paying + weighted) @ annuity + self.units * alive @ unit_cash
        cash += surrender * (paying[0] * own[0] + weighted[0] * benefits[0])
        cash -= working * self.premium * (self.factor == 1) * paying[0]
        reserve = paying * own + weighted * benefits + (self.units * alive + q) * unit
        if by_state:
            bought = reserve / np.maximum(unit, 1e-12)
        else:
            bought = alive * reserve.sum() / max(alive @ unit, 1e-12)
        moved = np.array([conversion * paying[0], 0])
        factor = own[0] / benefits[0] if working else 0
        drift = np.r_[
            paying @ best - moved, free @ best + moved, weighted @ best + factor * moved, q @ best
        ]
        return reserve.sum(), q @ value, cash, q @ unit_cash, drift, np.r_[np.zeros(6), bought]


LIVES = (
    Life(40, 0.01, count=3, units=0.05),
    Life(52.5, 0.01, state=1),
    Life(58, 0.03, count=2, factor=0.6, units=0.2),
    Life(72, 0.02, units=0.4),
)


def project(by_state, kappa, guaranteed):
    """In benefits of 1: each life's bonus value, the guaranteed value, and the assets left."""
    rates, size = np.array([life.technical_rate for life in LIVES]), len(LIVES)

    def derivative(t, y, middle):
        states = y[: 8 * size].reshape(size, 8)
        parts = [life.at(t, own, middle, by_state) for life, own in zip(LIVES, states, strict=True)]
        reserves, values, cash, bonus, drift, bought = map(np.array, zip(*parts, strict=True))
        v, (paid, assets) = np.exp(-INTEREST * t), y[-2:]
        spend = kappa * (assets - max(reserves.sum(), (guaranteed - paid) / v + values.sum()))
        rate = -1
        if spend > 0 and reserves.sum() > 1e-9:
            rate = brentq(lambda r: np.maximum(r - rates, 0) @ reserves - spend, 0, 1e12)
        units = drift + np.maximum(rate - rates, 0)[:, None] * bought
        return np.r_[
            units.ravel(), v * bonus, v * cash.sum(), INTEREST * assets - (cash + bonus).sum()
        ]

    start = np.zeros((size, 8))
    start[range(size), [life.state for life in LIVES]] = [life.count for life in LIVES]
    ends = {end - life.age for life in LIVES for end in (65, 110) if end > life.age}
    stops = [0, *sorted(ends)[:-1], 70 - 1e-5]
    end, _ = solve(derivative, np.r_[start.ravel(), np.zeros(size + 1), ASSETS / 1e5], stops)
    return end[-2 - size : -2], end[-2], end[-1] * np.exp(-INTEREST * 70)


@pytest.mark.parametrize("by_state", [True, False])
def test_lives_of_several_ages_states_and_technical_rates(by_state):
    _, guaranteed, _ = project(by_state, 0.0, 0.0)
    bonus, _, left = project(by_state, KAPPA, guaranteed)
    members = [
        Member(
            replace(
                MAN,
                issue_age=30,
                premium=life.premium * 1e5,
                duration=life.age - 30,
                state=("active", "disabled")[life.state],
                free_policy_factor=life.factor,
                bonus_units=life.units,
            ),
            replace(TECHNICAL, interest=FlatInterest(life.technical_rate)),
            replace(market(), interest=FlatInterest(INTEREST)),
            count=life.count,
        )
        for life in LIVES
    ]
    fund = Fund(ASSETS, Kappa(KAPPA), state_dependent=by_state)
    value = value_bonus(fund, members, HullWhite(1, 0, count=2), steps_per_year=24)
    assert bonus.min() > 0.1
    assert value.guaranteed == pytest.approx(guaranteed * 1e5, rel=1e-7)
    assert [cohort.bonus.value for cohort in value.cohorts] == pytest.approx(bonus * 1e5, rel=1e-5)
    assert value.remaining.value == pytest.approx(left * 1e5, rel=1e-4)
