"""The spot values that the sources of the real files list."""

import datetime

import numpy as np
import polars as pl
import pytest

from harness import DATE, cli, valuation, value
from ultimo.data.readers import eiopa
from ultimo.data.readers.files import open_workbook
from ultimo.data.readers.headers import open_table
from ultimo.data.readers.parsing import parse
from ultimo.data.readers.sources import read_source
from ultimo.engine import YieldCurve
from ultimo.engine.interest.smith_wilson import SmithWilson
from ultimo.schemas.faults import InputError
from ultimo.schemas.settings.interest import CurveFile
from ultimo.schemas.settings.products import PremiumTable
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.tables import Column

WORKBOOK = "eiopa/EIOPA_RFR_20250331_Term_Structures.xlsx"
DANISH_2012 = "40F 0.000434 40M 0.000707 65F 0.006366 65M 0.009602 110M 0.768169"
DANISH_TREND = "40F 0.026333 40M 0.020625 65F 0.014854 65M 0.022291 110F 0"

# A place is age[duration]/year and sex, with the first policy year as [0]; - is no value.
SPOTS = {
    "danish_fsa/Benchmark_doedelighed2012.csv": DANISH_2012,
    "danish_fsa/Benchmark_doedelighed2012_decimal_comma.csv": DANISH_2012,
    "danish_fsa/Benchmark_doedelighed2019.xls": "65F 0.006556945063190431 "
    "65M 0.009587437411857292 110M 0.8388538447101443",
    "danish_fsa/Benchmark_levetidsforbedringer2012.csv": DANISH_TREND,
    "danish_fsa/Benchmark_levetidsforbedringer2012_decimal_comma.csv": DANISH_TREND,
    "danish_fsa/Benchmark_levetidsforbedringer2019.xls": "65F 0.024856949259459214 "
    "65M 0.02148649141945815 110M 0",
    "life_tables/HMD_UK_Mx_1x1.txt": "65/2016F 0.007891 65/2016M 0.012531 110/2016M 4.2",
    "life_tables/HMD_UK_bltper_1x1.txt": "0/1922 0.07713 65/2016 0.01010",
    "life_tables/HMD_UK_bltper_1x1.txt --column value=ex --year 2016": "65/2016 19.85",
    "life_tables/HMD_cohort_1955_no_title.txt": "0/1955F 0.022386 0/1955M 0.029098 110/1955M -",
    "life_tables/nationallifetables3yruk.xlsx --sheet 2018-2020": "65M 0.01246 65F 0.008113 "
    "100M 0.390506",
    "life_tables/PerLifeTables_M_Alt2_TR2020.csv": "0/2018 0.006045 65/2020 0.015635",
    "life_tables/PerLifeTables_M_Alt2_TR2020.csv --column value=a(x)": "65/2020 14.7831",
    "life_tables/PerLifeTables_M_Alt2_TR2020.csv --column value=A(x)": "65/2020 0.6676",
    "life_tables/Germany_Endowments_DAV2008T.csv --column male=8 --column female=18": "40M "
    "0.001301 40F 0.000872",
    "life_tables/Germany_Endowments_DAV2008T.csv --column value=5": "40 0.000971",
    "life_tables/Germany_Annuities_DAV2004R.csv --column male=12 --column female=13": "65M "
    "0.008886 65F 0.00483",
    "life_tables/Germany_Annuities_DAV2004R_Trends.csv --column male=10 --column female=11": "65M "
    "0.02591357 65F 0.02494674",
    "life_tables/Germany_Annuities_DAV2004R_Select.csv --column duration=1": "[0]M 0.670538 "
    "[0]F 0.712823 [1]M 0.876209",
    "life_tables/am92_cmi_layout.csv": "40[0] 0.000788 41[1] 0.000962 91[1] 0.110052 119[0] -",
    "policies/BasicTerm_SE_mort_table.xlsx": "18[0] 0.0002310671048780701 120[5] 1",
    "second_set/destatis.csv": "0M 0.00338118 1F 0.00022229 100M 0.42042179 100F 0.37225504",
    "second_set/dav1994t.csv --column male=6 --column female=12": "0M 0.011687 40M 0.002569 "
    "100F 0.462967",
    "second_set/mp2014m.csv": "20/1951 -0.0153 21/1952 -0.0062 120/2032 0",
    "second_set/applied_mort.xlsx --sheet T3289": "0[0] 0.00024 95[24] 0.95108",
    "second_set/applied_mort.xlsx --sheet Ultimate --column value=T887": "4 - 5 0.000291",
    "second_set/TGF05-TGH05.xls --sheet TGF05 --kind survivors": "0/2005 0.00255 0/1900 -",
    "soa_csv/t17.csv": "0 0.00245 65 0.01145 100 1",
    "soa_csv/t428.csv": "0[0] 0.00077 40[0] 0.00048 105 1",
    "soa_csv/t1152.csv": "40[0] 0.00026 98[22] 1 120 1",
    "soa_xtbml/t2585.xml": "0 0.001605 65 0.008106 120 1",
    "soa_xtbml/t887.xml": "4 - 5 0.000291 65 0.009940 115 1",
    "soa_xtbml/t3287.xml": "40[0] 0.00031 40[24] 0.00959 65 0.01064",
    "soa_xtbml/t2360.xml": "40[0] 0.000788 41[1] 0.000962 42 0.001104 91[1] -",
    "soa_xtbml/t2319.xml": "40[0] 0.000626 40[1] 0.000873 41 0.000878",
    "soa_xtbml/t2583.xml": "0 0.01 65 0.015 105 0",
    "soa_xtbml/t3610.xml": "20/1951 -0.0149 65/2021 -0.0002 120/2036 0",
    "soa_xtbml/t1505.xml --block 1": "[0] 0.11 [29] 0.029",
    "soa_xtbml/t1505.xml --block 2": "[0] 0.081",
    "soa_xtbml/t1076.xml": "15[0] - 98[22] 1 98[23] - 40[0] 0.0005",
    "soa_xtbml/t2528.xml": "0 0.00057911 40 0.00312018 110 0.69892078",
    "soa_xtbml/t2975.xml --block 1": "0 0.0836",
    "soa_xtbml/t2012.xml": "0[0] 0.00044 110 0.99999 124 0",
    "soa_xtbml/t17.xml": "0 0.00245 65 0.01145 100 1",
    "soa_xtbml/t428.xml": "40[0] 0.00048 65 0.01749",
    "soa_xtbml/t1152.xml": "40[0] 0.00026 98[23] - 65 0.00966",
}


