"""Rate tables in the layouts that publishers and spreadsheets give them."""

import runpy

import polars as pl
import pytest

from harness import ROOT, cli

ULTIMATE = {(40, None, None, None): 0.00125, (41, None, None, None): 0.0025}
BY_SEX = {
    (40, None, None, "M"): 0.002,
    (41, None, None, "M"): 0.003,
    (40, None, None, "F"): 0.001,
    (41, None, None, "F"): 0.0015,
}
SELECT = {(40, 0, None, None): 0.1, (40, 1, None, None): 0.2, (42, None, None, None): 0.3}


def xtbml(*tables, head=""):
    """Each table is its axes and its values, by key or by key and key."""

    def axis(values):
        cells = "".join(f'<Y t="{place}">{rate}</Y>' for place, rate in values.items())
        return f"<Axis>{cells}</Axis>"

    def table(axes, values):
        names = "".join(f"<AxisDef><AxisName>{name}</AxisName></AxisDef>" for name in axes)
        rows = "".join(f'<Axis t="{k}">{axis(v)}</Axis>' for k, v in values.items() if axes[1:])
        return f"<Table><MetaData>{names}</MetaData><Values>{rows or axis(values)}</Values></Table>"

    return f"{head}<XTbML>{''.join(table(*own) for own in tables)}</XTbML>"


