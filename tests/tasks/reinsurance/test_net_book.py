"""Gross less ceded is a book written on the net sums, where the treaties are on original terms."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from harness import valuation, value
from support.reinsured import BASES, POLICIES, products

HEAD = """
stages = ["reserves", "means", "stresses"]
periods_per_year = 4
stresses.deaths.scale = { mortality = 1.15 }
stresses.run.mass_lapse = 0.4
stresses.rates.interest_shift = -0.01
"""
TREATIES = """
treaties.quota.share = { column = "quota", default = 0.25 }
treaties.surplus = { retention = 100000, limit = 1000000 }
"""
QUOTAS = [None, 0.5, None, 0.0, 0.1, None, None]
NET_SUMS = [100_000, 100_000, 100_000, 80_000, 100_000, 90_000, 500_000]


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    """The reinsured book, the same without treaties, and one that is written on the net sums."""
    folder, kept = tmp_path_factory.mktemp("net"), pl.Series(NET_SUMS) / POLICIES["benefit"]
    reinsured = HEAD + TREATIES + BASES + products('treaties = ["quota", "surplus"]')
    books = {
        "reinsured": (reinsured, POLICIES.with_columns(quota=pl.Series(QUOTAS))),
        "gross": (HEAD + BASES + products(), POLICIES),
        "net": (
            HEAD + BASES + products(),
            POLICIES.with_columns(pl.col("benefit", "premium") * kept),
        ),
    }
    return {name: value(valuation(folder / name, *book)) for name, book in books.items()}


def close(values):
    return pytest.approx(list(values), rel=1e-9, abs=1e-6)


def test_released_tables_stay_gross(versions):
    for name in ("policy_values", "cash_flows", "portfolio_means", "stress_results"):
        own, gross = (versions[book].table(name) for book in ("reinsured", "gross"))
        assert_frame_equal(own, gross, rel_tol=1e-9, abs_tol=1e-6)
    assert not {"net_values", "ceded_values"} & set(versions["gross"].tables)


@pytest.mark.parametrize("part", ["gross", "net"])
def test_values_by_policy(versions, part):
    found, written = (
        versions["reinsured"].table("net_values"),
        versions[part].table("policy_values"),
    )
    assert found["policy_id"].to_list() == POLICIES["policy_id"].to_list()
    for name in ("benefit", "technical_reserve", "market_value"):
        assert found[f"{part}_{name}"].to_list() == close(written[name])


def test_each_treaty_takes_what_the_earlier_leave(versions):
    ceded = versions["reinsured"].table("ceded_values")
    sums = {(id, treaty): own for id, treaty, own in ceded["policy_id", "treaty", "benefit"].rows()}
    assert (sums["T3", "quota"], sums["T3", "surplus"]) == pytest.approx((500_000, 1_000_000))
    assert (sums["S2", "quota"], sums["S2", "surplus"]) == pytest.approx((270_000, 2_130_000))
    assert not {("T2", "quota"), ("T2", "surplus"), ("P2", "surplus")} & sums.keys()


@pytest.mark.parametrize("part", ["gross", "net"])
def test_cash_flows_and_later_values(versions, part):
    found = versions["reinsured"].table("net_cash_flows").filter(part=part)
    for table in ("cash_flows", "portfolio_means"):
        written = versions[part].table(table)
        for name in set(written.select(pl.col(pl.Float64)).columns) & set(found.columns):
            assert found[name].to_list() == close(written[name]), name


def test_stresses(versions):
    found, written = (
        versions["reinsured"].table("net_stress_results"),
        versions["net"].table("stress_results"),
    )
    for net, own in (("net", ""), ("adverse_net", "adverse_")):
        rows = found.filter(measure=f"{net}_market_value")
        expected = written.filter(measure=f"{own}market_value")
        assert rows["stress", "cohort"].equals(expected["stress", "cohort"])
        assert rows["stressed"].to_list() == close(expected["stressed"])
        assert rows["difference"].abs().max() > 1000
