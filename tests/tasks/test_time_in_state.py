"""Rates and payments by time in a state, from the valuation file to the store."""

import math

import polars as pl
import pytest

import ultimo
from harness import valuation, value
from ultimo.tasks.versions.explain import explain

RECOVERY = [1.0, 0.4, 0.2, 0.1, 0.05, 0.02]
CLAIM = {"product": "income", "issue_age": 40, "duration_months": 120, "term_years": 25}
CLAIM |= {"benefit": 10_000, "state": "disabled"}
BY_YEAR = "age,0,1,2,3,4,ultimate\n" + "".join(
    f"{age},{','.join(map(str, RECOVERY))}\n" for age in range(40, 67)
)
TABLE = 'file = "recovery.csv", kind = "intensity", select_age = "attained"'
ON_STATE = f'{TABLE}, clock = "state"'


def claims(folder, recovery, policies, table=BY_YEAR, more=""):
    text = f"""
        [bases.technical]
        interest.effective = 0.03
        rates.mortality.intensity = 0.003
        rates.disabled_mortality.intensity = 0.01
        rates.disability.intensity = 0
        rates.recovery = {{ {recovery} }}
        [products.income]
        template = "disability_annuity"
        benefit_frequency = "continuous"
        {more}"""
    file = valuation(folder, text, [{**CLAIM, **own} for own in policies])
    (folder / "recovery.csv").write_text(table)
    return file


def annuity(periods):
    """The value of 10,000 a year over consecutive (years, intensity of recovery)."""
    total, left = 0.0, 1.0
    for years, recovery in periods:
        force = math.log(1.03) + 0.01 + recovery
        total, left = (
            total - left * math.expm1(-force * years) / force,
            left * math.exp(-force * years),
        )
    return 10_000 * total


def warnings(version):
    return (
        dict(version.table("warnings").select("subject", "message").rows())
        if "warnings" in version.tables
        else {}
    )


def benefits(version):
    return version.table("policy_values")["pv_benefits"].to_list()


def test_a_table_out_of_a_later_state_is_asked_for_its_clock(tmp_path):
    unsaid = value(claims(tmp_path / "a", TABLE, [{}]))
    said = value(claims(tmp_path / "b", f'{TABLE}, clock = "issue"', [{}]))
    assert 'set clock = "state"' in warnings(unsaid)["bases.technical.rates.recovery"]
    assert not warnings(said)
    assert benefits(unsaid) == benefits(said) == [pytest.approx(annuity([(15, 0.02)]))]


def test_claims_are_valued_from_their_onset(tmp_path):
    onsets = [{"months_in_state": 0}, {"months_in_state": 18}, {"onset_date": "2025-04-01"}]
    new = annuity(zip([1, 1, 1, 1, 1, 10], RECOVERY, strict=True))
    older = annuity(zip([0.5, 1, 1, 1, 11.5], RECOVERY[1:], strict=True))
    assert new == pytest.approx(25_014.19, abs=0.005)
    found = benefits(value(claims(tmp_path, ON_STATE, onsets)))
    assert found == pytest.approx([new, older, older], rel=1e-7)


def test_a_table_by_groups_of_onset_ages_and_uneven_months(tmp_path):
    """The claim began at 49.75. Its ultimate rates, from 18 months on, are by attained age."""
    rows = [(45, 0, 0.3), (45, 2, 0.2), (45, 6, 0.25), (45, 12, 0.1), (45, "", 0.5), (50, "", 0.04)]
    rows += [(50, month, 0.9) for month in (0, 2, 6, 12)]
    table = "age,duration,q\n" + "".join(f"{a},{d},{q}\n" for a, d, q in rows)
    keys = 'file = "recovery.csv", kind = "probability", clock = "state", select_age = "onset", '
    keys += 'duration_unit = "months", per = "period", ages_per_row = 5, after_last_age = "last"'
    version = value(claims(tmp_path, keys, [{"months_in_state": 3, "premium": 0}], table))
    periods = [(0.25, 0.2, 1 / 3), (0.5, 0.25, 0.5), (0.5, 0.1, 0.5), (13.75, 0.04, 1)]
    expected = annuity((years, -math.log(1 - q) / per) for years, q, per in periods)
    assert benefits(version) == [pytest.approx(expected, rel=1e-7)]


@pytest.mark.parametrize(
    ("recovery", "policy", "message"),
    [
        (ON_STATE, {}, "onset_date.*must be given, or else months_in_state"),
        (ON_STATE, {"onset_date": "2026-10-01"}, "must not be after the valuation date"),
        (ON_STATE, {"months_in_state": 700}, "must not exceed the age"),
        (ON_STATE, {"months_in_state": 1, "term_years": 30}, "no value for this policy at age 67"),
        (f'{ON_STATE}, duration_unit = "months"', {}, 'needs per = "year"'),
        (f'{TABLE}, per = "month"', {}, 'per is for a table with clock = "state"'),
        ('law = "log_linear", periods = [{ from_years = 1, a = 0 }]', {}, "must start at 0"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(tmp_path, recovery, policy, message):
    with pytest.raises(ultimo.InputError, match=message):
        value(claims(tmp_path, recovery, [policy]))


def test_a_stress_scales_or_shocks_each_year_of_claim(tmp_path):
    more = """
        [stresses.scaled]
        scale.recovery = 0.8
        [stresses.shocked]
        probabilities.recovery.factor = 0.8
    """
    file = claims(tmp_path, ON_STATE, [{"months_in_state": 0}], more=more)
    changes = {
        "scaled": lambda m: 0.8 * m,
        "shocked": lambda m: -math.log(0.2 + 0.8 * math.exp(-m)),
    }
    for name, change in changes.items():
        expected = annuity(zip([1, 1, 1, 1, 1, 10], map(change, RECOVERY), strict=True))
        assert benefits(value(file, stress=name)) == [pytest.approx(expected, rel=1e-7)]


BOOK = """
stages = ["reserves", "means", "analysis", "bonus", "savings", "surplus"]
[bases.technical]
interest.effective = 0.02
rates.mortality.intensity = 0.004
rates.disability.intensity = 0.03
rates.disabled_mortality.intensity = 0.004
rates.disabled_mortality.factors_in_state = [{ factor = 9 }, { from_years = 1, factor = 4 }]
rates.recovery = { probabilities = [0.5, 0.2], clock = "state" }
[bases.market]
extends = "technical"
interest.effective = 0.03
rates.recovery = { probabilities = [0.6, 0.3, 0.1], clock = "state" }
[products.income]
template = "income_protection"
benefit_frequency = 12
deferred_months = 6
with_profit = true
[funds.main]
assets = 100000
[scenarios]
reversion = 0.1
volatility = 0.01
count = 16
[surplus]
interest = { model = "ar1", start = 0.03, mean = 0.03, persistence = 0.8, volatility = 0.01 }
paths = 200
"""


def test_every_stage_takes_the_product_and_says_how(tmp_path):
    book = [
        {**CLAIM, "term_years": 14, "months_in_state": 2},
        {**CLAIM, "term_years": 14, "state": "active"},
    ]
    version = value(valuation(tmp_path, BOOK, book))
    said = version.table("warnings").filter(
        pl.col("message").str.contains("expected cash flows of")
    )
    assert set(said["subject"]) == {"analysis", "bonus", "savings", "surplus"}
    assert version.table("checks")["passed"].all()
    for derivation in explain(version, "P1").derivations:
        assert derivation.agrees
        assert derivation.rows["reserve_disabled"][0] == pytest.approx(
            derivation.published, rel=1e-7
        )
