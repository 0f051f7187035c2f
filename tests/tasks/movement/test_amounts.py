"""Each step's amount, against formulas that share no code with the engine."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

from two_quarters import by_source, changed, close_with, open_with

MU, LAPSE, H = 0.01, 0.05, 0.25
BENEFIT, PREMIUM = 100_000, 4_000
OLD_CURVE, NEW_CURVE = (0.02, 0.03), (0.025, 0.04)


def endowments(curve=OLD_CURVE, mu=MU, terms=(5, 30)):
    return f"""
[bases.technical]
interest.force_of_interest = 0.015
rates.mortality.intensity = 0.012
[bases.market]
interest = {{ terms = {list(terms)}, spot_rates = {list(curve)}, compounding = "continuous" }}
rates = {{ mortality.intensity = {mu}, lapse.intensity = {LAPSE} }}
expenses.per_premium = 0.05
[products.endowment]
template = "endowment"
premium_frequency = "continuous"
benefit_frequency = "continuous"
"""


def endowment(name, issued, **more):
    return {
        "policy_id": name, "product": "endowment", "issue_age": 40, "issue_date": issued,
        "term_years": 20, "benefit": BENEFIT, "premium": PREMIUM, **more,
    }  # fmt: skip


BOOK = [endowment("A", "2016-10-01"), endowment("B", "2011-10-01"), endowment("C", "2021-10-01")]
LEFT = {"A": 10, "B": 5, "C": 15}  # years, at the later date


def discount(curve, start=0.0):
    def log(t):
        return -np.interp(t, [0, 5, 30], [0, 5 * curve[0], 30 * curve[1]])

    return lambda t: math.exp(log(t + start) - log(start))


def market(years, v=None, mu=MU, benefit=BENEFIT):
    """The market value by quadrature; by default on the earlier curve's forward rates."""
    v = v or discount(OLD_CURVE, H)
    bends = [t for t in (5 - H, 5) if t < years]
    annuity = quad(lambda t: v(t) * math.exp(-(mu + LAPSE) * t), 0, years, points=bends or None)[0]
    at_term = benefit * v(years) * math.exp(-(mu + LAPSE) * years)
    return (mu * benefit - 0.95 * PREMIUM) * annuity + at_term


def technical(years):
    survives = math.exp(-0.027 * years)
    return (0.012 * BENEFIT - PREMIUM) * (1 - survives) / 0.027 + BENEFIT * survives


def near(expected):
    return pytest.approx(expected, abs=1e-4)


def test_a_planted_death_lapse_and_curve_shift_each_show_under_their_own_source(tmp_path):
    open_with(tmp_path, endowments(), BOOK)
    terms = (5 - H, 30 - H)
    forwards = [-math.log(discount(OLD_CURVE, H)(term)) / term for term in terms]
    quiet = close_with(tmp_path, endowments(forwards, terms=terms), BOOK)
    assert by_source(quiet)["curve"] == near(0)
    exits = [{"policy_id": "A", "cause": "death"}, {"policy_id": "B", "cause": "lapse"}]
    planted = close_with(tmp_path, endowments(NEW_CURVE), BOOK[2:], exits)

    def effect(*arguments):
        before, after = by_source(quiet, *arguments), by_source(planted, *arguments)
        return {s: after[s] - before[s] for s in after if abs(after[s] - before[s]) > 1e-4}

    shift = market(15, discount(NEW_CURVE)) - market(15)
    steps = {"deaths": -market(10), "lapses": -market(5), "curve": shift}
    assert effect() == near({**steps, "closing": sum(steps.values())})
    steps = {"deaths": -technical(10), "lapses": -technical(5)}
    assert effect("movement", "technical_amount") == near({**steps, "closing": sum(steps.values())})
    profits = {"deaths": market(10) - BENEFIT, "lapses": market(5), "curve": -shift}
    assert effect("profit") == near(profits)
    assert by_source(planted)["unexplained"] == near(0)


