"""A book such as insurers have, of any size: python benchmarks/realistic_book.py FOLDER COUNT

The policies have exact dates of birth and issue, monthly premiums and annuities, and death benefits
paid at once. Mortality is a table by sex with improvements, and the market basis has a 150-point
curve and inflating expenses. Of the policies 40% are term, 20% endowments with surrender, 25%
annuities, and 15% pensions with disability, surrender and free policies. All are synthetic.

The folder gets these valuation files, for a valuation at 2026-09-30:

    mix.toml                    reserves and means of COUNT policies
    term.toml, endowment.toml,  the same for COUNT policies of one product
    annuity.toml, pension.toml
    stages.toml                 the mix with every stage; endowments and pensions are with-profit
"""

import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import polars as pl
from measure import DATE

MIX = {"term": 0.40, "endowment": 0.20, "annuity": 0.25, "pension": 0.15}
RETIREMENT_AGE = 67
TECHNICAL_INTEREST = 0.02
AGES, TERMS = np.arange(121), np.arange(1, 151)
# One-year probabilities of death in 2020 and their yearly reductions, [sex, age], men first.
MORTALITY = 1 - np.exp(-np.array([[0.0004], [0.0002]]) - np.array([[9e-6], [6e-6]]) * 1.112**AGES)
IMPROVEMENT = np.array([[0.018], [0.015]]) * np.clip((110 - AGES) / 45, 0, 1)
SPOT_RATES = 0.033 - 0.012 * np.exp(-TERMS / 25) + 0.004 * TERMS * np.exp(-TERMS / 8) / 3

VALUATION = """\
name = "{name}"
stages = {stages}
portfolio.file = "{portfolio}.parquet"

[rates]
table = {{ file = "mortality.csv", kind = "probability", after_last_age = "close" }}
best = {{ rate = "table", improvement = {{ file = "improvement.csv", base_year = 2020 }} }}
disability = {{ law = "g82", a = 0.0006, b = 4.716, c = 0.06, until_age = 67 }}
recovery = {{ law = "exponential", b = 2.0, c = -0.07, until_age = 67 }}

[bases.technical]
interest.effective = 0.02
expenses = {{ initial_per_benefit = 0.001, per_premium = 0.07, per_policy = 40 }}
rates.mortality = {{ rate = "table", scale = 1.1 }}

[bases.technical_annuities]
interest.effective = 0.02
expenses = {{ per_premium = 0.05, per_policy = 40 }}
rates.mortality = {{ rate = "best", scale = 0.9 }}
rates.disabled_mortality = {{ rate = "best", scale = 1.3 }}
rates.disability = "disability"
rates.recovery = "recovery"

[bases.market]
interest = {{ file = "curve.csv", compounding = "effective" }}
rates.mortality = "best"
rates.disabled_mortality = {{ rate = "best", scale = 1.5 }}
rates.disability = {{ rate = "disability", scale = 0.9 }}
rates.recovery = "recovery"
rates.surrender.probabilities = [0.06, 0.05, 0.04, 0.03]
rates.free_policy.intensity = 0.02

[bases.market.expenses]
initial = 150
per_premium = 0.02
per_policy = 40
per_claim = 100
commission = [0.3, 0.01]
inflation = 0.02

[bases.market_term]
extends = "market"
rates.lapse.probabilities = [0.1, 0.08, 0.06, 0.05, 0.04]

[products.term]
template = "term"
premium_frequency = 12
benefit_frequency = "continuous"
market_basis = "market_term"
{term}
[products.endowment]
template = "endowment"
premium_frequency = 12
benefit_frequency = "continuous"
surrender = true
surrender_share = [0.95]
{savings}
[products.annuity]
template = "immediate_annuity"
benefit_frequency = 12
technical_basis = "technical_annuities"

[products.pension]
template = "pension"
retirement_age = 67
premium_frequency = 12
benefit_frequency = 12
surrender = true
free_policy = true
technical_basis = "technical_annuities"
{savings}"""

STAGES = ["analysis", "bonus", "savings", "surplus", "stresses"]
FURTHER_SECTIONS = """
[bases.experience]
extends = "market"
interest.effective = 0.03

[bases.experience_term]
extends = "market_term"
interest.effective = 0.03

[analysis]
experience_basis = "experience"

[funds.main]
funding_ratio = 1.08
dividends = { rule = "kappa", kappa = 0.2 }
investment = { equity = 0.1, bonds = 0.8, bond_term = 10 }

[scenarios]
count = 1000
seed = 2026
reversion = 0.1
volatility = 0.008
equity = { volatility = 0.16, correlation = 0.1 }

[savings]
dividends.of_excess_interest = 0.8
pooled_risk = true

[surplus]
interest = { model = "ar1", start = 0.022, mean = 0.03, persistence = 0.8, volatility = 0.004 }
paths = 10000

[stresses.mortality]
scale.mortality = 1.15

[stresses.longevity]
scale = { mortality = 0.8, disabled_mortality = 0.8 }

[stresses.rates_down]
interest_shift = { terms = [1, 20], shifts = [-0.01, -0.005] }
"""