@pytest.fixture
def real(shared):
    return lambda name: shared(f"real_files/{name}")


@pytest.mark.parametrize("command", SPOTS)
def test_spot_values_of_rate_tables(real, rates, command):
    name, *flags = command.split()
    found = {}
    for (age, duration, year, sex), rate in rates(real(name), *flags).items():
        place = ("" if age is None else str(age)) + ("" if duration is None else f"[{duration}]")
        found[place + (f"/{year}" if year else "") + (sex or "")] = rate
    words = SPOTS[command].split()
    expected = dict(zip(words[::2], words[1::2], strict=True))
    assert {place: found.get(place) for place in expected} == {
        place: None if text == "-" else float(text) for place, text in expected.items()
    }


@pytest.mark.parametrize(("table", "count"), [("t17", 101), ("t428", 1306), ("t1152", 2611)])
def test_the_csv_export_equals_its_xml_twin(real, rates, table, count):
    exported = rates(real(f"soa_csv/{table}.csv"))
    assert exported == rates(real(f"soa_xtbml/{table}.xml"))
    assert len(exported) == count


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("soa_xtbml/t1505.xml", "not select and ultimate; set --block to one of 1 (2001"),
        ("second_set/dav1994t.csv", "5 (DAV 1994T Männer / q_x^a), 6 (DAV 1994T Männer / qbar"),
        ("second_set/TGF05-TGH05.xls --sheet TGH05 --kind probability", 'set --kind "survivors"'),
        ("soa_xtbml/t2975.xml", "is abridged"),
        ("soa_xtbml/t2975.xml --block 2", "may cover several years"),
        ("life_tables/nationallifetables3yruk.xlsx", "set --sheet to one of 2018-2020"),
        ("life_tables/Germany_Annuities_DAV2004R.csv", "12 (Aggregattafel / qx(1999) / 1. Ordnung"),
        ("life_tables/Germany_Annuities_DAV2004R_Select.csv", "no column named as an age"),
        ("life_tables/HMD_UK_Mx_1x1.txt --kind probability", 'set --kind "central_rate"'),
        ("soa_xtbml/t2583.xml --kind probability", "holds 'Projection Scale'"),
    ],
)
def test_a_file_that_does_not_tell_is_refused_with_the_setting(real, refused, command, cause):
    name, *flags = command.split()
    assert cause in refused("rates", real(name), *flags)


def curve(path, date=None, **keys):
    source = CurveFile(file="", compounding="effective", **keys)
    parsed = read_source(source, path, date and datetime.date.fromisoformat(date))
    assert not parsed.faults
    return dict(parsed.frame.select("term", "rate").rows())


EURO, PERCENT = {"country": "Euro"}, {"unit": "percent"}


