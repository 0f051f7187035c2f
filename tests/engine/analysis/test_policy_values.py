"""Policy values in full, against sums over the years of a life."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ultimo.engine import (
    G82M,
    AtDates,
    Basis,
    Bonus,
    Contract,
    Expenses,
    FlatInterest,
    Makeham,
    ModelError,
    OnTransition,
    Table,
    Terms,
    templates,
)
from ultimo.engine.analysis import Analysis, Valuation

Q = 0.004 * 1.12 ** np.arange(20)
RATES = {"mortality": Table(Q, first_age=50, after_last_age="last")}
COSTS = Expenses(initial=30, initial_per_benefit=0.01, per_premium=0.05, per_claim=10)
PRICING = Basis(FlatInterest.effective(0.03), RATES, COSTS)
WEAKER = Basis(FlatInterest.effective(0.05), RATES, COSTS)
ENDOWMENT = Contract(templates.endowment(), issue_age=50, term=20, benefit=1000, steps_per_year=2)


def lifetimes(t):
    """The years until the endowment is paid, from t, and their probabilities."""
    alive = np.r_[1.0, np.cumprod(1 - Q[t:])]
    return np.arange(1, 21 - t), np.r_[alive[:-2] * Q[t:-1], alive[-2]]


def assurance(t, i):
    years, p = lifetimes(t)
    return p @ (1 + i) ** -years


def annuity(t, i):
    return (1 - assurance(t, i)) * (1 + i) / i


def net_premium(t, i):
    return 1000 * assurance(t, i) / annuity(t, i)


GROSS = (1010 * assurance(0, 0.03) + 40) / (0.95 * annuity(0, 0.03))


def valued(premium="gross", **options):
    return Analysis(ENDOWMENT, PRICING, valuation=Valuation(WEAKER, premium, **options))


@pytest.mark.parametrize(
    ("method", "options", "premium"),
    [
        ("net", {}, net_premium(0, 0.05)),
        ("net_on_premium_basis", {}, net_premium(0, 0.03)),
        ("zillmer", {"zillmer": 0.035}, net_premium(0, 0.05) + 35 / annuity(0, 0.05)),
        ("zillmer", {}, net_premium(0, 0.05) + 40 / annuity(0, 0.05)),
        ("preliminary_term", {}, net_premium(1, 0.05)),
    ],
)
def test_net_premium_methods(method, options, premium):
    analysis = valued(method, **options)
    assert analysis.valuation_premium(7) == pytest.approx(premium, rel=1e-12)
    value = 1000 * assurance(7, 0.05) - premium * annuity(7, 0.05)
    assert analysis.value(7) == pytest.approx(value, rel=1e-12)
    assert analysis.value(7, side="after") == pytest.approx(value + premium, rel=1e-12)


def test_full_preliminary_term_holds_nothing_until_the_first_anniversary():
    analysis = valued("preliminary_term")
    assert analysis.valuation_premium(0) == pytest.approx(1000 * Q[0] / 1.05)
    assert [analysis.value(0), analysis.value(1)] == pytest.approx([0, 0], abs=1e-10)
    single = replace(ENDOWMENT, product=templates.endowment(Terms(premium_frequency="single")))
    once = Analysis(single, WEAKER, valuation=Valuation(WEAKER, "preliminary_term"))
    assert once.value(1) == pytest.approx(1000 * assurance(1, 0.05))


def test_a_fraction_of_the_gross_premium():
    value = 1010 * assurance(7, 0.05) - (0.9 - 0.05) * GROSS * annuity(7, 0.05)
    assert valued(fraction=0.9).value(7) == pytest.approx(value, rel=1e-12)


def test_the_floor_is_apart_from_the_value():
    analysis = valued("zillmer", zillmer=0.035)
    assert analysis.value(0) == pytest.approx(-35)
    assert analysis.floor_adjustment(0) == pytest.approx(35)
    assert analysis.floor_adjustment(7) == 0


@pytest.mark.parametrize("t", [3, 19])
def test_sum_at_risk_and_the_split_of_the_premium(t):
    def reserve(t):
        return 1010 * assurance(t, 0.03) - 0.95 * GROSS * annuity(t, 0.03) if t < 20 else 1010

    analysis, strain = Analysis(ENDOWMENT, PRICING), 1010 - reserve(t + 1)
    assert analysis.sum_at_risk(t + 1, side="before") == pytest.approx(strain, abs=1e-9)
    assert analysis.sum_at_risk(t) == pytest.approx(1010 - reserve(t))
    split = analysis.premium_split(t)
    assert (split.premiums, split.expenses) == pytest.approx((GROSS, 0.05 * GROSS))
    assert split.savings == pytest.approx(reserve(t + 1) / 1.03 - reserve(t))
    assert split.risk == pytest.approx(Q[t] * strain / 1.03, abs=1e-9)


@pytest.mark.parametrize("at_dates", [False, True])
def test_hattendorffs_variance_is_that_of_the_loss(at_dates):
    years, p = lifetimes(7)
    loss = 1010 * 1.03**-years - 0.95 * GROSS * (1 - 1.03**-years) * 1.03 / 0.03
    rates = {"mortality": AtDates(RATES["mortality"], 1)} if at_dates else RATES
    analysis = Analysis(ENDOWMENT, replace(PRICING, rates=rates))
    assert analysis.loss_variance(7) == pytest.approx(p @ loss**2 - (p @ loss) ** 2, rel=1e-7)


def test_the_variance_of_an_annuity_whose_table_closes():
    q = np.array([0.3, 0.4, 0.5, 1.0])
    basis = Basis(FlatInterest.effective(0.03), {"mortality": Table(q, first_age=97)})
    p, paid = np.r_[1, np.cumprod(1 - q[:-1])] * q, np.cumsum(1.03 ** -np.arange(4))
    analysis = Analysis(Contract(templates.immediate_annuity(), issue_age=97), basis)
    assert analysis.loss_variance() == pytest.approx(p @ paid**2 - (p @ paid) ** 2, rel=1e-7)


def test_alterations_keep_the_value():
    analysis = Analysis(ENDOWMENT, PRICING)
    reserve = 1010 * assurance(7, 0.03) - 0.95 * GROSS * annuity(7, 0.03)
    paid_up = analysis.altered(7, paid_up=True)
    assert paid_up.benefit == pytest.approx(reserve / assurance(7, 0.03) - 10)
    assert paid_up.value(PRICING, 12) == pytest.approx((paid_up.benefit + 10) * assurance(12, 0.03))
    doubled = analysis.altered(7, replace(ENDOWMENT, benefit=2000), solve="premium")
    extra = 1000 * assurance(7, 0.03) / (0.95 * annuity(7, 0.03))
    assert doubled.premium == pytest.approx(GROSS + extra)
    with pytest.raises(ModelError, match="no premium gives"):
        analysis.altered(7, solve="premium", paid_up=True)
    with pytest.raises(ModelError, match="benefit"):
        analysis.altered(7, paid_up=True, value=1)


def test_a_premium_loaded_for_simple_bonus():
    plain = Basis(FlatInterest(0.04), {"mortality": Makeham(0.02)})
    terms = Terms(premium_frequency="continuous", benefit_frequency="continuous")
    contract = Contract(templates.endowment(terms), issue_age=40, term=10)
    level, end = -np.expm1(-0.6) / 0.06, np.exp(-0.6)
    cost = 0.02 * (level + 0.03 * (level - 10 * end) / 0.06) + 1.3 * end
    premium = contract.equivalence_premium(plain, bonus=Bonus(simple_rate=0.03))
    assert premium == pytest.approx(cost / level, rel=1e-10)


@st.composite
def priced_contracts(draw):
    terms = Terms(
        premium_frequency=draw(st.sampled_from([1, 12, "continuous", "single"])),
        benefit_frequency=draw(st.sampled_from([1, 4, "continuous"])),
        benefit_in_advance=draw(st.booleans()),
        growth=draw(st.floats(0, 0.03)),
    )
    name = draw(st.sampled_from(["term", "endowment", "disability_annuity", "pension"]))
    product = getattr(templates, name)(terms)
    if name == "pension":
        refund = OnTransition(
            states=("active",), of=draw(st.sampled_from(["reserve", "premiums_paid"]))
        )
        product = replace(product, payments=(*product.payments, refund))
    rates = {
        "mortality": G82M.scaled(draw(st.floats(0.5, 2))),
        "disabled_mortality": G82M.scaled(2),
        "disability": Makeham(draw(st.floats(0, 0.05))),
        "recovery": Makeham(draw(st.floats(0, 1))),
        "lapse": AtDates(Makeham(draw(st.floats(0, 0.1))), 4),
    }
    basis = Basis(FlatInterest(draw(st.floats(-0.01, 0.08))), rates, COSTS)
    age, term = draw(st.floats(45, 60)), draw(st.integers(5, 25))
    return Contract(product, issue_age=age, term=term, benefit=1000, steps_per_year=4), basis


@settings(max_examples=30)
@given(priced_contracts(), st.floats(0, 1), st.floats(0, 1))
def test_prospective_equals_retrospective_on_the_premium_basis(case, seen_from, share):
    contract, basis = case
    contract = replace(contract, duration=round(seen_from * contract.term, 2))
    time = round(contract.duration + share * (contract.term - contract.duration), 2)
    analysis = Analysis(contract, basis)
    for state in contract.product.live_states:
        prospective = contract.value(basis, time, state=state)
        assert analysis.retrospective_value(time, state=state) == pytest.approx(
            prospective, abs=1e-3
        )
    dearer = Analysis(replace(contract, premium=analysis.contract.premium + 1), basis)
    if time > 0:
        assert dearer.retrospective_value(time) > dearer.value(time) + 0.1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Valuation(PRICING, "nett"), "must be one of gross, net"),
        (lambda: Valuation(PRICING, "net", fraction=0.9), "gross premium only"),
        (lambda: Valuation(PRICING, bonus=Bonus(cash_share=1)), "only a reversionary bonus"),
        (lambda: Bonus(compound_force=0.01, simple_rate=0.01), "not both"),
        (lambda: valued().value(21), "between 0 and 20"),
        (lambda: valued().sum_at_risk(3, target="disabled"), "no transition from this state"),
        (lambda: valued().surrender_value(3), "no option to surrender"),
        (lambda: valued("paid_up").premium_split(3), "assumes no premiums"),
    ],
)
def test_what_makes_no_sense_is_refused(build, message):
    with pytest.raises(ModelError, match=message):
        build()
