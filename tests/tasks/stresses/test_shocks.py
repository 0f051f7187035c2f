"""Shocks to yearly probabilities, to annuities and to rates in proportion, against yearly sums."""

import numpy as np
import pytest

from harness import valuation, value
from ultimo import InputError

BASES = """
stages = ["reserves", "stresses"]
due_next_day = "paid"

[bases.technical]
interest = { terms = [1, 2, 10], spot_rates = [-0.005, 0.01, 0.04], compounding = "effective" }
rates.mortality = { law = "makeham", a = 0.001, b = 3e-5, c = 1.1 }
rates.lapse = { probabilities = [0.6, 0.1], frequency = 1 }

[products.cover]
template = "term"
annuities = [{ per = "policy", amount = 20, in_advance = false }]
"""
POLICY = {
    "product": ["cover"],
    "issue_age": [60],
    "duration_months": [0],
    "term_years": [10],
    "benefit": [10_000],
    "premium": [100],
    "mortality_loading": [2],
}
YEARS = np.arange(10)
Q = 1 - np.exp(-2 * (0.001 + 3e-5 * 1.1 ** (60 + YEARS) * 0.1 / np.log(1.1)))
W = np.array([0.6, *[0.1] * 8, 0])
LOGS = np.interp(YEARS + 1, [1, 2, 10], np.log([0.995, 1.01**2, 1.04**10]))
SPOT = np.exp(LOGS / (YEARS + 1)) - 1


def by_hand(q=Q, w=W, spot=SPOT, annuity=20):
    v = np.r_[1, (1 + spot) ** -(YEARS + 1.0)]
    alive = np.r_[1, np.cumprod((1 - q) * (1 - w))]
    return alive[:-1] @ (v[1:] * q * 10_000 - v[:-1] * 100) + annuity * alive[1:] @ v[1:]


def run(folder, stress):
    return value(valuation(folder, f"{BASES}\n[stresses.s]\n{stress}", POLICY))


@pytest.mark.parametrize(
    ("stress", "changes"),
    [
        ("probabilities.mortality = 1.15", {"q": 1.15 * Q}),
        ("probabilities.mortality = { add = 0.0015, years = 1 }", {"q": Q + 0.0015 * (YEARS < 1)}),
        (
            "probabilities.mortality = [{factor = 2, years = 1}, {factor = 3, after_years = 4}]",
            {"q": Q * np.select([YEARS < 1, YEARS >= 4], [2, 3], 1)},
        ),
        (
            "probabilities.lapse = { factor = 0.5, max_change = 0.2 }",
            {"w": np.maximum(W / 2, W - 0.2)},
        ),
        ("probabilities.lapse = 2", {"w": np.minimum(2 * W, 1)}),
        ("annuities = 1.03\nprobabilities.mortality = 0.8", {"annuity": 20.6, "q": 0.8 * Q}),
        (
            "interest_relative = { changes = [0.5], at_least = 0.01 }",
            {"spot": SPOT + np.maximum(SPOT / 2, 0.01)},
        ),
        (
            "interest_relative = { terms = [1, 10], changes = [-0.75, -0.3] }",
            {"spot": SPOT - SPOT.clip(0) * np.linspace(0.75, 0.3, 10)},
        ),
    ],
)
def test_a_shock_agrees_with_yearly_sums(tmp_path, stress, changes):
    results = run(tmp_path, stress).table("stress_results")
    found = results.filter(cohort="ALL", measure="market_value").row(0, named=True)
    assert found["base"] == pytest.approx(by_hand(), rel=1e-10)
    assert found["stressed"] == pytest.approx(by_hand(**changes), rel=1e-10)


def test_a_shock_to_an_unknown_rate_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"probabilities\.mortalty[\s\S]*mortality"):
        run(tmp_path, "probabilities.mortalty = 1.15")
