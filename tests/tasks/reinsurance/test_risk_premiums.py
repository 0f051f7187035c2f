"""Risk premiums, commission and the allowance for default, against sums over a table's years."""

import numpy as np
import pytest

from harness import valuation, value

AGES = np.arange(30, 71)
Q = 0.001 * 1.09 ** (AGES - 30)
V, SUM, PREMIUM, TERM, DONE, ISSUE_AGE = 1 / 1.03, 500_000, 19_000, 20, 6, 45
CEDED = 0.8
BOOK = """
periods_per_year = 2
rates.table = { file = "q.csv", kind = "probability" }
bases.technical = { interest.effective = 0.03, rates.mortality = "table" }
bases.reinsurer = { extends = "technical", rates.mortality = { rate = "table", scale = 0.7 } }
products.endowment = { template = "endowment", treaties = ["surplus"] }

[treaties.surplus]
retention = 100000
terms = "risk_premium"
premium_basis = "reinsurer"
"""
POLICY = {"product": "endowment", "issue_age": ISSUE_AGE, "duration_months": 12 * DONE}
POLICY |= {"term_years": TERM, "benefit": SUM, "premium": PREMIUM}

q = Q[ISSUE_AGE - 30 + DONE :][: TERM - DONE]
alive, v = np.append(1, np.cumprod(1 - q))[:-1], V ** np.arange(len(q))


def valued(folder, keys="", loading=0.1, **columns):
    file = valuation(folder, f"{BOOK}premium_loading = {loading}\n{keys}", [POLICY | columns])
    rows = "".join(f"{age},{rate!r}\n" for age, rate in zip(AGES, Q.tolist(), strict=True))
    (folder / "q.csv").write_text(f"age,rate\n{rows}")
    return value(file)


def year_end_reserves(premium):
    reserves = [SUM]
    for rate in q[:0:-1]:
        reserves.append(V * (rate * SUM + (1 - rate) * reserves[-1]) - premium)
    return np.array(reserves[::-1])


@pytest.mark.parametrize("premium", [None, PREMIUM, 45_000, 0])
def test_yearly_premiums_and_recoveries(tmp_path, premium):
    """Without a premium the whole sum is at risk. The high one makes early reserves negative."""
    keys, at_risk = "commission = [1, 1, 1, 1, 1, 1, 0.5, 0.1]\n", np.full(len(q), CEDED * SUM)
    if premium is not None:
        keys += "less_reserve = true"
        at_risk = CEDED * np.clip(SUM - year_end_reserves(premium), 0, SUM)
        assert (at_risk[0] == CEDED * SUM) == (premium == 45_000)
    version = valued(tmp_path, keys, premium=PREMIUM if premium is None else premium)
    [row] = version.table("ceded_values").to_dicts()
    premiums = v * alive * at_risk * 0.7 * q * 1.1
    expected = {
        "pv_premiums": premiums.sum(),
        "pv_benefits": (v * V * alive * q * at_risk).sum(),
        "pv_commission": 0.5 * premiums[0] + 0.1 * premiums[1:].sum(),
    }
    expected["market_value"] = sum(expected.values()) - 2 * expected["pv_premiums"]
    expected["technical_reserve"] = expected["market_value"]
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-10)


def test_monthly_premiums_within_a_policy_year_and_after_the_own_have_ended(tmp_path):
    """The table's force is level within each year, and five months of the first year are gone."""
    columns = {"duration_months": 12 * DONE + 5, "premium_years": 3}
    [row] = valued(tmp_path, "premium_frequency = 12", **columns).table("ceded_values").to_dicts()
    months = np.arange(5, 12 * len(q))
    years = months // 12
    living = alive[years] * (1 - q[years]) ** (months % 12 / 12) / (1 - q[0]) ** (5 / 12)
    instalments = CEDED * SUM * 0.7 * q[years] * 1.1 / 12
    expected = (living * V ** ((months - 5) / 12) * instalments).sum()
    assert row["pv_premiums"] == pytest.approx(expected, rel=1e-10)


def test_the_allowance_is_the_expected_loss_on_what_is_then_recoverable(tmp_path):
    """The first years' commission makes the treaty an asset at first, and a liability later."""
    keys = "default_probability = 0.02\ndefault_recovery = 0.4\nshare = 0.5\n"
    keys += f"commission = {[0] * DONE + [3, 3, 3, 0]}\n"
    version = valued(tmp_path, keys, loading=0.6)
    premiums = v * alive * 0.5 * CEDED * SUM * 0.7 * q * 1.6
    net = v * V * alive * q * 0.5 * CEDED * SUM - premiums
    net[:3] += 3 * premiums[:3]
    ahead = np.cumsum(net[::-1])[::-1]
    assert ahead[0] > 0 > ahead[4]

    def allowance(year):
        exposed = np.maximum(ahead[year:], 0)
        return (0.98 ** np.arange(len(exposed)) * 0.02 * 0.6 * exposed).sum() / V**year

    [row] = version.table("ceded_values").to_dicts()
    assert row["default_allowance"] == pytest.approx(allowance(0), rel=1e-10)
    assert row["market_value"] == pytest.approx(ahead[0] - allowance(0), rel=1e-10)
    assert row["technical_reserve"] == pytest.approx(ahead[0], rel=1e-10)
    later = version.table("net_cash_flows").filter(time=1)
    assert later["part"].to_list() == ["gross", "ceded", "net"]
    assert later["default_allowance"].to_list() == pytest.approx([0, allowance(1), allowance(1)])
    gross, ceded, kept = later["market_value"]
    assert (ceded, kept) == pytest.approx((ahead[1] / V - allowance(1), gross - ceded))
