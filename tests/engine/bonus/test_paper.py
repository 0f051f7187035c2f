"""The figures of Ahmad, Buchardt and Furrer, and the error of the time step."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pytest

from ultimo.engine import G82M, FlatInterest, Improvement, Table
from ultimo.engine.bonus import Fund, Kappa, Member, value_bonus
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.scenarios import HullWhite
from ultimo.engine.scenarios.prices import Prices
from ultimo.verification.bonus import MAN, REVERSION, TECHNICAL, VOLATILITY, figures, market


def test_the_three_rows_by_both_procedures():
    found = list(figures())
    assert len(found) == 12
    assert [figure for figure in found if not figure.is_met] == []


def test_table_2_with_the_danish_benchmark(shared):
    level, trend = (
        pl.read_csv(
            shared(f"real_files/danish_fsa/Benchmark_{name}2012.csv"),
            separator=";",
            infer_schema_length=None,
        )
        for name in ("doedelighed", "levetidsforbedringer")
    )
    table = Table(level["Maend"].to_numpy(), 0, "intensity", "linear", "last")
    mortality = Improvement(trend["Maend"].to_numpy(), 2012).applied_to(table)
    members = [Member(replace(MAN, issue_year=2012), TECHNICAL, market(mortality=mortality))]
    scenarios = HullWhite(REVERSION, VOLATILITY, count=1000)
    for by_state, published in ((True, 72_661), (False, 72_663)):
        value = value_bonus(Fund(0, state_dependent=by_state), members, scenarios)
        # The recomputed figure is 0.04 from the limit of finer steps, -72,496.078.
        assert value.guaranteed == pytest.approx(-72_496.04, rel=1e-6)
        assert value.guaranteed == pytest.approx(-72_582, rel=0.003)
        assert value.bonus.value == pytest.approx(published, rel=0.003)


def test_the_step_is_of_order_two():
    # Assets exceed the technical reserve, and that the market value, so the rule has no kink.
    best = replace(market(mortality=G82M), interest=FlatInterest(0.03))
    members = [Member(replace(MAN, duration=10), TECHNICAL, best)]
    values = [
        value_bonus(
            Fund(1e6, Kappa(0.02)), members, HullWhite(1, 0, count=2), steps_per_year=steps
        ).bonus.value
        for steps in (4, 8, 16)
    ]
    assert np.log2((values[0] - values[1]) / (values[1] - values[2])) == pytest.approx(2, abs=0.05)


@dataclass(frozen=True)
class SamePaths(HullWhite):
    """Paths of 36 steps a year, whose nodes include those of 4 steps."""

    def prices(self, times, maturities, numbers):
        fine = Timeline(int(times[-1]), 36).times
        wanted, done = np.isin(fine.round(9), times.round(9)), 0
        for prices in super().prices(fine, maturities, numbers):
            own = wanted[prices.nodes]
            yield Prices(done, prices.bonds[own], prices.index[own], prices.property_index[own])
            done += int(own.sum())
        assert done == len(times)


@pytest.mark.parametrize("kappa", [0.02, 0.2])
def test_the_default_step_has_little_bias(kappa):
    members, paths = [Member(MAN, TECHNICAL, market())], SamePaths(REVERSION, VOLATILITY, count=500)
    coarse, fine = (
        value_bonus(Fund(0, Kappa(kappa)), members, paths, steps_per_year=steps).bonus.value
        for steps in (4, 36)
    )
    assert coarse == pytest.approx(fine, rel=5e-5)