def test_the_expected_steps_follow_from_the_earlier_basis(tmp_path):
    open_with(tmp_path, endowments(), BOOK)
    steps = by_source(close_with(tmp_path, endowments(), BOOK))

    force, growth = MU + LAPSE, math.exp(0.02 * H)
    exposure, leaves = 3 * (1 - math.exp(-force * H)) / force, 1 - math.exp(-force * H)
    opening = sum(market(years + H, discount(OLD_CURVE)) for years in LEFT.values())
    staying = sum(map(market, LEFT.values()))
    outgo = MU * BENEFIT - 0.95 * PREMIUM
    with_interest = 3 * growth * (1 - math.exp(-(force + 0.02) * H)) / (force + 0.02)
    closing = sum(market(years, discount(OLD_CURVE)) for years in LEFT.values())
    expected = dict.fromkeys(steps, 0) | {
        "opening": opening,
        "expected_interest": opening * (growth - 1) - outgo * (with_interest - exposure),
        "expected_premiums": PREMIUM * exposure,
        "expected_benefits": -MU * BENEFIT * exposure,
        "expected_expenses": -0.05 * PREMIUM * exposure,
        "deaths": leaves * MU / force * staying,
        "lapses": leaves * LAPSE / force * staying,
        "curve": closing - staying,  # the same curve, where its forward rates were expected
        "closing": closing,
    }
    assert steps == near(expected)


def test_new_business_changes_and_assumptions_are_valued_in_the_documented_order(tmp_path):
    open_with(tmp_path, endowments(), BOOK)
    book = [*changed(BOOK, A={"benefit": 120_000}), endowment("N", "2026-09-01")]
    version = close_with(tmp_path, endowments(NEW_CURVE, mu=0.02), book)

    def total(**basis):
        others = sum(market(years, **basis) for years in (5, 15, 20 - 1 / 12))
        return others + market(10, benefit=120_000, **basis)

    steps = by_source(version)
    assert steps["new_business"] == near(market(20 - 1 / 12))
    assert steps["policy_changes"] == near(market(10, benefit=120_000) - market(10))
    assert steps["assumptions"] == near(total(mu=0.02) - total())
    assert steps["curve"] == near(total(mu=0.02, v=discount(NEW_CURVE)) - total(mu=0.02))
    assert steps["unexplained"] == near(0)
    cash = 0.95 * PREMIUM * math.expm1(0.02 / 12) / 0.02
    assert by_source(version, "profit")["new_business"] == near(cash - market(20 - 1 / 12))


@pytest.mark.parametrize("column", ["amount", "technical_amount"])
def test_the_sources_of_profit_add_up_to_the_accounts(tmp_path, column):
    book = [*BOOK, endowment("M", "2006-09-01")]
    open_with(tmp_path, endowments(), book)
    exits = [
        {"policy_id": "A", "cause": "death", "date": "2026-07-31", "amount": None},
        {"policy_id": "B", "cause": "lapse", "date": "2026-08-31", "amount": 500},
    ]
    actuals = [{"investment_return": 0.02, "expenses": 900}]
    version = close_with(tmp_path, endowments(NEW_CURVE), BOOK[2:], exits, actuals)

    steps, force = by_source(version, column=column), math.log(1.02) / H
    assets = steps["opening"] * 1.02 - 900
    for months, benefit in ((1, BENEFIT), (2, 500), (3, 0), (2, BENEFIT)):
        paid_in = quad(lambda t: math.exp(force * (H - t)), 0, months / 12)[0]
        assets += PREMIUM * paid_in - 0.05 * PREMIUM * (paid_in - months / 12)
        assets -= benefit * math.exp(force * (H - months / 12))
    assert sum(by_source(version, "profit", column).values()) == near(assets - steps["closing"])
    assert steps["maturities"] == near(-BENEFIT)
    assert steps["unexplained"] == near(0)


def test_a_policy_year_gives_the_textbook_analysis_of_surplus(tmp_path):
    text = """
[bases.technical]
interest.effective = 0.05
rates.mortality.probabilities = [0.004]
expenses.per_premium = 0.05
[products.endowment]
template = "endowment"
"""
    book = [endowment("A", "2020-10-01", count=100)]
    open_with(tmp_path, text, book, "2025-09-30")
    exits, actuals = (
        [{"policy_id": "A", "cause": "death"}],
        [{"investment_return": 0.065, "expenses": 24_000}],
    )
    version = close_with(tmp_path, text, changed(book, A={"count": 99}), exits, actuals)

    reserve = {20: BENEFIT}
    for year in range(19, 4, -1):
        reserve[year] = (0.004 * BENEFIT + 0.996 * reserve[year + 1]) / 1.05 - 0.95 * PREMIUM
    profit = by_source(version, "profit")
    assert profit == near(
        dict.fromkeys(profit, 0)
        | {
            "interest": 100 * (reserve[5] + 0.95 * PREMIUM) * (0.065 - 0.05),
            "expenses": 100 * 0.05 * PREMIUM - 24_000,
            "deaths": (100 * 0.004 - 1) * (BENEFIT - reserve[6]),
        }
    )


