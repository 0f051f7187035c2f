"""Lump sums, a share of the contribution and a shared surplus, from the valuation file."""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from scipy.integrate import solve_ivp

from harness import DATE, cli, valuation, value
from ultimo.tasks.inputs import cohorts

FIRST_ORDER, MARKET = (0.01, 0.012), (0.035, 0.02)  # forces of interest and of mortality
BOOK = f"""
stages = ["savings"]
steps_per_year = 12
bases.technical.interest.force_of_interest = {FIRST_ORDER[0]}
bases.technical.rates.mortality.intensity = {FIRST_ORDER[1]}
bases.market.interest.force_of_interest = {MARKET[0]}
bases.market.rates.mortality.intensity = {MARKET[1]}
""" + "".join(
    f"""
[products.{name}]
template = "endowment"
premium_frequency = "continuous"
benefit_frequency = "continuous"
with_profit = true
"""
    for name in "ab"
)
POLICIES = pl.DataFrame(
    {
        "product": ["a", "a", "b"],
        "issue_age": 40,
        "duration_months": [24, 72, 12],
        "term_years": [10, 9, 6],
        "benefit": [1000.0, 3000.0, 500.0],
        "premium": [90.0, 300.0, 80.0],
        "count": [5, 1, 2],
    }
)


def followed(*, continuous=None, lump=None, shared=None, contribution=0.0, per_year=1):
    """Equations (7) to (9) for each survivor's X and Y with pooled risk, solved by SciPy.

    The result has the expected bonus benefit and surplus at each whole year, and the shared rates.
    """
    left = (POLICIES["term_years"] - POLICIES["duration_months"] / 12).to_numpy()
    benefit, premium, count = POLICIES.select("benefit", "premium", "count").to_numpy().T
    (r_star, mu_star), (r, mu) = FIRST_ORDER, MARKET

    def reserves(t):
        annuity = -np.expm1(-(r_star + mu_star) * np.maximum(left - t, 0)) / (r_star + mu_star)
        price = 1 - r_star * annuity
        return benefit * price - premium * annuity, price

    def slopes(t, w, in_force):
        x, y, accrued, _ = w.reshape(4, -1)
        own, price = reserves(t)
        at_risk = benefit + (x - own) / price - x
        earned = (r - r_star) * x + (mu_star - mu) * at_risk
        paid = continuous(x, y, earned) if continuous else 0.0
        alive = count * np.exp(-mu * t) * in_force
        dx = r_star * x + premium - mu_star * at_risk + paid
        kept = r * w.reshape(4, -1)[3] + alive * (earned - paid)
        return np.r_[
            dx * in_force, r * y + earned - paid, r * accrued + contribution * earned, kept
        ]

    dates = np.arange(0.25, 9, 1 / per_year)
    w = np.array(
        [reserves(0)[0], 0.05 * reserves(0)[0], np.zeros(3), 0.05 * reserves(0)[0] * count]
    )
    found, rates = [], []
    for start, end in pairwise(np.union1d(np.arange(9.0), dates[dates < 8])):
        solved = solve_ivp(
            slopes, (start, end), w.ravel(), args=(left > start,), rtol=1e-11, atol=1e-9
        )
        w = x, y, accrued, kept = solved.y[:, -1].reshape(4, -1)
        alive, (own, price) = count * np.exp(-mu * end), reserves(end)
        if end % 1 == 0:
            found.append([(alive * (left >= end) * (x - own) / price).sum(), kept.sum()])
        if end in dates:
            years, alive = min(end, 1 / per_year), alive * (left > end)
            paid = accrued + (years * lump(x, y) if lump else 0.0)
            if shared:
                rates.append(years * shared(kept.sum(), alive @ x))
                paid = paid + rates[-1] * x
            w = np.array([x + paid, y - paid, 0 * accrued, kept - alive * paid])
        w = np.array(w)
    return np.array(found), rates


def run(folder, section, **options):
    text = f"{BOOK}\n[savings]\npooled_risk = true\nopening_surplus = 0.05\n{section}"
    return value(valuation(folder, text, POLICIES), **options)


def shared_rule(surplus, savings):
    return np.clip(0.6 * (surplus / savings - 0.06), 0, 0.035)


SHARED = "shared_surplus = { share = 0.6, buffer = 0.06, cap = 0.035 }"


