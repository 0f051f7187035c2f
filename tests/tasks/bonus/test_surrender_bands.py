"""How far dynamic surrender is off for a cohort of pensions of all ages, and what bands mend."""

import polars as pl

from harness import valuation, value
from support.funds import values_of

TEXT = """
stages = ["bonus"]
rates.deaths = { law = "makeham", a = 0.0005, b = 0.00007, c = 1.09 }
bases.technical = { interest.effective = 0.01, rates.mortality = "deaths" }
bases.market.interest.effective = 0.03
bases.market.rates = { mortality = "deaths", surrender.intensity = RATE }
scenarios = { volatility = 0.0, count = 2, shown = 1, by_state = true }
[products.p]
template = "deferred_annuity"
retirement_age = 65
surrender = true
with_profit = true
[funds.main]
assets = 1e7
dividends = { rule = "fixed", effective = 0.02 }
"""
POLICIES = {
    "product": "p",
    "issue_age": 30,
    "duration_months": [*range(7, 600, 25)],
    "benefit": 1e4,
}


def test_bands_close_in_on_a_higher_rate_on_the_basis(tmp_path):
    """A lasting gap gives a constant further intensity, which the solver can take exactly."""

    def run(name, rate, keys=""):
        return value(valuation(tmp_path / name, TEXT.replace("RATE", rate) + keys, POLICIES))

    rule = "dynamic_surrender = { sensitivity = 100, cap = 0.03 %s}"
    versions = [run("plain", "0.03"), run("exact", "0.06"), run("whole", "0.03", rule % "")]
    versions += [run(years, "0.03", rule % f", band_years = {years} ") for years in ("10", "5")]
    plain, exact, *found = (values_of(own)["best_estimate"] for own in versions)
    whole, by_ten, by_five = (abs((own - exact) / (exact - plain)) for own in found)
    print("BANDS", [own / plain - 1 for own in (exact, *found)], whole, by_ten, by_five)
    assert by_five < by_ten / 2 < whole / 4
    assert by_five < 0.05
    today = versions[-1].table("bonus_state_paths").filter(time=0).select(pl.sum("policies"))
    assert today.item() == len(POLICIES["duration_months"])