def test_a_disablement_is_held_against_the_expected_changes_of_state(tmp_path):
    text = """
[bases.technical]
interest.force_of_interest = 0.03
[bases.technical.rates]
mortality.intensity = 0.01
disabled_mortality.intensity = 0.05
disability.intensity = 0.02
recovery.intensity = 0.3
[products.cover]
template = "disability_annuity"
premium_frequency = "continuous"
benefit_frequency = "continuous"
transition_sums = [{ target = "disabled", amount = 0.5, paid = "at_once" }]
"""
    policy = {"product": "cover", "benefit": 10_000, "premium": 700, "state": "active"}
    book = [endowment(name, "2016-10-01", **policy) for name in "AB"]
    open_with(tmp_path, text, book)
    version = close_with(tmp_path, text, changed(book, A={"state": "disabled"}))

    rates = np.array([[-0.03, 0.02], [0.3, -0.35]])
    net = rates - 0.03 * np.eye(2)
    active, disabled = np.linalg.solve(net, expm(10 * net) - np.eye(2)) @ [100 - 700, 10_000]
    chances, years = expm(H * rates)[0], np.linalg.solve(rates, expm(H * rates) - np.eye(2))[0]
    steps = by_source(version)
    assert steps["state_changes"] == near((1 - 2 * chances[1]) * (disabled - active))
    assert steps["deaths"] == near(2 * (1 - chances.sum()) * active)
    assert steps["unexplained"] == near(0)
    sums = 5_000 * (2 * 0.02 * years[0] - 1)
    assert by_source(version, "profit")["state_changes"] == near(sums - steps["state_changes"])


def test_surrender_conversion_and_bonus_on_the_technical_terms(tmp_path):
    text = endowments().replace(
        "lapse.intensity", "free_policy.intensity = 0.1, surrender.intensity"
    )
    text += "surrender = true\nsurrender_share = [0.9]\nfree_policy = true\nwith_profit = true\n"
    book = changed(BOOK, A={"free_policy_factor": None, "bonus_units": 0.1})
    open_with(tmp_path, text, book)
    quiet = close_with(tmp_path, text, book)

    def benefits(years):
        return BENEFIT * (0.012 + 0.015 * math.exp(-0.027 * years)) / 0.027

    factor = technical(15) / benefits(15)
    later = changed(book, A={"bonus_units": 0.15}, B=None, C={"free_policy_factor": factor})
    version = close_with(tmp_path, text, later, [{"policy_id": "B", "cause": "surrender"}])
    steps, profit = (by_source(version, t, "technical_amount") for t in ("movement", "profit"))
    assert steps["bonus"] == near(0.05 * benefits(10))
    assert steps["state_changes"] == near(0)  # conversion keeps the reserve
    assert profit["lapses"] == pytest.approx(0.1 * technical(5), abs=1e-4 * technical(5))
    assert by_source(version)["state_changes"] > by_source(quiet)["state_changes"] + 100
    assert (steps["unexplained"], by_source(version)["unexplained"]) == near((0, 0))


def test_expenses_that_are_not_indexed_in_the_file_are_a_change_of_assumptions(tmp_path):
    def text(per_policy):
        costs = f"{{ per_policy = {per_policy!r}, inflation = 0.04, frequency = 'continuous' }}"
        return endowments().replace("expenses.per_premium = 0.05", f"expenses = {costs}")

    open_with(tmp_path, text(100.0), BOOK[:1])
    v = discount(OLD_CURVE, H)
    annuity = quad(lambda t: 1.04**t * v(t) * math.exp(-0.06 * t), 0, 10, points=[5 - H])[0]
    for per_policy in (100.0, 100 * 1.04**H):
        steps = by_source(close_with(tmp_path, text(per_policy), BOOK[:1]))
        assert steps["assumptions"] == near((per_policy - 100 * 1.04**H) * annuity)
        assert steps["unexplained"] == near(0)
