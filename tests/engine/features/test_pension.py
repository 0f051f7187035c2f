"""The paper's pension with its options, from the valuation file, against SciPy and simulation."""

import numpy as np
import polars as pl
import pytest

from harness import example, value
from support import pension
from support.pension import BENEFIT, CONTRACT, MARKET, TECHNICAL
from support.simulated_pensions import TIMES, errors, simulate

COLUMNS = ("duration_months", "premium", "state", "free_policy_factor", "bonus_units")
ROWS = [
    (0, 60_000, "active", None, None),  # a negative reserve for some years
    (43, 46_000, "active", None, 0.2),
    (43, 46_000, "disabled", None, 0.1),
    (130, 46_000, "active", 0.4, 0.3),
    (130, 46_000, "disabled", 0.4, None),
    (400, 46_000, "active", 0.7, 0.5),
]
MAN = {"product": "pension", "issue_age": 40, "benefit": BENEFIT}


def run(folder, rows, changes, stages="reserves,means"):
    policies = [MAN | dict(zip(COLUMNS, row, strict=True)) for row in rows]
    return value(example(folder, "with-profit", policies, replace=changes), stages=stages)


def option_terms(t, premium, floor):
    """The technical reserve of an active life that pays, and its free-policy factor."""
    benefits, premiums, _ = pension.unit_reserves(t)[:, 0]
    reserve = BENEFIT * benefits - premium * premiums
    reserve = max(reserve, 0) if floor else reserve
    return reserve, reserve / (BENEFIT * benefits) if t < pension.RETIRES else 1.0


def market_values(now, premium, share, floor):
    """By time, [stream, state]: a free policy's benefits, bonus, premiums, and the benefits."""

    def thiele(t, y, working):
        v, pays = y.reshape(4, 2), pension.unit_payments(working)
        *biometric, surrender, convert = pension.market_rates(t, working)
        reserve, factor = option_terms(t, premium, floor)
        own = BENEFIT * pension.unit_reserves(t)[:, 0]
        paid = np.array(
            [BENEFIT * pays[0], BENEFIT * pays[2], premium * pays[1], BENEFIT * pays[0]]
        )
        paid[:, 0] += surrender * (share * np.array([own[0], own[2], 0, reserve]) - v[:, 0])
        paid[2:, 0] += convert * (np.array([0, factor * v[0, 0]]) - v[2:, 0])
        growth = pension.forward_rate(t - now) * v
        return (growth - paid - v @ pension.generator(*biometric).T).ravel()

    solved = pension.integrate(thiele, np.zeros(8), pension.ENDS, now)
    return lambda t: solved(t).reshape(4, 2)


def test_the_reference_reserves_and_free_policy_factor(tmp_path):
    rows = [(120, None, "active"), (120, None, "disabled"), (300, None, "active")]
    rows = [(*row, None, None) for row in rows] + [(120, None, "active", 0.999999999, None)]
    finer = {'name = "with-profit"': 'name = "with-profit"\nsteps_per_year = 12'}
    values = run(tmp_path, rows, finer, "reserves").table("policy_values")
    reserves = values["technical_reserve"].to_list()
    assert values["premium"][0] == pytest.approx(46_420.7357, abs=5e-5)
    assert reserves[:3] == pytest.approx([455_340.613, 1_968_745.264, 1_370_001.404], abs=5e-4)
    assert reserves[0] / reserves[3] == pytest.approx(0.44480655, abs=5e-9)


@pytest.mark.parametrize(
    ("share", "floor", "steps", "tolerance"),
    [(1.0, False, 4, 1e-7), (0.9, True, 48, 1e-6)],  # the floor's kink falls inside a step
)
def test_policies_in_force_against_thiele(tmp_path, share, floor, steps, tolerance):
    changes = {
        "floor = false": f"surrender_share = [{share}]\nfloor = {str(floor).lower()}",
        'name = "with-profit"': f'name = "with-profit"\nsteps_per_year = {steps}',
    }
    values = run(tmp_path, ROWS, changes, "reserves").table("policy_values")
    for (months, premium, state, factor, units), found in zip(ROWS, values.to_dicts(), strict=True):
        now, j, units = months / 12, int(state == "disabled"), units or 0
        free, bonus, premiums, benefits = market_values(now, premium, share, floor)(now)[:, j]
        held = [BENEFIT * (factor or 1), 0 if factor else -premium, BENEFIT * units]
        assert found["technical_reserve"] == pytest.approx(held @ pension.unit_reserves(now)[:, j])
        assert found["pv_premiums"] == pytest.approx(0 if factor else premiums, rel=1e-7)
        expected = (factor * free if factor else benefits) + units * bonus
        assert found["pv_benefits"] == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("row", ROWS[1:4])
