"""Each feature of a fund and all together, against a plain program on the same scenarios."""

import math

import numpy as np
import polars as pl
import pytest

from harness import DATE, cli, value
from support import plain_fund as plain
from support.funds import EVERYTHING, FEATURES, HOLDINGS, PLAIN, POLICIES, fund_file, values_of

SHOCKS = {"equity_fall": 0.3, "property_fall": 0.2, "spread_shift": 0.01, "interest_shift": -0.005}


def scenarios_of(folder, fund):
    ran = cli("scenarios", fund_file(folder, fund), "--date", DATE, "-o", folder / "s.parquet")
    assert ran.code == 0, ran.err
    frames = pl.read_parquet(folder / "s.parquet").partition_by("scenario")
    return [{name: frame[name].to_numpy() for name in frame.columns} for frame in frames]


def plain_values(fund, scenarios, curve=plain.FORWARD, shock=(0, 0, 0)):
    holdings = HOLDINGS if "holdings" in fund else ()
    markets = [plain.Market(rows, curve) for rows in scenarios]
    markets.append(plain.Market(plain.certain(scenarios[0]["time"]), curve, 0.0))
    *found, certain = (plain.project(POLICIES, fund, own, holdings, shock) for own in markets)
    means = {name: np.mean([own[name] for own in found]) for name in certain}
    options = ("behaviour", "future_discretionary_benefits")
    return means | {"time_value": sum(means[name] - certain[name] for name in options)}


def agree(published, expected):
    assert {name: published[name] for name in expected} == pytest.approx(expected, 1e-3, abs=1e-6)


@pytest.mark.parametrize("feature", [*FEATURES, "all"])
def test_a_feature(tmp_path, feature):
    fund = EVERYTHING if feature == "all" else PLAIN | FEATURES[feature]
    scenarios = scenarios_of(tmp_path, fund)
    expected = plain_values(fund, scenarios)
    agree(values_of(value(fund_file(tmp_path, fund))), expected)
    assert expected != pytest.approx(plain_values(PLAIN, scenarios), rel=0.01)


@pytest.mark.parametrize("fund", [PLAIN, EVERYTHING], ids=["mix", "holdings"])
def test_a_stress_revalues_the_assets(tmp_path, fund):
    scenarios = scenarios_of(tmp_path, fund)
    stresses = {"crash": SHOCKS | {"bonus": True}}
    version = value(fund_file(tmp_path, fund, stages=["stresses"], stresses=stresses))
    published = dict(version.table("fund_stresses").select("measure", "stressed").rows())
    curve = math.log(math.exp(plain.FORWARD) - 0.005)
    agree(published, plain_values(fund, scenarios, curve, (0.3, 0.2, 0.01)))
    idle = version.table("warnings").filter(pl.col("message").str.contains("spread_shift"))
    assert len(idle) == ("holdings" not in fund)