SOA = xtbml((["Age", "Duration"], {40: {1: 0.1, 2: 0.2, 3: ""}}), (["Age"], {42: 0.3}))
EXPORT = """Table Name:,"A table \u2013 select",
Table # ,1,
"Row, Column (if applicable)->AxisName:",Age,Duration
Row\\Column,1,2
40,0.1,0.2

Table # ,2,
"Row, Column (if applicable)->AxisName:",Age,
Row\\Column,1,
42,0.3,
"""


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("age,qx\n40,0.00125\n41,2.5E-3\n", "", ULTIMATE),
        ("My table\n\nAge (x);q(x)\n40;0,00125\n41+;0,0025\nSource: us\n", "", ULTIMATE),
        ("x,1000qx\n40,1.250\n41,2.500\n", "", ULTIMATE),
        ("Age,Rate\nyears,per mille\n40,1.25\n41,2.5\n", "", ULTIMATE),
        ("age,q\n40,0.125%\n41,0.25 %\n", "", ULTIMATE),
        ("age,q\n40,0.125%\n41,0.25%\n", "--unit percent", ULTIMATE),
        ("age,AM80\n40,1.25\n41,2.5\n", "--unit per_mille", ULTIMATE),
        ("age,qx\n40 Jahre,0.00125\n41 Jahre und älter,0.0025\n", "", ULTIMATE),
        ("age,qx\n40 years,0.00125\n41 years and over,0.0025\n", "", ULTIMATE),
        ("age,qx\n<= 40,0.00125\n≥ 41,0.0025\n", "", ULTIMATE),
        ("age,qx\nunder 41,0.00125\n41 ans et plus,0.0025\n", "", ULTIMATE),
        ('age,"Deaths per 100,000"\n40,125\n41,250\n', "", ULTIMATE),
        ("Sterbefälle je 100 000\nage;rate\n40;125\n41;250\n", "", ULTIMATE),
        ("age,q\n40,125\n41,250\n", "--unit per_100000", ULTIMATE),
        (",qx\n40,0.00125\n41,0.0025\n", "--column age=1", ULTIMATE),
        ("age,2025,2026\n40,0.1,0.00125\n41,0.1,0.0025\n", "--column value=2026", ULTIMATE),
        ("age,qx,qx_lower\n40,0.00125,0.001\n41,0.0025,0.002\n", "", ULTIMATE),
        ("sex,age,q\nunisex,40,0.00125\nunisex,41,0.0025\n", "", ULTIMATE),
        (
            "sex,age,q\nM,40,.002\nM,41,.003\nF,40,.001\nF,41,.0015\nTotal,40,.1\n",
            "",
            BY_SEX,
        ),
        (
            ";männlich;;weiblich;\n;Tod [q(x)];Leben [l(x)];Tod [q(x)];Leben [l(x)]\n"
            ";Ziffer;Anzahl;Ziffer;Anzahl\n2024;;;;\n40 Jahre;0,002;9;0,001;9\n"
            "41 Jahre;0,003;8;0,0015;8\n",
            "--column age=1",
            BY_SEX,
        ),
        (
            ",2020,2021\n40,0.1,0.2\n41,0.3,\n",
            "",
            {(40, None, 2020, None): 0.1, (40, None, 2021, None): 0.2, (41, None, 2020, None): 0.3},
        ),
        ("age,lx\n40,800000\n41,799000\n42,797002.5\n", "", ULTIMATE),
        ("age,mx,qx,lx,Lx\n40,9,0.00125,9,9\n41,9,0.0025,9,9\n", "", ULTIMATE),
        ("age,mx,qx\n40,0.00125,9\n41,0.0025,9\n", "--kind central_rate", ULTIMATE),
        ("age,μx\n40,0.00125\n41,0.0025\n", "--kind intensity", ULTIMATE),
        ("40,0.00125\n41,0.0025\n", "--column age=1 --column value=2", ULTIMATE),
        ("Alder;Kvinder;Mænd\n40;0,001;0,002\n41;0,0015;0,003\n".encode("cp1252"), "", BY_SEX),
        ("age,M,F\n40,0.002,0.001\n41,0.003,0.0015\n", "", BY_SEX),
        ("age,qx,qy\n40,0.002,0.001\n41,0.003,0.0015\n", "", BY_SEX),
        ("age,qx_female,qx_male\n40,0.001,0.002\n41,0.0015,0.003\n", "", BY_SEX),
        ("Males,,,Females,\nage,qx,,age,qx\n40,.002,,41,.0015\n41,.003,,40,.001\n", "", BY_SEX),
        ("Age,Male,,Female,\n,qx,lx,qx,lx\n40,.002,9,.001,9\n41,.003,8,.0015,8\n", "", BY_SEX),
        ("Gender,Age,q\nmale,40,.002\nmale,41,.003\nf,40,.001\nf,41,.0015\n", "", BY_SEX),
        (
            "sex,age,q\n1,40,.002\n1,41,.003\n2,40,.001\n2,41,.0015\n",
            "--code 1=M --code 2=F",
            BY_SEX,
        ),
        (SOA, "", SELECT),
        (SOA.encode("utf-8-sig"), "", SELECT),
        (('<?xml version="1.0" encoding="utf-16"?>' + SOA).encode("utf-16"), "", SELECT),
        (EXPORT.encode("cp1252"), "", SELECT),
        ("x,q[x],q[x]+1,qx+2\n40,0.1,0.2,0.3\n", "", SELECT),
        ("Issue age,1,2,Ult.,Attained age\n40,0.1,0.2,0.3,42\n", "", SELECT),
        ("Age,Duration,,\n,1,2,3+\n40,0.1,0.2,\n42,,,0.3\n", "", SELECT),
        ("age,duration,q\n40,0,0.1\n,1,0.2\n42,ultimate,0.3\n", "", SELECT),
        (
            "age,0,1,ultimate\n40,0.1,0.2,0.3\n",
            "--kind probability --select-age issue --ultimate-age after_select",
            SELECT,
        ),
        (
            "x,l[x],l[x]+1,lx+2\n40,1000,900,720\n41,,,504\n",
            "--kind survivors --select-age issue",
            SELECT,
        ),
        (
            "Policy year,Lapse\n1,0.1\n2,0.05\n",
            "",
            {(None, 0, None, None): 0.1, (None, 1, None, None): 0.05},
        ),
        (
            "age,2020,2021\n40,0.1,0.2\n",
            "",
            {(40, None, 2020, None): 0.1, (40, None, 2021, None): 0.2},
        ),
        (
            "Year,40,41\n2020,0.1,0.2\n",
            "",
            {(40, None, 2020, None): 0.1, (41, None, 2020, None): 0.2},
        ),
        (
            "Land, Death rates (period 1x1)\n\n Year  Age  Female  Male  Total\n"
            " 2015  110+  0.5  0.6  0.5\n 2016  110+  1.2  .  1.2\n",
            "--year 2016",
            {(110, None, 2016, "F"): 1.2},
        ),
    ],
)
def test_layouts(write, rates, content, flags, expected):
    assert rates(write("table", content), *flags.split()) == pytest.approx(expected, rel=1e-12)


