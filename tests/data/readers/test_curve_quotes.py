"""Curves of forward rates, discount factors and par rates, and the units of their terms."""

import datetime
import math

import numpy as np
import pytest
import xlsxwriter

from harness import valuation, value
from ultimo.data.readers.sources import read_source
from ultimo.engine import ModelError
from ultimo.schemas.faults import InputError, refuse
from ultimo.schemas.settings.interest import CurveFile
from ultimo.tasks.builders.curves import stored_curve

FORWARDS = [0.01 + 0.003 * year for year in range(10)]


def read(path, date="2026-09-30", **keys):
    """The discount function of a file, and the warnings about it."""
    source = CurveFile(**{"file": "", "compounding": "effective", **keys})
    parsed = read_source(source, path, datetime.date.fromisoformat(date))
    refuse([*parsed.faults, *source.table_schema.faults(parsed.frame, path)])
    curve = stored_curve(source, parsed.frame)
    return (lambda *times: curve.discount(np.array(times, float))), " ".join(parsed.notes)


def bonds(folder, curve, keys, *terms):
    """Value 1 due at each term, through to the store."""
    text = f"""
        products.bond.template = "pure_endowment"
        bases.technical.interest = {{ file = "curve.csv", {keys} }}
        bases.technical.rates.mortality.intensity = 0
    """
    bond = {"product": "bond", "issue_age": 30, "duration_months": 0, "benefit": 1, "premium": 0}
    file = valuation(folder, text, [{**bond, "term_years": term} for term in terms])
    (folder / "curve.csv").write_text(curve)
    version = value(file)
    warnings = " ".join(version.table("warnings")["message"])
    return version.table("policy_values")["technical_reserve"].to_list(), warnings


@pytest.mark.parametrize("keys", ["", ', columns.rate = "forward_rate"'])
def test_a_column_of_forward_rates_is_valued_as_forward_rates(tmp_path, keys):
    curve = "term,forward_rate\n" + "".join(f"{k},{f}\n" for k, f in enumerate(FORWARDS, 1))
    values, warnings = bonds(tmp_path, curve, f'compounding = "effective"{keys}', 10)
    assert values == pytest.approx([1 / math.prod(1 + f for f in FORWARDS)], rel=1e-12)
    assert not warnings


def test_a_blank_term_is_skipped_with_a_warning(tmp_path):
    curve = "date,0.5,1,5,10\n2026-09-29,3.88,3.81,4.11,4.62\n2026-09-30,,3.8,4.1,4.6\n"
    keys = 'compounding = "continuous", unit = "percent"'
    values, warnings = bonds(tmp_path, curve, keys, 1, 5, 10)
    assert values == pytest.approx(np.exp([-0.038, -0.205, -0.46]), rel=1e-12)
    assert "has no rate at term 0.5" in warnings


def test_discount_factors_need_no_compounding_and_raise_no_warning(tmp_path):
    values, warnings = bonds(
        tmp_path, "term,DF\n0,1\n1,0.97\n3,0.9\n", 'term_unit = "years"', 1, 2, 3
    )
    assert values == pytest.approx([0.97, math.sqrt(0.97 * 0.9), 0.9], rel=1e-12)
    assert not warnings