@pytest.mark.parametrize(
    ("name", "keys", "spots"),
    [
        ("danish_fsa/zcb.csv", {}, {0: 0.004019, 40: 0.034823035, 135: 0.039868144}),
        ("danish_fsa/rfr_danish_fsa.csv", {"date": "2016-01-04", **PERCENT}, {1: 0.00436}),
        ("danish_fsa/rfr_danish_fsa.csv", {"curve_date": "2017-11-07", **PERCENT}, {1: -0.000267}),
        ("eiopa/22_December_Curves_no_VA.csv", EURO, {1: 0.03176, 20: 0.02765, 150: 0.03284}),
        ("eiopa/23_March_Curves_no_VA.csv", EURO, {1: 0.03472, 20: 0.02674, 150: 0.03278}),
        ("policies/BasicTerm_SE_disc_rate_ann.xlsx", {}, {1: 0.00555, 150: 0.03056}),
        (
            WORKBOOK,
            {**EURO, "volatility_adjustment": False},
            {1: 0.02144, 20: 0.02672, 60: 0.02933, 150: 0.03153},
        ),
        # The adjustment is 22 basis points, and the shocks at one year are +70% and -75%.
        (WORKBOOK, {"country": "eur", "volatility_adjustment": True}, {1: 0.02364}),
        (WORKBOOK, {**EURO, "volatility_adjustment": False, "shock": "up"}, {1: 0.03645}),
        (WORKBOOK, {**EURO, "volatility_adjustment": True, "shock": "down"}, {1: 0.00756}),
    ],
)
def test_spot_values_of_curves(real, name, keys, spots):
    found = curve(real(name), **keys)
    assert {term: found[term] for term in spots} == pytest.approx(spots, rel=1e-14)


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        ("eiopa/EIOPA_RFR_20250331_Qb_SW.xlsx", EURO, "Smith-Wilson calibration"),
        ("eiopa/22_December_Param_no_VA.csv", EURO, "Smith-Wilson calibration"),
        ("eiopa/23_March_Param_no_VA.csv", EURO, "Smith-Wilson calibration"),
        ("eiopa/23_March_Curves_no_VA.csv", {}, "or set country"),
        (WORKBOOK, EURO, "volatility_adjustment = true or false"),
        (WORKBOOK, {"country": "Danmark", "volatility_adjustment": False}, "mean 'Denmark'"),
        ("danish_fsa/rfr_danish_fsa.csv", {"date": "2016-01-04"}, 'set unit = "percent"'),
        ("danish_fsa/rfr_danish_fsa.csv", {"date": "2016-01-10", **PERCENT}, "such as 2016-01-08"),
        ("scenarios/discount_rates_stoch.csv", {"columns": {"rate": "value1"}}, "set term_unit"),
    ],
)
def test_curves_that_are_refused(real, name, keys, cause):
    with pytest.raises(InputError, match=cause):
        curve(real(name), **keys)


@pytest.mark.parametrize(("sheet", "alpha"), [("no_VA", 0.115618), ("with_VA", 0.110863)])
def test_smith_wilson_rebuilds_the_euro_curve_from_twenty_years(real, sheet, alpha):
    grid = open_workbook(real(WORKBOOK), 10**8).grid(f"RFR_spot_{sheet}")
    stated = eiopa.read_sheet(grid, CurveFile(file="", compounding="effective", **EURO)).parameters
    assert (stated["ufr"], stated["llp"], stated["alpha"]) == (3.3, 20, alpha)
    terms, spots = np.array(list(curve(real(WORKBOOK), **EURO, sheet=grid.sheet).items())).T
    liquid = YieldCurve(terms[:20], spots[:20], "effective")
    for fitted in (SmithWilson(liquid, 0.033, alpha), SmithWilson.converging(liquid, 0.033)):
        worst = np.abs(fitted.discount(terms) ** (-1 / terms) - 1 - spots).max()
        print(sheet, fitted.alpha, worst)
        assert worst < 0.2e-4


def test_an_annuity_is_valued_on_the_workbook_and_on_its_smith_wilson_twin(real, tmp_path):
    text = f"""
        [bases.technical]
        rates.mortality = {{ intensity = 0 }}
        [bases.technical.interest]
        file = '{real(WORKBOOK)}'
        compounding = "effective"
        country = "Euro"
        volatility_adjustment = false
        smith_wilson = {{ ufr = 0.033, last_liquid_point = 20, alpha = 0.115618 }}
        [products.pure]
        template = "pure_endowment"
    """
    policy = {"product": "pure", "issue_age": 0, "duration_months": 0, "term_years": 60}
    file = valuation(tmp_path, text, [{**policy, "benefit": 1, "premium": 0}])
    version = value(file, stages="reserves")
    spot = version.table("policy_values")["technical_reserve"][0] ** (-1 / 60) - 1
    assert spot == pytest.approx(0.02933, abs=0.2e-4)
    assert f"curve of 2025-03-31, not of {DATE}" in version.table("warnings")["message"][0]


