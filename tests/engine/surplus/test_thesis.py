"""The thesis's tables. `recomputed` and `simulated_*` come from separate programs."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from ultimo.verification import surplus as thesis

KEY = ("product", "term", "policies", "loading", "initial_surplus")
MOMENTS = pl.read_csv(Path(__file__).with_name("surplus_moments.csv"), infer_schema=False)
INSOLVENCY = pl.read_csv(Path(__file__).with_name("insolvency.csv"), infer_schema=False)
COLUMNS = INSOLVENCY.partition_by(KEY, as_dict=True)


@cache
def portfolio(product, term, policies, loading, surplus):
    count = None if policies == "inf" else int(policies)
    return thesis.portfolio(product, int(term), count, float(loading), float(surplus))


def column(frame, name):
    return frame[name].cast(float).to_numpy()


def test_the_figures_of_ultimo_verify_are_met():
    assert [figure for figure in thesis.figures() if not figure.is_met] == []


def test_all_recomputed_moments():
    assert len(MOMENTS) == 1074
    for row in MOMENTS.iter_rows(named=True):
        book, force = portfolio(*(row[name] for name in KEY)), row["given_force"]
        moments = book.moments(int(row["year"]), force_of_interest=force and float(force))
        if row["statistic"] == "correlation":
            obtained = moments.correlation
        else:
            obtained = getattr(getattr(moments, row["quantity"]), row["statistic"])
            obtained /= book.holdings[0].count
        # Given the first year's force, a limiting portfolio's accounting surplus is certain. The
        # thesis has 0; `recomputed` has up to 1.3e-5, the root of a rounding error.
        is_certain = row["policies"] == "inf" and row["published"] == "0" and row["year"] == "1"
        expected = 0.0 if is_certain else float(row["recomputed"])
        assert obtained == pytest.approx(expected, abs=1e-5), row


@pytest.mark.parametrize("key", COLUMNS, ids="-".join)
def test_the_recursion_meets_the_simulated_figures(key):
    laws, expected = portfolio(*key).distributions(), COLUMNS[key]
    for name, tolerance in (
        ("probability", 1e-3),
        ("skewness", 0.01),
        ("probability_by_year", 1e-3),
    ):
        obtained = [getattr(law, name) for law in laws.values()]
        assert obtained == pytest.approx(column(expected, f"simulated_{name}"), abs=tolerance)
    for year, law in laws.items():
        exact = portfolio(*key).moments(year).accounting_surplus
        assert (law.mean, law.sd) == pytest.approx((exact.mean, exact.sd), abs=2e-4 * exact.sd)


@pytest.mark.parametrize("key", COLUMNS, ids="-".join)
def test_the_simulation_meets_the_probability_by_year(key):
    paths = 40_000
    laws = portfolio(*key).simulate(paths).accounting_surplus.values()
    expected = column(COLUMNS[key], "simulated_probability_by_year")
    error = np.sqrt((expected * (1 - expected) + 1 / paths) * (1 / paths + 1 / 4e6))
    assert (np.abs([law.probability_by_year for law in laws] - expected) < 4 * error).all()


def test_the_first_year_of_a_limiting_portfolio_against_its_one_normal_variable():
    book = thesis.portfolio("endowment", 10, None, loading=0.05)
    law, force = book.distributions()[1], stats.norm(0.078, 0.01)

    def surplus(given):
        return book.moments(1, force_of_interest=float(given)).accounting_surplus.mean

    root = optimize.brentq(surplus, 0.0, 0.1, xtol=1e-8)
    assert law.probability == pytest.approx(force.cdf(root), abs=1e-4)
    assert law.cdf(0.0) == pytest.approx(force.cdf(root), abs=1e-4)
    assert law.value_at_risk(0.995) == pytest.approx(-surplus(force.ppf(0.005)), rel=1e-3)
    slope = (surplus(0.0781) - surplus(0.0779)) / 2e-4
    middle = surplus(0.078) + np.array([-0.5, 0.5])
    assert law.density(middle)[0] == pytest.approx(force.pdf(0.078) / slope, rel=0.01)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    low, high = force.ppf(1e-9), force.ppf(0.05)
    forces = low + (high - low) * (nodes + 1) / 2
    tail = sum(w * force.pdf(f) * surplus(f) for f, w in zip(forces, weights, strict=True))
    assert law.expected_shortfall(0.95) == pytest.approx(-tail * (high - low) / 2 / 0.05, rel=2e-3)


def test_the_thesis_initial_surplus_is_the_70th_percentile():
    law = thesis.portfolio("endowment", 10, None).distributions()[10]
    assert law.quantile(0.7) == pytest.approx(61.74, abs=0.5)


def test_what_is_needed_gives_the_target():
    book, paths = thesis.portfolio("endowment", 5, None), 100_000
    error = 4 * math.sqrt(0.05 * 0.95 / paths)
    funded = thesis.portfolio("endowment", 5, None, surplus=book.surplus_needed(0.05, paths))
    loaded = thesis.portfolio("endowment", 5, None, loading=book.loading_needed(0.05, paths))
    for changed in (funded, loaded):
        assert changed.distributions()[5].probability_by_year == pytest.approx(0.05, abs=error)
