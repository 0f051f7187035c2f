"""Options on products with yearly payments, against Thiele's equation solved year by year."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from harness import valuation, value

TERM, BENEFIT, SHARES = 12, 1000.0, (0.0, 0.5, 0.8, 0.95)
SURRENDER, CONVERT = 0.06, 0.09
PRODUCTS = {  # the premium; the sums on death and at the end; when an annuity starts
    "endowment": (85.0, 1, 1, math.inf),
    "term": (14.0, 1, 0, math.inf),
    "pure_endowment": (70.0, 0, 1, math.inf),
    "deferred_annuity": (480.0, 0, 0, 8),
}
FILE = """
steps_per_year = 12

[bases.technical]
interest = {{ force_of_interest = 0.01 }}
rates.mortality = {{ law = "makeham", a = 0.001, b = 0.00005, c = 1.1 }}
expenses = {{ per_premium = 0.05, per_policy = 2 }}

[bases.market]
interest = {{ force_of_interest = 0.03 }}
rates.mortality = {{ law = "makeham", a = 0.001, b = 0.00005, c = 1.1, scale = 0.7 }}
rates.surrender = {{ intensity = {surrender} {when} }}
rates.free_policy = {{ intensity = {convert} {when} }}
expenses = {{ per_premium = 0.02, per_policy = 3, per_claim = 5 }}

[products.own]
template = "{template}"
with_profit = true
surrender = true
free_policy = true
surrender_share = {shares}
floor = {floor}
"""


def backward(template, now, at_year_ends, floor):
    """The values at ``now`` of a life in force, each worked out on its own.

    Technical: benefits, net premiums, fixed costs. Market: premiums, the benefits of a paying
    policy, those of a free one per unit of factor, and the fixed costs in its surrender value.
    """
    premium, on_death, at_end, retires = PRODUCTS[template]

    def options(y, year, surrender, convert):
        """What surrender and conversion at these rates add to the market values."""
        benefits, premiums, costs, _, _, free, free_costs = y
        share, reserve = SHARES[min(year, 3)], benefits - premiums + costs
        factor = 1 - premiums / benefits if benefits else 0
        if floor:
            reserve, factor = max(reserve, 0), max(factor, 0)
        out = np.zeros(7)
        out[3:] = surrender * (share * np.array([0, reserve, benefits, costs]) - y[3:])
        out[3:5] += convert * (np.array([0, factor * free + free_costs]) - y[3:5])
        return out

    def thiele(t, y, year):
        death = (0.001 + 0.00005 * 1.1 ** (50 + t)) * np.array([1, 1, 1, 0.7, 0.7, 0.7, 0.7])
        force = np.array([0.01, 0.01, 0.01, 0.03, 0.03, 0.03, 0.03])
        claim = on_death * BENEFIT * np.exp(-force * (year + 1 - t)) * [1, 0, 0, 0, 1, 1, 0]
        is_open = year < retires and not at_year_ends
        return (force + death) * y - death * claim - is_open * options(y, year, SURRENDER, CONVERT)

    to_benefits = BENEFIT * np.array([1, 0, 0, 0, 1, 1, 0])
    y = at_end * to_benefits
    for year in range(TERM - 1, int(now) - 1, -1):
        span = (year + 1, max(year, now))
        y = solve_ivp(thiele, span, y, "DOP853", args=(year,), rtol=1e-11, atol=1e-11).y[:, -1]
        if year >= now:
            y = y + np.array([0, 0.95 * premium, 0, premium, 0, 0, 0]) * (year < retires)
            y[2] += 2
        if year > now:
            y = y + to_benefits * (year >= retires)
            if at_year_ends and year < retires:
                surrender, convert = -np.expm1(-SURRENDER), -np.expm1(-CONVERT)
                y = y + options(y, year - 1, surrender, (1 - surrender) * convert)
    return y


@pytest.mark.parametrize("floor", [False, True])
@pytest.mark.parametrize("at_year_ends", [False, True])
@pytest.mark.parametrize("template", PRODUCTS)
def test_benefits_and_premiums_apart(tmp_path, template, at_year_ends, floor):
    text = FILE.format(
        template=template,
        surrender=SURRENDER,
        convert=CONVERT,
        when=", frequency = 1" * at_year_ends,
        shares=list(SHARES),
        floor=str(floor).lower(),
    )
    cases = [(0, None, 0), (27, None, 0.2), (60, 0.3, 0.1), (113, None, 0)]
    premium, *_, retires = PRODUCTS[template]
    policy = {"product": "own", "issue_age": 50, "term_years": TERM, "benefit": BENEFIT, "count": 2}
    policy |= {"premium": premium, "premium_years": min(retires, TERM)}
    names = ("duration_months", "free_policy_factor", "bonus_units")
    policies = [policy | dict(zip(names, case, strict=True)) for case in cases]
    values = value(valuation(tmp_path, text, policies), stages="reserves").table("policy_values")
    for (months, factor, units), found in zip(cases, values.to_dicts(), strict=True):
        y = 2 * backward(template, months / 12, at_year_ends, floor)
        benefits, premiums, costs, income, paying, free, free_costs = y
        reserve = ((factor or 1) + units) * benefits + costs - (0 if factor else premiums)
        outgo = (factor * free + free_costs if factor else paying) + units * free
        assert found["technical_reserve"] == pytest.approx(reserve, rel=1e-8)
        assert found["pv_premiums"] == pytest.approx(0 if factor else income, rel=1e-8)
        # A floor's kink falls inside a step.
        assert found["pv_benefits"] == pytest.approx(outgo, rel=1e-5 if floor else 1e-7)