@pytest.mark.parametrize(
    ("section", "rule"),
    [
        ("dividends.of_contribution = 0.8", {"continuous": lambda x, y, earned: 0.8 * earned}),
        (
            "dividends = { fixed = 2, of_surplus = 0.3, of_excess_interest = 0.2, frequency = 1 }",
            {"lump": lambda x, y: 2 + 0.3 * y + 0.2 * 0.025 * x},
        ),
        (
            "dividends = { of_contribution = 0.9, frequency = 2 }",
            {"contribution": 0.9, "per_year": 2},
        ),
        (SHARED, {"shared": shared_rule}),
        (
            f"funds.main.{SHARED}\ndividends.of_savings = 0.005",
            {"shared": shared_rule, "continuous": lambda x, y, earned: 0.005 * x},
        ),
    ],
)
def test_against_the_papers_equations(tmp_path, section, rule):
    version, (expected, rates) = run(tmp_path, section), followed(**rule)
    paths = version.table("savings_paths").group_by("time").agg(pl.sum("bonus_benefit", "surplus"))
    found = paths.sort("time").drop("time").to_numpy()[1:9]
    # A cohort's rows stop after its last policy, so the surplus is compared until the first does.
    assert found[:, 0] == pytest.approx(expected[:, 0], abs=1e-4)
    assert found[:6, 1] == pytest.approx(expected[:6, 1], abs=1e-4)
    assert version.table("checks")["passed"].all()
    if rates:
        assert (min(rates), max(rates)) == (0, 0.035)
        assert version.table("shared_surplus")["rate"][:8].to_list() == pytest.approx(
            rates, abs=1e-7
        )


def test_a_shared_surplus_does_not_depend_on_the_batches(tmp_path, monkeypatch):
    whole = run(tmp_path / "whole", SHARED).table("shared_surplus")
    monkeypatch.setattr(cohorts, "BATCH_SIZE", 1)
    cut = run(tmp_path / "cut", f"{SHARED}\nprognosis_for = ['P1']").table("shared_surplus")
    assert cut["dividend"].to_list() == pytest.approx(whole["dividend"].to_list(), rel=1e-10)


def test_sharing_among_some_products_only_gets_a_warning(tmp_path):
    warnings = run(tmp_path, SHARED, products="a").table("warnings").filter(subject="main")
    assert "only the products of this run share" in warnings["message"].item()


PENSIONS = """
stages = ["savings"]
[bases.technical]
interest.effective = 0.01
expenses = { per_premium = 0.04, per_policy = 20, per_claim = 10 }
rates.mortality = { law = "g82", a = 0.0005, b = 5.88, c = 0.038 }
rates.disabled_mortality = { law = "g82", a = 0.01, b = 5.88, c = 0.038 }
rates.disability = { intensity = 0.01, until_age = 65 }
[bases.market]
extends = "technical"
interest = { terms = [1, 7.5, 30], spot_rates = [0.02, 0.03, 0.035], compounding = "effective" }
expenses = { per_policy = 15, per_claim = 50, inflation = 0.02 }
rates.disability = { intensity = 0.006, until_age = 65 }
rates.surrender = { probabilities = [0.05], frequency = 1 }
rates.free_policy = { intensity = 0.03 }
[products.pension]
template = "pension"
premium_frequency = 12
benefit_frequency = 12
with_profit = true
surrender = true
surrender_share = [0.9]
free_policy = true
[savings]
"""
PENSION = {"product": "pension", "issue_age": 45.3, "duration_months": 100, "benefit": 5000}


@pytest.mark.parametrize("pooled", ["true", "false"])
def test_the_whole_contribution_leaves_no_surplus(tmp_path, pooled):
    """Interest, risk, options and expenses all contribute, within steps and on dates."""
    text = f"{PENSIONS}dividends.of_contribution = 1\npooled_risk = {pooled}"
    version = value(valuation(tmp_path, text, [PENSION]))
    surplus = version.table("savings_paths").group_by("time").agg(pl.sum("surplus"))
    assert surplus.filter(pl.col("time") < 40)["surplus"].abs().max() < 1e-6 * 5000
    assert version.table("savings_values")["bonus_value"].item() > 5000


def test_lump_sums_with_summed_instalments_agree_with_fine_steps(tmp_path):
    text = f"{PENSIONS}dividends = {{ of_savings = 0.005, frequency = 2 }}\n{SHARED}\n"
    usual, fine = (
        value(valuation(tmp_path / name, text + line, [PENSION]))
        for name, line in (("usual", ""), ("fine", "steps_per_year = 12"))
    )
    assert usual.table("checks")["passed"].all()
    found, expected = (v.table("savings_values")["bonus_value"].item() for v in (usual, fine))
    assert found == pytest.approx(expected, abs=1e-6 * 5000)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("dividends = { frequency = 1, non_negative = true }", "is for a continuous dividend"),
        (f"dividends.non_negative = true\n{SHARED}", "cannot go with shared_surplus"),
        ("dividends.frequency = 3", "savings.dividends.frequency"),
        (f"products.a.{SHARED}", "savings.products.a.shared_surplus"),
    ],
)
def test_bad_settings_are_refused(tmp_path, section, message):
    ran = cli(
        "validate", valuation(tmp_path, f"{BOOK}\n[savings]\n{section}", POLICIES), "--date", DATE
    )
    assert ran.code == 2
    assert message in " ".join(ran.err.split())