def write_tables(folder: Path) -> None:
    """Write the mortality table, its improvements and the yield curve."""
    for name, (male, female) in (("mortality", MORTALITY), ("improvement", IMPROVEMENT)):
        table = pl.DataFrame({"age": AGES, "male": male, "female": female})
        table.write_csv(folder / f"{name}.csv")
    pl.DataFrame({"term": TERMS, "rate": SPOT_RATES}).write_csv(folder / "curve.csv")


def net_premiums(product, is_female, age, term):
    """Yearly premiums for a benefit of 1, roughly by equivalence on the technical bases.

    They come from commutation functions, so that the book does not depend on the code it measures.
    """

    def between(column, start, stop):
        ahead = np.cumsum(column[:, ::-1], axis=1)[:, ::-1]
        male, female = (np.interp(start, AGES, own) - np.interp(stop, AGES, own) for own in ahead)
        return np.where(is_female, female, male)

    def discounted_lives(mortality):
        force = np.log1p(TECHNICAL_INTEREST) - np.log1p(-mortality.clip(max=0.99))
        return np.exp(force / 2 - np.cumsum(force, axis=1))

    lives, end = discounted_lives(1.1 * MORTALITY), age + term
    annuity = between(lives, age, end)
    cover = between(lives * 1.1 * MORTALITY, age, end) / annuity
    saving = between(lives, end - 0.5, end + 0.5) / annuity
    lives = discounted_lives(0.9 * MORTALITY * (1 - IMPROVEMENT) ** 40)
    disabled = (0.003 + 10 ** (0.06 * AGES - 4.6)).clip(max=0.5) * (AGES < RETIREMENT_AGE)
    benefits = between(lives * disabled, age, 120) + between(lives, RETIREMENT_AGE, 120)
    pension = benefits / between(lives * (1 - disabled), age.clip(max=60), RETIREMENT_AGE)
    return np.choose(product, [cover, cover + saving, 0.0, pension])


def draw_policies(count: int, shares: Mapping[str, float] = MIX) -> pl.DataFrame:
    """Draw policies in force at the valuation date, with each product in the given share."""
    draw = np.random.default_rng(15)
    bounds = np.cumsum([shares.get(name, 0.0) for name in MIX])
    product = np.searchsorted(bounds, (draw.permutation(count) + 0.5) / count)
    is_annuity, is_pension, is_female = product == 2, product == 3, draw.random(count) < 0.5
    youngest, oldest = np.array([[25, 25, 60, 22], [55, 50, 75, 50]])[:, product]
    age = draw.uniform(youngest, oldest)
    term = draw.integers(10, 31, count)
    longest = np.choose(product, [term, term, 20, np.minimum(RETIREMENT_AGE - age, 25)])
    days = 1 + draw.random(count) * (365.25 * longest - 5)
    issued = np.datetime64(DATE) - days.astype("timedelta64[D]")
    usual = np.array([200_000, 60_000, 9_000, 18_000])[product]
    benefit = np.round(usual * draw.lognormal(0, 0.6, count), -2) + 100
    loading = draw.uniform(1.08, 1.16, count)
    premium = loading * (benefit * net_premiums(product, is_female, age, term) + 40)
    is_disabled = is_pension & (draw.random(count) < 0.04)
    return pl.DataFrame(
        {
            "policy_id": np.arange(1, count + 1),
            "product": pl.Series(list(MIX)).gather(product),
            "sex": pl.Series(["M", "F"]).gather(is_female.astype(int)),
            "birth_date": issued - (age * 365.25).astype("timedelta64[D]"),
            "issue_date": issued,
            "term_years": np.where(is_annuity | is_pension, np.nan, term),
            "benefit": benefit,
            "premium": np.where(is_annuity, 0.0, np.round(premium, 2)),
            "state": pl.Series(["active", "disabled"]).gather(is_disabled.astype(int)),
        }
    ).fill_nan(None)


def write_book(folder: Path, name: str, count: int) -> Path:
    """Write one valuation file with its inputs: ``mix``, ``stages`` or a product's name."""
    folder.mkdir(parents=True, exist_ok=True)
    write_tables(folder)
    draw_policies(count, {name: 1.0} if name in MIX else MIX).write_parquet(
        folder / f"{name}.parquet"
    )
    has_stages = name == "stages"
    text = VALUATION.format(
        name=name,
        portfolio=name,
        stages=["reserves", "means", *STAGES * has_stages],
        term='experience_basis = "experience_term"\n' * has_stages,
        savings="with_profit = true\n" * has_stages,
    )
    file = folder / f"{name}.toml"
    file.write_text(text + FURTHER_SECTIONS * has_stages)
    return file


if __name__ == "__main__":
    for book in ("mix", *MIX, "stages"):
        write_book(Path(sys.argv[1]), book, int(sys.argv[2]))