def test_means_over_time_against_the_rho_modified_probabilities(tmp_path, row):
    months, premium, state, factor, units = row
    now = months / 12

    def kolmogorov(t, y, working):
        """Paying, free and weighted free lives; then the premiums and benefits so far."""
        p, pays = y[:6].reshape(3, 2), pension.unit_payments(working)
        *biometric, surrender, convert = pension.market_rates(t, working)
        out = p @ pension.generator(*biometric)
        rho = option_terms(t, premium, False)[1]
        out[:, 0] += convert * p[0, 0] * np.array([-1, 1, rho]) - surrender * p[:, 0]
        held = holdings(p)
        benefits = (held * pays)[::2].sum() + surrender * held[:, 0] @ pension.unit_reserves(t)[
            :, 0
        ]
        return [*out.ravel(), premium * p[0] @ pays[1], benefits]

    def holdings(p):
        return np.array([BENEFIT * (p[0] + p[2]), -premium * p[0], BENEFIT * units * (p[0] + p[1])])

    start = np.outer([0, 1, factor] if factor else [1, 0, 0], np.eye(2)[int(state == "disabled")])
    solved = pension.integrate(kolmogorov, [*start.ravel(), 0, 0], now, pension.ENDS)
    ahead = market_values(now, premium, 1, False)
    version = run(tmp_path, [row], {})
    means = version.table("portfolio_means").join(version.table("cash_flows"), on="time")
    for year in (0, 3, 14, 21, 40):
        t, found = now + year, means.row(by_predicate=pl.col("time") == year, named=True)
        p, (free, bonus, premiums, benefits) = solved(t)[:6].reshape(3, 2), ahead(t)
        expected = {
            "in_force": p[:2].sum(),
            "free_policies": p[1].sum(),
            "technical_reserve": (holdings(p) * pension.unit_reserves(t)).sum(),
            "market_value": p[0] @ (benefits - premiums)
            + p[2] @ free
            + units * (p[0] + p[1]) @ bonus,
            **dict(zip(("premiums", "benefits"), (solved(t + 1) - solved(t))[6:], strict=True)),
        }
        assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-6)


def test_simulated_lives_give_the_means():
    lives, years = simulate(100_000, (0, 0, 0), seed=2), TIMES[:-1].astype(int)
    means = CONTRACT.project(MARKET, technical=TECHNICAL)
    assert abs(errors(lives.benefits[0], means.present_values["benefit"].sum())) < 3.5
    assert abs(errors(lives.premiums[0], means.present_values["premium"].sum())) < 3.5
    for samples, expected in (
        (lives.savings, means.technical_reserve),
        (lives.benefits - lives.premiums, means.market_value),
        (np.isin(lives.state, (2, 3)), means.free_policies),
    ):
        assert abs(errors(samples[:-1], expected[years])).max() < 3.5


def test_the_guaranteed_value_on_the_danish_benchmark(tmp_path, shared, monkeypatch):
    folder = shared("real_files/danish_fsa").resolve().as_posix()
    benchmark = f"""
[rates.market_mortality]
file = "{folder}/Benchmark_doedelighed2012.csv"
kind = "intensity"
fractional = "linear"
improvement = {{ file = "{folder}/Benchmark_levetidsforbedringer2012.csv", base_year = 2012 }}
"""
    changes = {'market_mortality = { rate = "g82m", scale = 0.6 }': benchmark}
    policy = MAN | {"sex": "M", "duration_months": 0}
    file = example(tmp_path, "with-profit", [policy], replace=changes)
    values = value(file, "2011-12-31", stages="reserves").table("policy_values")
    names = ("Benchmark_doedelighed2012.csv", "Benchmark_levetidsforbedringer2012.csv")
    level, trend = (np.loadtxt(f"{folder}/{n}", delimiter=";", skiprows=1)[:, 2] for n in names)
    example_rates, ages = pension.market_rates, np.arange(111)

    def rates(t, working):
        death = np.interp(40 + t, ages, level) * (1 - np.interp(40 + t, ages, trend)) ** t
        disability, recovery, _, disabled_death, *options = example_rates(t, working)
        return disability, recovery, death, disabled_death if working else death, *options

    monkeypatch.setattr(pension, "market_rates", rates)
    _, _, premiums, benefits = market_values(0, pension.fair_premium(), 1, False)(0)[:, 0]
    found = values["market_value"].item()
    assert found == pytest.approx(benefits - premiums, abs=0.001)
    # Both routes give -72,496.078, so the last digit of the recomputed figure is not tested.
    assert found == pytest.approx(-72_496.04, abs=0.05)
    assert found == pytest.approx(-72_582, rel=0.003)  # the paper's Table 2
