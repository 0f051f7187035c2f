"""Products on two lives, in every stage, against products of one life that must equal them.

The first death of two independent lives has the sum of their forces of mortality. A last-survivor
annuity is two single annuities less a joint one.
"""

import datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from harness import DATE, valuation, value
from two_quarters import EARLIER

STAGES = """
stages = ["reserves", "means", "analysis", "movement", "bonus", "savings", "surplus", "stresses"]
scenarios = { count = 8, seed = 7, reversion = 0.1, volatility = 0.008 }
savings = { dividends = { of_excess_interest = 0.8 }, pooled_risk = true }
funds.main = { funding_ratio = 1.15, dividends = { rule = "kappa", kappa = 0.1 } }
stresses.mortality.scale = { mortality = 1.15 }
rates.him = { law = "makeham", a = 0.0006, b = 2e-5, c = 1.11 }
rates.her = { law = "makeham", a = 0.0003, b = 1e-5, c = 1.1 }
bases.technical = { interest.effective = 0.02, rates.mortality = "lives" }

[surplus]
interest = { model = "ar1", start = 0.022, mean = 0.03, persistence = 0.8, volatility = 0.004 }
opening_assets = "reserve"
horizon = 2
method = "moments"

[bases.market]
interest.effective = 0.03
rates = { mortality = { rate = "lives", scale = 0.85 }, surrender.intensity = 0.04 }
expenses = { per_premium = 0.05, per_policy = 40, per_claim = 100 }
"""
ENDOWMENT = """
[products.p]
template = "endowment"
premium_frequency = 12
benefit_frequency = "continuous"
with_profit = true
surrender = true
"""
BORN = [datetime.date(1971, 3, 17), datetime.date(1960, 11, 2), datetime.date(1958, 7, 30)]
POLICIES = {
    "product": "p",
    "birth_date": BORN,
    "issue_date": [datetime.date(2019, 6, 14), datetime.date(2024, 2, 29), BORN[2].replace(2021)],
    "term_years": [20, 12, 15],
    "benefit": [100_000, 50_000, 70_000],
}
YOUNGER = [day.replace(day.year + 4) for day in BORN]


def two_quarters(folder, text, policies):
    file = valuation(folder, STAGES + text, policies)
    value(file, EARLIER, stages="reserves")
    return value(file, DATE)


def test_a_first_death_is_the_death_of_one_life_with_both_forces(tmp_path):
    joint = two_quarters(
        tmp_path / "joint",
        f'[rates.lives]\nfirst_life = "him"\nsecond_life = "her"\n{ENDOWMENT}'
        'second_life.cover = "first_death"',
        POLICIES | {"second_birth_date": YOUNGER, "second_mortality_loading": 1.5},
    )
    single = two_quarters(
        tmp_path / "single",
        f'[rates.lives]\nsum = ["him", {{ rate = "her", age_shift = -4, scale = 1.5 }}]{ENDOWMENT}',
        POLICIES,
    )
    assert set(joint.tables) == set(single.tables)
    assert {"movement", "bonus_values", "savings_values", "surplus_moments"} <= set(joint.tables)
    for name in set(joint.tables) - {"checks"}:
        ours, theirs = (own.table(name).drop("state", strict=False) for own in (joint, single))
        if name in ("modelled_surplus", "savings_paths"):  # which have a row for each death
            by_time = (own.group_by("time").agg(pl.col(pl.Float64).sum()) for own in (ours, theirs))
            ours, theirs = (own.sort("time") for own in by_time)
        assert_frame_equal(ours, theirs, rel_tol=2e-6, abs_tol=2e-3)


ANNUITIES = """
[rates.lives]
male = "him"
female = "her"

[products]
single = { template = "immediate_annuity", benefit_frequency = 12, with_profit = true }
joint = { extends = "single", second_life.cover = "first_death" }
last = { extends = "single", second_life.spouse_share = 1 }
"""


def test_a_last_survivor_annuity_is_two_single_ones_less_a_joint_one(tmp_path):
    him, her = datetime.date(1955, 3, 17), datetime.date(1961, 10, 4)
    couple = {"sex": "M", "birth_date": him, "second_sex": "F", "second_birth_date": her}
    rows = [
        couple | {"product": "last"},
        {"product": "last", "sex": "M", "birth_date": him},
        {"product": "single", "sex": "F", "birth_date": her},
        couple | {"product": "joint"},
    ]
    rows = [row | {"issue_date": datetime.date(2021, 6, 14), "benefit": 12_000} for row in rows]
    version = two_quarters(tmp_path, ANNUITIES, rows)
    values = version.table("policy_values")
    for column in ("technical_reserve", "market_value", "pv_expenses", "premium"):
        last, first, second, joint = values[column]
        assert last == pytest.approx(first + second - joint, rel=1e-7), column
    assert version.table("checks")["passed"].all()
    assert set(version.table("state_counts")["state"]) >= {"alive", "both", "second_only"}
