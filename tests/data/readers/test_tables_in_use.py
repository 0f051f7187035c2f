"""Faults that users have met in other tools, and the warnings on tables, curves and premiums."""

import math

import pytest

from harness import DATE, cli, valuation, value

POLICY = {"product": "term", "issue_age": 40, "duration_months": 0, "term_years": 2, "benefit": 1}
LIFE = {"product": "whole_life", "term_years": None}
SELECT = "age,0,1,ultimate\n40,0.01,0.02,0.03\n41,0.04,0.05,0.06\n42,,0.08,0.09\n43,,,0.1\n"


@pytest.fixture
def case(tmp_path):
    """A valuation at no interest, so that a term policy's reserve is its chance of a claim."""

    def case(table, keys="", *policies, more="", kind="probability", interest="effective = 0"):
        folder = tmp_path / f"case{len(list(tmp_path.glob('case*')))}"
        text = f"""{more}
            [bases.technical.interest]
            {interest}
            [bases.technical.rates.mortality]
            file = "q.csv"
            kind = "{kind}"
            {keys}
            [products]
            term = {{ template = "term" }}
            whole_life = {{ template = "whole_life" }}
            monthly = {{ template = "whole_life", benefit_frequency = 12 }}
            at_once = {{ template = "whole_life", benefit_frequency = "continuous" }}
        """
        rows = [{**POLICY, "premium": 0, **own} for own in policies or [{}]]
        file = valuation(folder, text, rows)
        (folder / "q.csv").write_text(table)
        return file

    return case


def table(rate, ages=range(101), name="qx"):
    return f"age,{name}\n" + "".join(f"{age},{rate(age)}\n" for age in ages)


def gompertz(age):
    return min(5e-5 * 1.095**age, 0.6)


def reserves(file, **options):
    return value(file, **options).table("policy_values")["technical_reserve"].to_list()


def warnings(file):
    ran = cli("validate", file, "--date", DATE)
    assert ran.code == 0, ran.err
    return ran.out


def test_select_rows_are_by_the_age_that_the_setting_names(case, faults):
    assert 'needs select_age = "issue" or "attained"' in faults(case(SELECT))
    assert reserves(case(SELECT, 'select_age = "attained"')) == pytest.approx([1 - 0.99 * 0.95])
    by_issue = 'select_age = "issue"\nultimate_age = "row"'
    assert reserves(case(SELECT, by_issue)) == pytest.approx([1 - 0.99 * 0.98])


def test_the_select_clock_runs_from_issue(case):
    aged = [{"duration_months": months, "term_years": months / 12 + 1} for months in (12, 24, 36)]
    found = reserves(case(SELECT, 'select_age = "attained"', *aged))
    assert found == pytest.approx([0.05, 0.09, 0.1])


def test_a_doubtful_select_age_is_a_warning(case):
    rows = "".join(
        f"{x},{0.7 * gompertz(x)},{0.95 * gompertz(x)},{gompertz(x)}\n" for x in range(20, 90)
    )
    by_issue, doubt = 'select_age = "issue"\nultimate_age = "row"', "select table by attained age"
    assert doubt in warnings(case("age,0,1,2+\n" + rows, by_issue))
    assert doubt in warnings(case("Values of q[x-t]+t\n" + SELECT, by_issue))
    assert doubt not in warnings(case("age,0,1,2+\n" + rows, 'select_age = "attained"'))


@pytest.mark.parametrize(
    ("policy", "age"),
    [({"issue_age": 39}, 39), ({"issue_age": 42}, 42), ({"term_years": 5}, 44)],
    ids=["below the table", "at a blank cell", "past a table that ends young"],
)
def test_a_policy_outside_the_table_is_named(case, faults, policy, age):
    message = faults(case(SELECT, 'select_age = "attained"', {}, policy))
    assert "row 3 (policy P2)" in message
    assert f"has no value for this policy at age {age}" in message


def test_a_sex_outside_the_table_is_refused(case, faults):
    file = case(table(gompertz, name="male"), "", {"sex": "M"}, {"sex": "F"})
    assert "q.csv has no rates for sex F" in faults(file)


@pytest.mark.parametrize("padding", [0, 20])
def test_no_life_is_immortal_and_whole_life_at_no_interest_is_the_benefit(case, padding):
    rates = table(lambda age: gompertz(age) if age <= 100 else 0, range(101 + padding))
    lives = [{**LIFE, "product": name} for name in ("whole_life", "monthly", "at_once")]
    version = value(case(rates, "", *lives, {**LIFE, "issue_age": 99.5}))
    assert version.table("policy_values")["technical_reserve"].to_list() == pytest.approx(
        [1] * 4, abs=1e-9
    )
    messages = " ".join(warning["message"] for warning in version.manifest["warnings"])
    assert "does not close: it ends at age 100" in messages
    assert ("taken as padding" in messages) == bool(padding)
    assert "does not close" in (version.path / "report.html").read_text(encoding="utf-8")


