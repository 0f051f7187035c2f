"""A small with-profit fund of endowments, as files for Ultimo and as the plain program's inputs."""

import polars as pl

from harness import valuation
from support import plain_fund as plain
from support.key_trials import _toml

# Months in force, term, benefit, yearly premium and technical force of interest.
ROWS = (
    (68, 10, 4e5, 3.7e4, 0.01),
    (125, 18, 9e5, 4.4e4, 0.01),
    (98, 15, 6e5, 3.3e4, 0.02),
    (215, 20, 3e5, 1.2e4, 0.02),
)
POLICIES = [plain.Policy(b, premium, n - months / 12, r) for months, n, b, premium, r in ROWS]
HOLDINGS = [
    {"kind": "bond", "nominal": 4e5, "coupon": 0.04, "term_years": 3.375, "spread": 0.01},
    {"kind": "bond", "nominal": 5e5, "coupon": 0.03, "term_years": 12.625, "spread": 0.002},
    {"kind": "equity", "market_value": 2.5e5},
    {"kind": "property", "market_value": 1e5},
    {"kind": "cash", "market_value": 8e4},
]
PLAIN = {
    "assets": 1.32e6,
    "dividends": {"rule": "fixed", "effective": 0.028},
    "investment": {"equity": 0.2, "property": 0.1, "bonds": 0.6, "bond_term": 6},
}
FEATURES = {
    "holdings": {"assets": None, "holdings": {"file": "holdings.csv"}},
    "rates by year": {
        "dividends": {"rule": "fixed", "effective": {"2025": 0.035, "2027": 0.015, "2029": 0.03}}
    },
    "smoothing": {
        "dividends": {
            "rule": "smoothed",
            "announced": {"2026": 0.025, "2027": 0.03},
            "target_buffer": 0.08,
            "speed": 0.3,
            "floor": {"2026": 0.015, "2030": 0.005},
            "cap": 0.05,
            "largest_change": 0.012,
            "term": 5,
        }
    },
    "de-risking": {"de_risking": {"full_at": 0.15, "none_at": 0.02}},
    "terminal bonus": {"terminal_bonus": {"share": 0.6, "above": 0.02, "cap": 0.15}},
    "owners' share of bonus": {"owners": {"share": 0.1, "of": "bonus"}},
    "owners": {"owners": {"share": 0.1, "least_buffer": 0.04}},
    "behaviour": {"dynamic_surrender": {"sensitivity": 8, "above": 0.002, "cap": 0.15, "term": 7}},
}
EVERYTHING = PLAIN | {key: own for keys in FEATURES.values() for key, own in keys.items()}

TEXT = f"""
bases.technical.interest.force_of_interest = {{ column = "guarantee" }}
bases.technical.rates.mortality.intensity = {plain.TECHNICAL_DEATHS}
bases.market.interest.force_of_interest = {plain.FORWARD}
bases.market.rates.mortality.intensity = {plain.DEATHS}
bases.market.rates.surrender.intensity = {plain.SURRENDERS}
[products.endowment]
template = "endowment"
benefit_frequency = "continuous"
with_profit = true
surrender = true
surrender_share = [{plain.SURRENDER_SHARE}]
"""
SCENARIOS = {
    "count": 12,
    "reversion": plain.REVERSION,
    "volatility": plain.VOLATILITY,
    "equity": {"volatility": 0.18, "correlation": 0.2},
    "property": {"volatility": 0.1, "equity_correlation": 0.4},
}


def fund_file(folder, fund, *, stages=("bonus",), holdings=HOLDINGS, months=0, **sections):
    """Write the fund's files; ``months`` moves the policies on. Keys that are None are left out."""
    fund = {key: own for key, own in fund.items() if own is not None}
    sections |= {"scenarios": SCENARIOS | sections.get("scenarios", {}), "funds": {"main": fund}}
    keys = "".join(f"{k} = {_toml(own)}\n" for k, own in {"stages": [*stages], **sections}.items())
    names = ("duration_months", "term_years", "benefit", "premium", "guarantee")
    rows = [dict(zip(names, (row[0] + months, *row[1:]), strict=True)) for row in ROWS]
    rows = [row | {"product": "endowment", "issue_age": 40} for row in rows]
    file = valuation(folder, keys + TEXT, rows)
    pl.DataFrame(holdings).write_csv(folder / "holdings.csv")
    return file


def values_of(version, column="value"):
    """The fund's balance sheet, by measure."""
    return dict(version.table("fund_values").select("measure", column).rows())