def test_a_typed_table(tmp_path, rates):
    pl.DataFrame({"Age": [40.0, 41.0], "qx": [0.00125, 0.0025]}).write_parquet(tmp_path / "q")
    assert rates(tmp_path / "q") == ULTIMATE


def test_a_blank_in_a_select_row_is_missing_and_moves_nothing(write, rates):
    found = rates(write("q.csv", "age,0,1,2\n40,0.1,,0.3\n41,0.4,0.5\n"))
    assert {place[:2]: q for place, q in found.items()} == {
        (40, 0): 0.1,
        (40, 2): 0.3,
        (41, 0): 0.4,
        (41, 1): 0.5,
    }


def test_a_select_year_given_as_a_table_by_age(write, rates):
    content = xtbml((["Age"], {40: 0.1}), (["Age"], {41: 0.2}))
    for word in ("Select", "Ultimate"):
        about = f"<TableDescription>Minimum {word} Age: 40</TableDescription>"
        content = content.replace("<MetaData><AxisDef>", f"<MetaData>{about}<AxisDef>", 1)
    assert rates(write("t.xml", content)) == {(40, 0, None, None): 0.1, (41, None, None, None): 0.2}


LAPSES = xtbml((["Duration"], {1: 0.1}), (["Duration"], {1: 0.2}))


def test_one_of_several_blocks(write, rates):
    assert rates(write("t.xml", LAPSES), "--block", 2) == {(None, 0, None, None): 0.2}


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        (LAPSES, "", "holds 2 tables that are not select and ultimate; set --block"),
        (LAPSES, "--block 3", "must be at most 2"),
        (xtbml((["Age"], {5: 0.1, 10: 0.1, 15: 0.1})), "", "is abridged"),
        (xtbml((["Week", "Age"], {1: {40: 0.1}})), "", "has rates by Week"),
        (xtbml((["Age"], {40: "x"})), "", "row 1, column value, value 'x': must be a number"),
        (SOA[:-20], "", "is not well-formed XML"),
        ("<html></html>", "", "not XTbML"),
        (xtbml((["Age"], {1: "&a;"}), head='<!DOCTYPE a [<!ENTITY a "1">]>'), "", "XML entities"),
        ("age,qx\n0,0.01\n1-4,0.002\n", "", "value '1-4': is abridged"),
        ("age,qx\n40,1.25\n", "", 'above 1; if the table is in another unit, set --unit "percent"'),
        ("age,qx (%)\n40,0.125\n", "", "could hold fractions despite its name"),
        ("age,qx\n40,0.1%\n", "--unit per_mille", "at odds with the % signs"),
        ("age,qx\n40,-0.1\n", "", "below 0"),
        ("age,qx\n40.5,0.1\n", "", "must be a whole number"),
        ("age,qx\n40,0.1\n,0.2\n", "", "needs an age or a duration"),
        ("age,qx\n40,0.1\n41,0,2\n42,0.3\n", "", "row 3: has 3 fields where the header has 2"),
        ("age,qx\n40,0.1\n", "--kind intensity", 'set --kind "probability"'),
        ("age,0,1,2+\n40,0.1,0.2,\n", "", "2+: has no values"),
        ("Duration (months),q\n1,0.1\n", "", "no column named as an age or a duration"),
        ("age,q_basic,q_loaded\n40,0.1,0.12\n", "", "several columns that could be the rates"),
        ("age,T3289,T887\n40,0.1,0.12\n", "", "2 (T3289), 3 (T887)"),
        ("age,TH\n40,9000\n41,8000\n42,10\n", "--kind probability", 'set --kind "survivors"'),
        ("age,q\n40,0.1\n", "--year-axis birth", "the file has no years"),
        ("age,qx\n40 years,x\n41 years,0.1\n", "", "value 'x': must be a number"),
        ("age,px\n40,0.9\n", "", "no column of the rates"),
        ("age,lx\n40,90\n41,95\n", "", "survivors that rises"),
        ("age,smoker,other\n40,0.1,0.2\n", "", "--column value=... or --column male=..."),
        ("age,0,ultimate\n40,0.1,0.2\n", "--kind probability --select-age issue", "--ultimate-age"),
        ("year,age,q\n2020,40,0.1\n", "--year 2021", "has the years 2020 to 2020"),
        ("age,qx\n40,0.1\n", "--unit promille", "must be 'fraction', 'percent', 'per_mille', "),
    ],
)
def test_refusals(write, refused, content, flags, cause):
    assert cause in refused("rates", write("table", content), *flags.split())


