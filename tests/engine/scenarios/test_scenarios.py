"""Random numbers, Hull-White and tables of scenarios, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from ultimo.engine import FlatInterest, ModelError, Vasicek, YieldCurve
from ultimo.engine.bonus import Fund, Investment, Kappa, Member, value_bonus
from ultimo.engine.scenarios import Equity, HullWhite, ScenarioTable
from ultimo.engine.scenarios.normals import Normals
from ultimo.verification.bonus import MAN, REVERSION, TECHNICAL, VOLATILITY, market

TENORS = np.array([1.0, 2, 5, 10, 20, 30, 50])


@pytest.mark.parametrize("seed", [0, 7, 2**40 + 1, 2**128 - 1, 2**128, 2**200])
def test_normals_are_box_muller_on_numpy_streams(seed):
    stream = Normals(seed, 1, range(3, 40))
    ours = np.concatenate([stream.next(300), stream.next(200)])
    for column, draw in enumerate(range(3, 40)):
        bits = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(1, draw))).random_raw(500)
        radius = np.sqrt(-2 * np.log(((bits >> 24) + 0.5) / 2**40))
        angle = 2 * np.pi * ((bits % 2**24 + 0.5) / 2**24 - 0.5)
        expected = radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]
        np.testing.assert_allclose(ours[..., column], expected, atol=1e-9)


def test_on_its_own_curve_hull_white_is_vasicek():
    model = Vasicek(0.01, 0.007, 0.16, 0.015)
    scenarios = HullWhite(0.16, 0.015, count=20)
    tenors = np.r_[1e-6, TENORS]
    table = ScenarioTable.of(scenarios, model, np.array([0, 0.3, 8, 40.0]), tenors)
    for rates in table.zero_rates.reshape(-1, len(tenors)):
        later = replace(model, start=rates[0]).discount(TENORS)
        np.testing.assert_allclose(np.exp(-rates[1:] * TENORS), later, rtol=2e-7)


@pytest.mark.parametrize("antithetic", [True, False])
@pytest.mark.parametrize(("speed", "steps"), [(0.03, 1), (0.5, 1), (0.1, 30)])
def test_transitions_are_exact_for_any_step(speed, steps, antithetic):
    sigma, years, count = 0.01, 12.0, 8000
    scenarios = HullWhite(
        speed, sigma, equity=Equity(0.2, -0.6), count=count, antithetic=antithetic
    )
    curve = YieldCurve([1, 10, 30], [0.01, 0.03, 0.02], "effective")
    table = ScenarioTable.of(
        scenarios, curve, np.linspace(0, years, steps + 1), np.array([1e-6, 10])
    )
    deflator, rate = table.deflators[:, -1], table.zero_rates[:, -1, 0]
    bond, share = deflator * np.exp(-10 * table.zero_rates[:, -1, 1]), deflator * table.index[:, -1]
    for price, today in (
        (deflator, curve.discount(np.array(12.0))),
        (bond, curve.discount(np.array(22.0))),
        (share, 1),
    ):
        assert price.mean() == pytest.approx(today, abs=3.5 * price.std() / np.sqrt(count))
    b, b2 = (1 - np.exp(-speed * years)) / speed, (1 - np.exp(-2 * speed * years)) / (2 * speed)
    with_share = -0.6 * 0.2 * sigma * np.array([b, (years - b) / speed])
    expected = np.array(
        [
            [sigma**2 * b2, sigma**2 * b**2 / 2, with_share[0]],
            [sigma**2 * b**2 / 2, sigma**2 * (years - 2 * b + b2) / speed**2, with_share[1]],
            [*with_share, 0.04 * years],
        ]
    )
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    found = np.cov([rate, -np.log(deflator), np.log(share)])
    np.testing.assert_allclose(found / scale, expected / scale, atol=3.5 * np.sqrt(4 / count))


def test_a_scenario_depends_only_on_the_seed_and_its_number():
    def deflators(years, **changes):
        scenarios = replace(HullWhite(0.1, 0.01, count=6), **changes)
        table = ScenarioTable.of(scenarios, FlatInterest(0), np.arange(years + 1.0), TENORS)
        return table.deflators[:6, :41]

    np.testing.assert_array_equal(deflators(40), deflators(60, count=50, equity=Equity(0.1)))
    assert (deflators(40) != deflators(40, seed=2))[:, 1:].all()


def test_a_yearly_table_with_few_tenors_stays_close():
    members, curve = [Member(MAN, TECHNICAL, market())], market().interest
    model = HullWhite(REVERSION, VOLATILITY, equity=Equity(0.15), count=400)
    fine = ScenarioTable.of(model, curve, np.arange(561) / 8, TENORS)
    yearly = ScenarioTable(
        curve, fine.times[::8], TENORS[:-1], fine.deflators[:, ::8], fine.zero_rates[:, ::8, :-1],
        fine.index[:, ::8], antithetic=True,
    )  # fmt: skip
    fund = Fund(0, Kappa(0.02), Investment(hedge=1, equity=0.02))
    first, second = (value_bonus(fund, members, table).bonus.value for table in (fine, yearly))
    assert second == pytest.approx(first, rel=0.003)
    assert yearly.interpolation_error() < 1e-4


def test_too_wide_a_spread_is_refused():
    with pytest.raises(ModelError, match="raise the reversion"):
        HullWhite(0.001, 0.05).maturities(100)