def columns_of(path, wanted, **keys):
    """Any columns of a file, through the layer that every source is read with."""
    source = Source(file="", **keys)
    table = open_table(source, path, list(wanted))
    columns = [Column(name, dtype, "", "") for name, dtype in wanted.items()]
    parsed = parse(table.cells(table.matched(source.columns, list(wanted))), columns, table, source)
    assert not parsed.faults
    return parsed.frame.drop("row")


def test_files_that_are_no_input_of_a_valuation_give_their_cells(real):
    number, text = pl.Float64, pl.String
    prophet = real("policies/prophet_layout_leading_metadata.rpt")
    found = columns_of(prophet, {"name": text, "weight_kg": number})
    assert (len(found), found.row(0)) == (3, ("T_Rex", 8000))
    academy = real("scenarios/academy_sample_scenario.csv")
    ends = {"short": number, "long": number}
    found = columns_of(academy, ends, header_row=0, columns={"short": 1, "long": 10})
    assert (found.row(0), found["long"][360]) == ((0.0155, 0.0239), 0.0461471)
    found = columns_of(
        real("scenarios/discount_rates_stoch.csv"), dict.fromkeys(["t", "value1", "value2"], number)
    )
    assert (found.row(0), found.row(-1)) == ((1, 0.9999, 0.9998), (720, 0.999, 0.9991))
    for month, alpha in (("22_December", 0.120275), ("23_March", 0.117567)):
        path = real(f"eiopa/{month}_Param_no_VA.csv")
        found = dict(columns_of(path, {"country": text, "euro_values": number}).head(6).rows())
        assert (found["UFR"], found["alpha"], found["LLP"]) == (3.45, alpha, 20)
    path, keys = real("eiopa/EIOPA_RFR_20250331_Qb_SW.xlsx"), {"sheet": "SW_Qb_no_VA"}
    weights = columns_of(path, {"eur": number}, **keys)["eur"].drop_nulls()
    assert (len(weights), *weights[:2]) == (20, -6.164394334436735, 6.065609769921241)


LIFELIB = """constants = { product = "term" }
[portfolio.columns]
issue_age = "age_at_entry"
term_years = "policy_term"
count = "policy_count"
benefit = "sum_assured"
"""


def test_lifelib_model_points(real, policies):
    path = real("policies/BasicTerm_SE_model_point_table.xlsx")
    book = policies(path, LIFELIB + 'duration_months = "duration_mth"')
    assert (book["count"].sum(), book["benefit"].sum()) == (503_346, 5_060_517_000)
    assert book.filter(policy_id="581")["duration_months"].item() == -31
    keys = LIFELIB + 'premium_years = "payment_term"'
    book = policies(real("policies/BasicTermASL_ME_model_point_table.xlsx"), keys)
    assert (len(book), book["count"].sum()) == (10_000, 503_346)
    assert book.filter(policy_id="1")["issue_date"].item() == datetime.date(2021, 12, 15)
    assert (book["issue_date"].dt.strftime("%m-%d") == "02-29").sum() == 3


def test_lifelib_premiums_give_the_age_once_a_group(real):
    columns = {"issue_age": "age_at_entry", "term_years": "policy_term", "rate": "premium_rate"}
    path = real("policies/BasicTerm_SE_premium_table.xlsx")
    rows = read_source(PremiumTable(file="", columns=columns), path).frame
    assert rows.select(list(columns)).rows()[:2] == [
        (20, 10, 4.640975421603339e-05),
        (20, 15, 5.201420694840453e-05),
    ]


def test_simplelife_is_valid_through_a_mapping_of_columns_and_codes(real, policies, textbook):
    keys = """
        codes.product = { ENDW = "endowment", WL = "whole_life" }
        [portfolio.columns]
        policy_id = "Policy"
        duration_months = "Duration"
        term_years = "PolicyTerm"
        benefit = "SumAssured"
    """
    path = real("policies/simplelife_policydata.csv")
    book = policies(path, keys).select("policy_id", "product", "sex", "issue_age")
    assert len(book) == 300
    assert (book.row(0), book.row(-1)) == (("1", "term", "M", 30), ("300", "endowment", "F", 79))
    ran = cli("validate", textbook(keys=keys), "--date", DATE, "--portfolio", path)
    assert "must be empty for the product whole_life" in ran.err
