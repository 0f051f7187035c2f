"""Premiums and benefits on any dates, against the integrals of the paper's equation (2.15)."""

import numpy as np
import pytest

from ultimo.engine import Basis, FlatInterest, Makeham, templates
from ultimo.engine.bonus import FixedRate, Fund, Investment, Kappa
from ultimo.engine.bonus.valuation import value_cohorts
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios import HullWhite
from ultimo.engine.valuation.model import Model

TECHNICAL, MARKET, PREMIUM, ASSETS, KAPPA = 0.01, 0.025, 0.045, 1.15, 0.2
CERTAIN, FINE = HullWhite(1, 0, count=2), 2400


def reserves(left, frequency, times):
    """A unit's reserve, and that of pure endowments of 1 without deaths, [policy, time]."""
    ahead = np.array(left)[:, None] - times
    unit = np.exp(-TECHNICAL * ahead) * (ahead > 0)
    count = np.floor(np.maximum(ahead, 0) * frequency)
    annuity = np.expm1(TECHNICAL * count / frequency) / -np.expm1(-TECHNICAL / frequency)
    return unit, unit * (1 - PREMIUM / frequency * annuity)


def exact(left, frequency, rule):
    """Euler's method in 2,400 steps a year, on which all the dates lie."""
    times = (np.arange(round(max(left) * FINE)) + 0.5) / FINE
    unit, reserve = reserves(left, frequency, times)
    price, held = np.exp(-MARKET * np.array(left)), np.zeros(len(left))
    dues = [[end - k / frequency for k in range(1, int(end * frequency) + 1)] for end in left]
    cash = np.zeros(len(times) + 1)
    for due in (due for own in dues for due in own):
        cash[round(due * FINE)] += PREMIUM / frequency * np.exp(-MARKET * due)
    opening = ASSETS * reserves(left, frequency, np.zeros(1))[1].sum()
    for n, (time, assets) in enumerate(zip(times, opening + np.cumsum(cash), strict=False)):
        base, rate = reserve[:, n] + held * unit[:, n], MARKET - TECHNICAL
        if isinstance(rule, Kappa):
            assets = (assets - (1 + held) * price @ (unit[:, n] == 0)) * np.exp(MARKET * time)
            rate = KAPPA * (assets / base.sum() - 1)
        held += rate / FINE * base / np.where(unit[:, n] > 0, unit[:, n], np.inf)
    return held @ price, opening


def error(left, frequency, rule, steps=4, **settings):
    product = templates.pure_endowment(templates.Terms(premium_frequency=frequency))
    bases = (Basis(FlatInterest(own), {"mortality": Makeham(0.0)}) for own in (TECHNICAL, MARKET))
    amounts = {"benefit": 1.0, "premium": PREMIUM}
    policies = Policies.of(
        np.full(len(left), 40), duration=20 - np.array(left), term=20, amounts=amounts
    )
    expected, assets = exact(left, frequency, rule)
    cohort = Model(product, *bases, **settings), policies
    return (
        value_cohorts(Fund(assets, rule, Investment()), [cohort], CERTAIN, steps).bonus.value
        / expected
        - 1
    )


RULES = pytest.mark.parametrize("rule", [FixedRate(MARKET), Kappa(KAPPA)], ids=["fixed", "kappa"])


@RULES
@pytest.mark.parametrize("months", [1, 2, 5, 10])
def test_a_book_with_one_anniversary(rule, months):
    assert abs(error([years + months / 12 for years in range(6)], 1, rule)) < 1e-3


@RULES
@pytest.mark.parametrize("left", [0.05, 0.2, 1.14, 4.61])
@pytest.mark.parametrize("frequency", [1, 12])
def test_a_single_policy(rule, left, frequency):
    """What is left is the change in the dividend's worth during a lag of up to half a step."""
    speed = KAPPA if isinstance(rule, Kappa) else 2 * MARKET - TECHNICAL
    limit = speed * 0.25**2 / 2 / max(left, 0.25)
    assert abs(error([left], frequency, rule, sums_instalments=True)) < limit


@RULES
def test_the_largest_error_over_the_dates_is_of_order_two(rule):
    coarse, fine = (
        max(abs(error([3 + place / steps], 1, rule, steps)) for place in (0.1, 0.45, 0.55, 0.9))
        for steps in (2, 4)
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)