def test_a_sample_of_the_soa_tables_equals_pymort():
    pytest.importorskip("pymort")
    script = runpy.run_path(str(ROOT / "benchmarks" / "xtbml.py"))
    results = [script["outcome"](path)[1] for path in script["FILES"][::300]]
    assert results.count("read") >= 5
    assert not [result for result in results if script["DIFFERENT"] in result]


@pytest.mark.parametrize(
    ("text", "blank"),
    [
        ("age,qx\n40,0.1\n41,\n42,0.3\n43,.\n", "age 41, 43;"),
        ("age,male,female\n40,0.1,\n42,0.3,0.2\n", "age 40;"),
        ("duration,rate\n0,0.1\n1,\n2,0.3\n", "duration 1;"),
        (xtbml((["Age"], {40: 0.1, 41: "", 42: 0.3})), "age 41;"),
        ("age,qx\n40,0.1\n41,0\n42,0.3\nSource: a census,\n", None),
    ],
)
def test_a_blank_rate_is_left_out_with_a_warning(write, text, blank):
    ran = cli("rates", write("table", text))
    assert ran.code == 0
    assert f"has blank rates at {blank}" in ran.err if blank else not ran.err


@pytest.mark.parametrize(
    ("head", "years", "by_birth", "in_doubt"),
    [
        ("Land, Death rates (cohort 1x1)\nYear", 1950, True, False),
        ("Cohort", 1990, True, False),
        ("Cohort life tables\nYear", 1950, True, True),
        ("Generational projection\nYear", 2020, False, True),
        ("Cohort rates by calendar year\nYear", 1950, False, False),
        ("Foreign-born men, with life expectancy at birth\nYear", 1950, False, False),
    ],
)
def test_what_the_years_are(write, head, years, by_birth, in_doubt):
    ran = cli("rates", write("table", f"{head},age,rate\n{years},40,0.1\n{years + 1},40,0.2\n"))
    assert ran.code == 0
    assert ("is by year of birth" in ran.err) == by_birth
    assert ("set --year-axis" in ran.err) == in_doubt


def test_calendar_years_are_kept_beside_a_column_of_cohorts(write, rates):
    found = rates(write("table", "year,age,cohort,q\n2020,40,1980,0.1\n2021,40,1981,0.2\n"))
    assert found == {(40, None, 2020, None): 0.1, (40, None, 2021, None): 0.2}


@pytest.mark.parametrize("rival", ["qx_loaded", "rate"])
def test_a_rival_of_the_column_qx_is_warned_of(tmp_path, rival):
    (tmp_path / "q.csv").write_text(f"age,qx,{rival}\n40,0.1,0.12\n")
    ran = cli("rates", tmp_path / "q.csv", "--kind", "probability")
    assert ran.out.splitlines()[1].endswith(",0.1")
    assert f"3 ({rival}) could also be the rates" in ran.err
