"""The values of holdings, against sums written out, and their shocks."""

import numpy as np
import pytest

from ultimo.engine import FlatInterest, ModelError
from ultimo.engine.bonus.holdings import AssetShock, Holdings
from ultimo.engine.scenarios import Equity, HullWhite, Property, ScenarioTable

CURVE = FlatInterest(np.log(1.03))
HELD = Holdings.of(
    ["bond", "government_bond", "unlisted_equity", "property", "cash"],
    [100, 200, 30, 40, -5],
    term=[1.2, 10, 0, 0, 0],
    coupon=[0.04, 0.03, 0, 0, 0],
    frequency=[2, 1, 1, 1, 1],
    spread=[0.01, 0, 0, 0, 0],
)


def short_bond(spread):
    return sum(c * (1.03 * (1 + spread)) ** -t for t, c in ((0.2, 2), (0.7, 2), (1.2, 102)))


def test_values_and_durations():
    assert HELD.values(CURVE) == pytest.approx([short_bond(0.01), 200, 30, 40, -5], rel=1e-13)
    assert HELD.durations(CURVE)[1:] == pytest.approx([(1 - 1.03**-10) / 0.03 * 1.03, 0, 0, 0])


def test_a_shock_leaves_government_bonds_and_cash():
    values = HELD.shocked(AssetShock(equity=0.4, property=0.25, spread=0.02)).values(CURVE)
    assert values == pytest.approx([short_bond(0.03), 200, 18, 30, -5], rel=1e-13)


def test_a_price_gives_the_spread():
    priced = HELD.priced_at(np.array([short_bond(0.25), np.nan, 30, 40, -5]), CURVE)
    assert priced.spread == pytest.approx([0.25, 0, 0, 0, 0], abs=1e-12)
    assert priced.amount == pytest.approx(HELD.amount, rel=1e-12)


def test_an_unknown_kind_is_refused():
    with pytest.raises(ModelError, match="not 'gold'"):
        Holdings.of("gold", 1)


def test_property_has_its_volatility_and_correlations():
    equity, land = Equity(0.2, 0.3), Property(0.1, -0.2, 0.5)
    times, tenors = np.array([0.0, 0.01]), np.array([0.01])
    both, alone = (
        ScenarioTable.of(
            HullWhite(0.1, 0.01, equity=equity, property_index=own, count=20_000, antithetic=False),
            *(CURVE, times, tenors),
        )
        for own in (land, None)
    )
    np.testing.assert_array_equal(both.index, alone.index)
    moves = both.zero_rates[:, 1, 0], np.log(both.index[:, 1]), np.log(both.property_index[:, 1])
    assert np.corrcoef(moves)[2, :2] == pytest.approx([-0.2, 0.5], abs=0.025)
    assert moves[2].std() == pytest.approx(0.01, rel=0.02)
    with pytest.raises(ModelError, match="contradict"):
        HullWhite(0.1, 0.01, equity=Equity(0.2, 0.9), property_index=Property(0.1, -0.9, 0.9))