SPOT, FORWARD = [1.02**-1, 1.03**-2], [1 / 1.02, 1 / 1.02 / 1.03]
PAR = [1 / 1.02, (1 - 0.03 / 1.02) / 1.03]
RATES = "1,0.02\n2,0.03\n"


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        (f"term,Fwd\n{RATES}", {}, FORWARD),
        (f"One-year forward curve\nterm,rate\n{RATES}", {}, FORWARD),
        (f"Forward rates\nCountry,Euro\n{RATES}", {"country": "Euro"}, FORWARD),
        (f"term,rate\n{RATES}", {"quotes": "forward"}, FORWARD),
        ("term,spot,forward\n1,0.1,0.02\n2,0.1,0.03\n", {"quotes": "forward"}, FORWARD),
        ("term,forward\n0,0.02\n1,0.03\n", {"forward_term": "start"}, FORWARD),
        (f"term,ParYield\n{RATES}", {}, PAR),
        (f"term,swap_rate\n{RATES}", {}, PAR),
        (f"Forward and spot rates\nterm,spot\n{RATES}", {}, SPOT),
        (f"Zero rates bootstrapped from par swap rates\nterm,rate\n{RATES}", {}, SPOT),
        (f"Ultimate forward rate 3.3%\nterm,discount rate\n{RATES}", {}, SPOT),
        (f"Curve for the roll-forward\nterm,rate\n{RATES}", {}, SPOT),
        ("term,days,rate\n1,365,0.02\n2,730,0.03\n", {}, SPOT),
        (f"Taux par maturité\nterm,rate\n{RATES}", {}, SPOT),
        ("term,Discount factor\n1,98\n2,95\n", {"unit": "percent"}, [0.98, 0.95]),
        (f"term,rate\n{RATES}", {"compounding": "semiannual"}, [1.01**-2, 1.015**-4]),
        (f"term,rate\n{RATES}", {"compounding": "monthly"}, [(1 + 0.02 / 12) ** -12, 1.0025**-24]),
        (f"term,rate\n{RATES}", {"compounding": "simple"}, [1 / 1.02, 1 / 1.06]),
        (f"term,forward\n{RATES}", {"compounding": "continuous"}, np.exp([-0.02, -0.05])),
        (
            f"term,instantaneous forward\n0,0.01\n{RATES}",
            {"compounding": "continuous"},
            np.exp([-0.015, -0.04]),
        ),
        ("Term (days),rate\n365,0.02\n730,0.03\n", {}, SPOT),
        ("Laufzeit in Monaten,Zins\n12,0.02\n24,0.03\n", {}, SPOT),
        ("Maturities in months\nterm,rate\n12,0.02\n24,0.03\n", {}, SPOT),
        ("term,rate\n12,0.02\n24,0.03\n", {"term_unit": "months"}, SPOT),
        ("tenor,rate\nON,0.01\n1W,0.01\n12M,0.02\n1Y6M,0.01\n2 years,0.03\n", {}, SPOT),
        ("term,rate (bp)\n1,200\n2,300\n", {}, SPOT),
        ("Spot rates in percent\nterm,rate\n1,2\n2,3\n", {}, SPOT),
        ("months:,12,24\nyears:,1,2\n2026-09-30,0.02,0.03\n", {}, SPOT),
        (",1,2\n2026-09-29,0.1,0.1\n2026-09-30,0.02,0.03\n", {}, SPOT),
        ("term,2026-06-30,2026-09-30\n1,0.1,0.02\n2,0.1,0.03\n", {}, SPOT),
    ],
)
def test_a_curve_is_read_as_it_says(write, content, keys, expected):
    discount, notes = read(write("curve.csv", content), **keys)
    assert discount(1, 2) == pytest.approx(expected, rel=1e-12)
    assert not notes


def test_a_sheets_name_is_a_title(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "curve.xlsx") as book:
        sheet = book.add_worksheet("Forward curve")
        for number, row in enumerate([["term", "rate"], [1, 0.02], [2, 0.03]]):
            sheet.write_row(number, 0, row)
    assert read(tmp_path / "curve.xlsx")[0](1, 2) == pytest.approx(FORWARD, rel=1e-12)


@pytest.mark.parametrize("extrapolation", [None, {"ufr": 0.033}])
def test_every_bond_of_a_par_curve_is_worth_par(write, extrapolation):
    coupons = {0.5: -0.002, 1: 0.01, 2: 0.018, 5: 0.025, 10: 0.031, 30: 0.029}
    text = "term,par yield\n0.25,0.004\n" + "".join(f"{t},{c}\n" for t, c in coupons.items())
    discount, _ = read(write("c.csv", text), compounding="semiannual", smith_wilson=extrapolation)
    assert discount(0.25)[0] == pytest.approx(1 / 1.001, rel=1e-10)
    for term, coupon in coupons.items():
        factors = discount(*np.arange(0.5, term + 0.1, 0.5))
        assert coupon / 2 * factors.sum() + factors[-1] == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize(
    ("content", "keys", "warning"),
    [
        ("term,rate\n6,0.02\n12,0.02\n24,0.03\n", {}, "look like months, but were read as years"),
        (f"term,forward\n{RATES}", {"quotes": "spot"}, "says 'forward', but was read by quotes"),
        (f"Swap curve\nterm,rate\n{RATES}", {}, "was read as par rates; set quotes"),
        (f"term,forward\n{RATES}5,0.03\n", {}, "forward rates at uneven terms"),
        (f"Discount factors\nterm,rate\n{RATES}", {}, "too small for that and were read as spot"),
        (f"In percent\nterm,rate\n{RATES}", {}, "read as fractions despite its title"),
        (f"term,rate\n{RATES}3,\n4,n/a\n", {"empty": ["n/a"]}, "has no rate at term 3, 4"),
    ],
)
def test_warnings(write, content, keys, warning):
    assert warning in read(write("curve.csv", content), **keys)[1]


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        ("term,rate\n1,0.98\n2,0.95\n", {}, 'set quotes = "discount_factor"'),
        ("term,DF\n1,98\n", {}, 'for prices per 100, set unit = "percent"'),
        ("term,rate\n120,0.02\n360,0.03\n", {}, "has terms up to 360.0 and no unit; set term_unit"),
        ("term,forward\n0,0.02\n1,0.03\n", {}, 'set forward_term = "start"'),
        (f"term,rate\n{RATES}", {"forward_term": "end"}, "has no effect unless quotes"),
        (f"term,rate\n{RATES}", {"compounding": None}, "compounding: is missing"),
        (f"Continuously compounded\nterm,rate\n{RATES}", {}, 'set compounding = "continuous"'),
        (f"Par and forward rates\nterm,rate\n{RATES}", {}, 'set quotes = "forward" or "par"'),
        (f"term,par\n{RATES}", {"compounding": "continuous"}, "as often as their coupons"),
        ("term,par\n20,0.01\n21,0.4\n", {}, "no discount factor fits the par rate of 40.000%"),
        ("date,1,2,3\n2026-09-29,0.1,0.1,0.1\n2026-09-30,,,\n", {}, "such as 2026-09-29"),
    ],
)
def test_refusals(write, content, keys, cause):
    with pytest.raises((InputError, ModelError), match=cause):
        read(write("curve.csv", content), **keys)


