"""Yield curves from files, and Smith-Wilson extrapolation."""

import datetime
import math

import numpy as np
import pytest
import xlsxwriter

from ultimo.data.readers.sources import read_source
from ultimo.engine import ModelError, YieldCurve
from ultimo.engine.interest.smith_wilson import SmithWilson
from ultimo.schemas.faults import InputError
from ultimo.schemas.settings.interest import CurveFile

EXPECTED = [(0.5, -0.001), (10, 0.032)]


def read(path, **keys):
    source = CurveFile(**{"file": "", "compounding": "effective", **keys})
    parsed = read_source(source, path, datetime.date(2026, 9, 30))
    assert not parsed.faults
    return parsed.frame.select("term", "rate").rows()


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("term,rate\n0.5,-0.001\n10,0.032\n", {}),
        ("A curve\n\nMaturity (years);Forward;Spot rate\n0,5;9;\u22120,001\n10;9;0,032\n", {}),
        ("Tenor,Zero\n6M,-0.1%\n10Y,3.2%\n", {}),
        ("months,rate (%)\n6,-0.1\n120,3.2\n", {}),
        ("t,r\n0.5,-0.100\n10,3.200\n", {"unit": "percent"}),
        ("0.5,-0.001\n10,0.032\n", {"columns": {"term": 1, "rate": 2}}),
        ("Country,Euro,Sweden\n 0.5 , 9 , -0.001\n 10 , 9 , 0.032\n", {"country": "sweden"}),
        ("Dato;6 mdr;10 år\n29-09-2026;9;9\n30-09-2026;-0,1;3,2\n", {"unit": "percent"}),
        ("date,term,rate\n2026-06-30,1,9\n2026-09-30,0.5,-0.001\n2026-09-30,10,0.032\n", {}),
    ],
)
def test_layouts(write, content, keys):
    assert read(write("curve.csv", content), **keys) == EXPECTED


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        ("term,rate\n1,3.2\n", {}, 'would be 320.0% a year; .* set unit = "percent"'),
        ("term,forward rate,par rate\n1,0.03,0.03\n", {}, "rate: cannot be told"),
        ("term,spot_up,spot_down\n1,0.03,0.02\n", {}, "rate: cannot be told"),
        ("date,term,rate\n2026-06-30,1,0.03\n", {}, "no curve for 2026-09-30; set curve_date"),
        ("term,rate\n1,0.03\n", {"shock": "up"}, "has no effect on another file"),
    ],
)
def test_refusals(write, content, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(write("curve.csv", content), **keys)


def test_eiopas_layout(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "rfr.xlsx") as book:
        for name, rate in (("RFR_spot_no_VA", 0.02), ("Spot_WITH_VA_shock_UP", 0.03)):
            sheet = book.add_worksheet(name)
            rows = [["Main menu", "Euro", "Denmark"], ["", "EUR_30_09_2026_", "DK_30_09_2026_"]]
            rows += [[label, 3, 3] for label in ("LLP", "UFR", "alpha")] + [["VA"], [1, 0.4, rate]]
            for number, row in enumerate(rows, 1):
                sheet.write_row(number, 1, row)
    path = tmp_path / "rfr.xlsx"
    assert read(path, country="DK", volatility_adjustment=False) == [(1, 0.02)]
    assert read(path, country="Denmark", volatility_adjustment=True, shock="up") == [(1, 0.03)]
    with pytest.raises(InputError, match="compounded yearly"):
        read(path, country="DK", volatility_adjustment=False, compounding="continuous")


LIQUID = YieldCurve([0, 1, 2, 5, 10, 20], [0, 0.02, 0.018, 0.022, 0.025, 0.027], "effective")


def test_smith_wilson_equals_the_sum_of_wilson_functions():
    limit, alpha, terms = math.log(1.033), 0.12, LIQUID.terms[1:]

    def wilson(times):
        low, high = np.minimum.outer(times, terms), np.maximum.outer(times, terms)
        heart = alpha * low - np.exp(-alpha * high) * np.sinh(alpha * low)
        return np.exp(-limit * np.add.outer(times, terms)) * heart

    prices = (1 + LIQUID.spot_rates[1:]) ** -terms
    weights = np.linalg.solve(wilson(terms), prices - np.exp(-limit * terms))
    times, curve = np.linspace(0, 150, 1201), SmithWilson(LIQUID, 0.033, alpha)
    expected = np.exp(-limit * times) + wilson(times) @ weights
    assert curve.discount(times) == pytest.approx(expected, rel=1e-11)
    assert curve.discount(terms) == pytest.approx(prices, rel=1e-12)
    before, after = curve.discount(np.array([-1e-4, 1e-4]))
    assert before * after == pytest.approx(1, abs=1e-10)


def test_alpha_is_the_least_that_converges():
    def gap(curve):
        before, after = np.log(curve.discount(np.array([59.999, 60.001])))
        return abs((before - after) / 0.002 - math.log(1.033))

    curve = SmithWilson.converging(LIQUID, 0.033)
    assert gap(curve) <= 1e-4 < gap(SmithWilson(LIQUID, 0.033, curve.alpha - 2e-6))
    assert (
        SmithWilson.converging(YieldCurve([1, 20], [0.033] * 2, "effective"), 0.033).alpha == 0.05
    )


def test_impossible_curves_are_refused():
    with pytest.raises(ModelError, match="negative discount factors"):
        SmithWilson(YieldCurve([19, 20], [0.1, 0.15], "effective"), 0.033, 0.05)
    with pytest.raises(ModelError, match="too near the last liquid term"):
        SmithWilson.converging(LIQUID, 0.033, at=20)
    with pytest.raises(ModelError, match="compounding must be one of effective, continuous"):
        YieldCurve([1], [0.03], "annual")
