"""A small book with exact dates, monthly payments and options, for the tests of reinsurance."""

import polars as pl

BASES = """
[bases.technical]
interest.effective = 0.02
rates.mortality = { law = "makeham", a = 0.0005, b = 7.6e-5, c = 1.09 }
rates.disabled_mortality = { law = "makeham", a = 0.01, b = 7.6e-5, c = 1.09 }
rates.disability = { law = "makeham", a = 0.0004, b = 3.5e-6, c = 1.12 }
rates.recovery.intensity = 0.1

[bases.market]
extends = "technical"
interest = { terms = [1, 5, 20], spot_rates = [0.02, 0.028, 0.033], compounding = "effective" }
rates.mortality = { law = "makeham", a = 0.0004, b = 6e-5, c = 1.09 }
rates.lapse.probabilities = [0.08, 0.04]
rates.surrender.intensity = 0.03
rates.free_policy.intensity = 0.02
expenses = { per_policy = 30, per_claim = 80 }
"""

PRODUCTS = {
    "term": 'template = "term"\npremium_frequency = { column = "mode" }\n'
    'benefit_frequency = "continuous"\ngrowth = { column = "rise" }',
    "savings": 'template = "endowment"\npremium_frequency = 12\nwith_profit = true\n'
    "surrender = true\nsurrender_share = [0.5, 0.7, 0.9]\nfree_policy = true",
    "pension": 'template = "pension"\npremium_frequency = 12\nbenefit_frequency = 12\n'
    "guarantee_years = 5\nend_age = 90",
}

POLICIES = pl.DataFrame(
    [
        ("T1", "term", "1980-03-17", "2019-07-23", 25, 400_000, 1500, 2, None, 12, 0.02),
        ("S1", "savings", "1975-11-02", "2012-01-31", 25, 250_000, 8500, 1, None, 12, 0),
        ("P1", "pension", "1970-05-29", "2005-10-01", None, 150_000, 30_000, 1, "disabled", 12, 0),
        ("T2", "term", "1990-12-30", "2026-02-11", 10, 80_000, 200, 1, None, 1, 0),
        ("S2", "savings", "1988-08-08", "2025-09-14", 20, 900_000, 39_000, 3, None, 12, 0),
        ("P2", "pension", "1982-01-15", "2020-04-06", None, 120_000, 28_000, 1, "active", 12, 0),
        ("T3", "term", "1966-06-21", "2010-11-05", 20, 2_000_000, 16_000, 1, None, 4, 0.01),
    ],
    [
        *("policy_id", "product", "birth_date", "issue_date", "term_years", "benefit", "premium"),
        *("count", "state", "mode", "rise"),
    ],
    orient="row",
    strict=False,
).with_columns(bonus_units=pl.when(policy_id="S1").then(0.1))  # fmt: skip


def products(keys="", names=tuple(PRODUCTS)):
    """The sections of some of the products, each with further ``keys``."""
    return "".join(f"\n[products.{name}]\n{PRODUCTS[name]}\n{keys}\n" for name in names)