def test_the_convergence_period_of_eiopas_sheet_is_used(write):
    head = "Main menu,Sweden\n,SE_30_09_2026_\nLLP,2\nConvergence,10\nUFR,3.3\nalpha,0.2\n"
    keys = {"country": "SE", "smith_wilson": {"ufr": 0.033, "last_liquid_point": 2}}
    discount, notes = read(write("curve.csv", head + RATES), **keys)
    before, after = np.log(discount(11.999, 12.001))
    assert abs((before - after) / 0.002 - math.log(1.033)) == pytest.approx(1e-4, rel=1e-3)
    assert not notes


def test_swedens_published_curve_is_rebuilt(shared):
    path = shared("real_files/eiopa/EIOPA_RFR_20250331_Term_Structures.xlsx")
    keys, terms = {"country": "Sweden", "volatility_adjustment": False}, np.arange(1, 151)
    published, fitted = (
        read(path, **keys, smith_wilson=own)[0](*terms) ** (-1 / terms)
        for own in (None, {"ufr": 0.033, "last_liquid_point": 10})
    )
    print(np.abs(fitted - published).max())
    assert fitted == pytest.approx(published, abs=0.2e-4)


def test_the_bank_of_englands_forward_rates_give_its_spot_rates(shared):
    path = shared("real_files/second_set/boe.xlsx")
    keys = {"date": "2026-05-08", "compounding": "continuous", "unit": "percent"}
    spot, notes = read(path, sheet="4. spot curve", **keys)
    assert spot(1, 40) == pytest.approx(np.exp([-0.04216360279, -40 * 0.05415875937]), rel=1e-9)
    assert not notes
    short, notes = read(path, sheet="3. spot, short end", **keys)
    assert short(5)[0] == pytest.approx(math.exp(-5 * 0.04405504372), rel=1e-9)
    assert "has no rate at term 0.08333, 0.1667" in notes
    # The forward rates start at half a year, so only what follows can agree. The trapezoidal
    # rule is off by about h² / 12 times the change in slope, which is below 0.01 a year.
    for sheet, last, step in (("2. fwd curve", 40, 0.5), ("1. fwds, short end", 5, 1 / 12)):
        forward, notes = read(path, sheet=sheet, **keys)
        expected = spot(last) / spot(1)
        assert forward(last) / forward(1) == pytest.approx(expected, rel=step**2 / 12 * 0.01)
        assert "has no forward rate before term 0.5" in notes
    with pytest.raises(InputError, match=r"set sheet to one of 1\. fwds, short end, 2"):
        read(path, **keys)


def test_the_us_treasurys_par_yields(shared):
    path, keys = shared("real_files/second_set/ust.csv"), {"date": "2023-09-01", "unit": "percent"}
    assert "headings of the US Treasury's par yields" in read(path, **keys)[1]
    discount, notes = read(path, quotes="par", compounding="semiannual", **keys)
    for term, coupon in ((0.5, 0.0547), (10, 0.0418), (30, 0.0429)):
        factors = discount(*np.arange(0.5, term + 0.1, 0.5))
        assert coupon / 2 * factors.sum() + factors[-1] == pytest.approx(1, rel=1e-12)
    assert not notes
