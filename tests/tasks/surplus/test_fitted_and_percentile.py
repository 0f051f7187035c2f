"""Interest fitted to the market curve, and the percentile reserve, from the valuation file."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.integrate import quad
from scipy.stats import binom, norm

from harness import DATE, cli, valuation, value

REVERSION, VOLATILITY, SURVIVAL = 0.15, 0.012, 0.98
CURVE = '{ terms = [1, 4, 10], spot_rates = [0.01, 0.025, 0.03], compounding = "continuous" }'
AR1 = '{ model = "ar1", start = 0.02, mean = 0.04, persistence = 0.8, volatility = 0.01 }'
BOOK = f"""
stages = ["reserves", "surplus"]
bases.technical = {{ interest.effective = 0.01, rates.mortality.probabilities = [0.02] }}
bases.market = {{ extends = "technical", interest = {CURVE} }}
products.pure = {{ template = "pure_endowment", premium_frequency = "single" }}
products.monthly = {{ template = "endowment", premium_frequency = 12, benefit_frequency = 12 }}
stresses.down.interest_shift = {{ terms = [1, 10], shifts = [-0.01, -0.004] }}
"""
SCENARIOS = f"scenarios = {{ reversion = {REVERSION}, volatility = {VOLATILITY} }}\n"
FITTED = f"{BOOK}{SCENARIOS}[surplus]\nfit_to_market = true\n"
PURE = {"product": "pure", "issue_age": 40, "duration_months": 24, "term_years": 12}
PURE |= {"benefit": 1, "count": 1000}
MONTHLY = {**PURE, "product": "monthly", "duration_months": 29, "count": 300}


def exposure(years):
    return -np.expm1(-REVERSION * years) / REVERSION


def variance(effect, years):
    """The variance that the shocks of so many years cause, each with an effect by its age."""
    return VOLATILITY**2 * quad(lambda age: effect(age) ** 2, 0, years)[0]


def test_a_certain_payment_has_the_hull_white_moments(tmp_path):
    """The book owes one zero-coupon bond, and holds its price in the bank account."""
    version = value(valuation(tmp_path, FITTED + "limiting = true\npaths = 20000", [PURE]))
    assert version.table("checks")["passed"].all()
    assert version.table("warnings").filter(pl.col("subject") == "scenarios").is_empty()
    price, moments = 1000 * SURVIVAL**10 * np.exp(-0.3), version.table("surplus_moments")
    for year, spot in ((1, 0.01), (4, 0.025)):
        of_account = variance(exposure, year)
        of_bond = variance(lambda age, y=year: exposure(10 - y) * np.exp(-REVERSION * age), year)
        # The logarithm of the account over the bond has the shocks' effect on all ten years.
        apart = variance(lambda age, y=year: exposure(10 - y + age), year)
        both = (of_account + of_bond - apart) / 2
        account = price * np.exp(spot * year + of_account)
        bond = price * np.exp(spot * year + both)
        square = account**2 * np.expm1(of_account) + bond**2 * np.expm1(of_bond)
        sd = np.sqrt(square - 2 * account * bond * np.expm1(both))
        row = moments.filter(cohort="ALL", year=year, quantity="accounting_surplus")
        assert row.select("mean", "sd").row(0) == pytest.approx((account - bond, sd), rel=1e-8)


@pytest.mark.parametrize("own", ["", f"interest = {AR1}"])
@pytest.mark.parametrize("stress", [None, "down"])
def test_the_opening_reserve_is_the_market_value(tmp_path, own, stress):
    file = valuation(tmp_path, f"{FITTED}paths = 2000\n{own}", [PURE, MONTHLY])
    version = value(file, stress=stress)
    reserve = version.table("surplus_opening").filter(cohort="ALL")["reserve"].item()
    assert reserve == pytest.approx(version.table("policy_values")["market_value"].sum(), rel=1e-7)
    assert version.table("checks")["passed"].all()
    assert not version.table("warnings")["message"].str.contains("does not reach").any()


def test_a_process_that_is_fitted_to_its_own_curve_is_unchanged(tmp_path):
    text = BOOK.replace(CURVE, AR1) + "[surplus]\npaths = 1000\nhorizon = 3\ngiven_force = [0.05]\n"
    plain, fitted = (
        value(valuation(tmp_path / flag, f"{text}fit_to_market = {flag}", [{**PURE, "count": 20}]))
        for flag in ("false", "true")
    )
    assert fitted.table("insolvency")["method"][0] == "recursion"
    for name in ("surplus_conditional", "insolvency", "surplus_needed"):
        assert_frame_equal(plain.table(name), fitted.table(name), rel_tol=1e-7, abs_tol=1e-7)


def test_the_percentile_of_a_lognormal_loss(tmp_path):
    text = FITTED + "limiting = true\npaths = 100000\nreserve_percentile = 0.9"
    version = value(valuation(tmp_path, text, [PURE]))
    margins = version.table("surplus_margins").filter(cohort="ALL")
    sd = np.sqrt([variance(exposure, 10 - year) for year in range(10)])
    expected = np.expm1(norm.ppf(0.9) * sd - sd**2 / 2) / np.sqrt(np.expm1(sd**2))
    found, errors = margins.select("sd_multiple", "standard_error").to_numpy()[:10].T
    assert (np.abs(found - expected) < 3.5 * errors).all()
    assert errors.max() < 0.01
    assert margins["sd_multiple"][10] == 0
    opening = version.table("surplus_opening").filter(cohort="ALL")
    percentile = 1000 * SURVIVAL**10 * np.exp(-0.3 + norm.ppf(0.9) * sd[0] - sd[0] ** 2 / 2)
    allowed = 3.5 * errors[0] * opening["loss_sd"].item()
    assert opening.select("assets", "reserve").row(0) == pytest.approx(
        (percentile,) * 2, abs=allowed
    )
    assert version.table("checks")["passed"].all()


def test_the_percentile_of_a_binomial_loss(tmp_path):
    """At year 5 the reserve is that of the policies left, which a sum over their number gives."""
    text = f"{BOOK}[surplus]\ninterest.effective = 0\nopening_assets = 0\npaths = 40000\n"
    version = value(valuation(tmp_path, text + "reserve_percentile = 0.95", [PURE]))
    opening = version.table("surplus_opening").filter(cohort="ALL")["reserve"].item()
    assert opening == pytest.approx(binom.ppf(0.95, 1000, SURVIVAL**10), abs=1.001)
    left = np.arange(800, 1001)
    reserve = binom.pmf(left, 1000, SURVIVAL**5) @ binom.ppf(0.95, left, SURVIVAL**5)
    moments = version.table("surplus_moments").filter(year=5, quantity="accounting_surplus")
    assert -moments["mean"][0] == pytest.approx(reserve, abs=0.5)


OTHER_CURVE = 'products.monthly = { market_basis = "technical", '


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FITTED.replace(SCENARIOS, ""), "give reversion and volatility in [scenarios]"),
        (FITTED.replace("products.monthly = { ", OTHER_CURVE), "fit_to_market needs one curve"),
        (BOOK, "or set surplus.fit_to_market = true"),
        (FITTED + "reserve_percentile = 90", "surplus.reserve_percentile"),
        (FITTED + "reserve_percentile = 0.9\nreserve_sd_multiple = 1", "not both"),
        (FITTED + 'reserve_percentile = 0.9\nmethod = "moments"', "needs a distribution"),
    ],
)
def test_bad_settings_are_refused(tmp_path, text, message):
    ran = cli("validate", valuation(tmp_path, text, [PURE, MONTHLY]), "--date", DATE)
    assert ran.code == 2
    assert message in " ".join(ran.err.split())