def test_a_stated_ending_is_no_warning(case):
    assert "Warning" not in warnings(case(table(gompertz), 'after_last_age = "close"'))


def test_a_loading_reaches_every_stage(case):
    """A table with scale = 1.75 must give what a table of the loaded rates gives."""
    stages, policy = "reserves,means,analysis,surplus", {"product": "term", "premium": None}
    loaded = value(case(table(lambda _: 0.01), "scale = 1.75", policy), stages=stages)
    twin = value(case(table(lambda _: 0.0175), "", policy), stages=stages)
    assert loaded.table("policy_values")["pv_benefits"][0] == pytest.approx(1 - 0.9825**2)
    for name in ("policy_values", "cash_flows", "portfolio_means", "surplus_moments"):
        ours, theirs = loaded.table(name), twin.table(name)
        for column in (c.name for c in ours if c.dtype.is_float()):
            assert ours[column].to_list() == pytest.approx(theirs[column].to_list(), abs=1e-12)


@pytest.mark.parametrize(
    ("kind", "keys", "rates", "claim"),
    [
        ("intensity", "", table(lambda _: 0.1, name="mu"), 1 - math.exp(-0.2)),
        ("central_rate", "", table(lambda _: 0.1, name="mx"), 1 - math.exp(-0.2)),
        (
            "central_rate",
            'fractional = "uniform"',
            table(lambda _: 0.1, name="mx"),
            1 - (0.95 / 1.05) ** 2,
        ),
        ("survivors", "", table(lambda age: 100 - age, name="lx"), 2 / 60),
        ("probability", 'unit = "per_mille"', table(lambda _: 20), 1 - 0.98**2),
    ],
    ids=["mu", "m", "m uniform", "l", "per mille"],
)
def test_each_kind_of_value(case, kind, keys, rates, claim):
    assert reserves(case(rates, keys, kind=kind)) == pytest.approx([claim], rel=1e-9)


def test_a_future_policy_is_refused_or_valued_and_never_dropped(case, faults):
    rates, future = table(lambda _: 0.01), {"duration_months": -6}
    assert "(policy P2), column duration_months" in faults(case(rates, "", {}, future))
    file = case(rates, "", {}, future, more='portfolio.future_policies = "value"')
    assert reserves(file) == pytest.approx([1 - 0.99**2] * 2)


@pytest.mark.parametrize(
    ("issued", "date", "months"),
    [
        ("2020-02-29", "2021-02-28", 12 + 3 / 31),
        ("2020-01-31", "2021-04-30", 15 + 1 / 31),
        ("2020-01-31", "2021-01-30", 12),
    ],
)
def test_late_days_have_an_anniversary_in_every_year_and_month(case, issued, date, months):
    """Where a month lacks the day, the anniversary has come by the month's end."""
    dated = {"duration_months": None, "issue_age": None, "issue_date": issued}
    policy = {**dated, "birth_date": "1980-02-29", "term_years": 3}
    (claim,) = reserves(case(table(lambda _: 0.01), "", policy), date=date)
    months_left = 12 * math.log(1 - claim) / math.log(0.99)
    assert months_left == pytest.approx(36 - months)


def test_rates_that_look_like_another_unit_are_a_warning(case):
    in_percent = table(lambda age: 100 * gompertz(age), range(20, 58))
    assert "check unit" in warnings(case(in_percent))
    assert "Warning" not in warnings(case(in_percent, 'unit = "percent"'))
    assert "check unit" in warnings(case(table(gompertz), 'unit = "per_mille"'))
    assert "has a rate of 50% a year" in warnings(case(table(gompertz), interest="effective = 0.5"))


def test_a_premium_far_from_equivalence_is_a_warning(case):
    """At a constant q and no interest, the yearly premium by equivalence is q."""
    premiums = [{"premium": 0.012}] * 300 + [{"premium": 0.001}, {"premium": 1}]
    found = warnings(case(table(lambda _: 0.01, range(60)), "", *premiums))
    assert "P301 (0.1 times), P302 (100 times)" in found
    assert "Warning" not in warnings(case(table(lambda _: 0.01, range(60)), "", *premiums[:3]))


def test_a_large_change_since_the_last_quarter_is_a_warning(case):
    file = case(table(lambda _: 0.01, range(60)), "", *[{}] * 10)
    value(file, "2026-06-30")
    assert value(file).table("warnings").is_empty()
    lines = (file.parent / "portfolio.csv").read_text().splitlines()
    (file.parent / "portfolio.csv").write_text("\n".join(lines[:8]))
    messages = value(file).table("warnings")["message"]
    assert "number of policies went from 10 on 2026-06-30 to 7 (-30%)" in messages[0]
    assert "sum of benefits" in messages[1]
