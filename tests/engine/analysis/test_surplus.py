"""Modelled and stochastic surplus, against quadrature and simulated lives."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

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
    Options,
    Table,
    Terms,
    YieldCurve,
    templates,
)
from ultimo.engine.analysis import Analysis, Valuation

SMOOTH = Terms(premium_frequency="continuous", benefit_frequency="continuous")
ENDOWMENT = Contract(templates.endowment(SMOOTH), issue_age=40, term=20, steps_per_year=12)
FIRST = Basis(FlatInterest(0.04), {"mortality": Makeham(0.02)})
SECOND = Basis(FlatInterest(0.07), {"mortality": Makeham(0.015)})
METHODS = ["gross", "net", "net_on_premium_basis", "zillmer", "preliminary_term", "paid_up"]


def annuity(t, force=0.06):
    return -np.expm1(-force * (20 - t)) / force


def benefits(t, delta=0.04, mu=0.02):
    return 1 - delta * annuity(t, delta + mu)


PREMIUM = benefits(0) / annuity(0)


def reserve(t):
    return benefits(t) - PREMIUM * annuity(t)


def earning(t):
    return 0.03 * reserve(t) + 0.005 * (1 - reserve(t))


def expected(rate, start=0, end=20):
    return quad(lambda t: np.exp(-0.085 * t) * rate(t), start, end, epsabs=1e-13)[0]


def test_surplus_by_period_discounted_or_not():
    surplus = Analysis(ENDOWMENT, FIRST, experience=SECOND, periods_per_year=2).surplus()
    interest = expected(lambda t: 0.03 * reserve(t), 3, 3.5)
    assert len(surplus.time) == 40 and surplus.time[6] == 3
    assert surplus.sources["interest"][6] == pytest.approx(interest)
    assert surplus.undiscounted["interest"][6] == pytest.approx(interest * np.exp(0.07 * 3.5))
    assets = expected(lambda t: PREMIUM - 0.015, 0, 3.5) * np.exp(0.07 * 3.5)
    assert surplus.accumulated[6] == pytest.approx(assets - np.exp(-0.015 * 3.5) * reserve(3.5))


def test_expenses_and_surrenders_are_sources_of_their_own():
    options = Options(surrender=True, surrender_share=(0.9,))
    contract = replace(ENDOWMENT, product=replace(ENDOWMENT.product, options=options))
    rates = {**SECOND.rates, "surrender": Makeham(0.03)}
    experience = Basis(FlatInterest(0.04), rates, Expenses(per_premium=0.1, per_claim=0.01))
    found = Analysis(contract, FIRST, experience=experience).surplus().by_source
    costs = expected(lambda t: 0.1 * PREMIUM + 0.015 * 0.01) + 0.01 * np.exp(-0.085 * 20)
    assert found["expenses"] == pytest.approx(-costs)
    assert found["alive -> surrendered"] == pytest.approx(expected(lambda t: 0.003 * reserve(t)))
    assert [found["interest"], found["benefits"], found["loading"]] == pytest.approx([0, 0, 0])


def test_benefits_that_differ_from_those_valued():
    valuation = Valuation(FIRST, "net", benefit_factors={"dead": 1.2, "survival": 0.9})
    surplus = Analysis(ENDOWMENT, FIRST, valuation=valuation, experience=SECOND).surplus()
    net = (1.2 * 0.02 * annuity(0) + 0.9 * np.exp(-0.06 * 20)) / annuity(0)
    difference = expected(lambda t: 0.015 * 0.2) - 0.1 * np.exp(-0.085 * 20)
    assert surplus.by_source["benefits"] == pytest.approx(difference)
    assert surplus.by_source["loading"] == pytest.approx(expected(lambda t: PREMIUM - net))
    assert surplus.by_source["unexplained"] == pytest.approx(0, abs=1e-10)


def test_simple_bonus_that_is_not_anticipated():
    analysis = Analysis(ENDOWMENT, FIRST, experience=SECOND, bonus=Bonus(simple_rate=0.02))
    found = analysis.surplus().by_source
    assert found["cost_of_bonus"] == pytest.approx(-expected(lambda t: 0.02 * benefits(t)))
    assert found["benefits"] == pytest.approx(0)
    assert analysis.value(10) == pytest.approx(reserve(10) + 0.2 * benefits(10))


def test_simple_bonus_declared_against_anticipated():
    valuation = Valuation(FIRST, bonus=Bonus(simple_rate=0.01))
    bonus = Bonus(simple_rate=0.03)
    analysis = Analysis(ENDOWMENT, FIRST, valuation=valuation, experience=SECOND, bonus=bonus)
    later = quad(lambda s: 0.02 * s * np.exp(-0.06 * s), 0, 10)[0] + 10 * np.exp(-0.6)
    assert analysis.value(10) == pytest.approx(reserve(10) + 0.3 * benefits(10) + 0.01 * later)
    surplus = analysis.surplus()
    assert surplus.by_source["cost_of_bonus"] == pytest.approx(
        -expected(lambda t: 0.02 * benefits(t))
    )
    flows = expected(lambda t: PREMIUM - 0.015 * (1 + 0.03 * t)) - 1.6 * np.exp(-0.085 * 20)
    assert surplus.total == pytest.approx(flows)


def test_the_paid_up_principle_releases_the_loading_of_equation_104():
    def factor(t):
        return reserve(t) / benefits(t)

    def loading(t):
        bought = (factor(t + 1e-5) - factor(t - 1e-5)) / 2e-5 * benefits(t, 0.07, 0.015)
        return PREMIUM - bought - 0.015 * (1 - factor(t))

    valuation = Valuation(SECOND, "paid_up")
    surplus = Analysis(ENDOWMENT, FIRST, valuation=valuation, experience=SECOND).surplus()
    assert surplus.outset == pytest.approx(0, abs=1e-12)
    assert surplus.sources["loading"][4] == pytest.approx(expected(loading, 4, 5))
    own = Analysis(ENDOWMENT, FIRST, valuation=Valuation(FIRST, "paid_up"), experience=SECOND)
    assert own.value(10) == pytest.approx(reserve(10))
    assert own.surplus().by_source["loading"] == pytest.approx(0, abs=1e-9)


def test_cash_and_terminal_bonus_hand_back_the_surplus():
    bonus = Bonus(cash_share=0.3, terminal_share=0.7)
    surplus = Analysis(ENDOWMENT, FIRST, experience=SECOND, bonus=bonus).surplus()

    def account(t):
        return quad(lambda s: 0.7 * np.exp(0.07 * (t - s)) * earning(s), 0, t)[0]

    assert surplus.sources["cash_bonus"][4] == pytest.approx(-0.3 * expected(earning, 4, 5))
    on_death = expected(lambda t: 0.015 * account(t), 4, 5)
    assert surplus.sources["terminal_bonus"][4] == pytest.approx(-on_death, rel=1e-4)
    last = expected(lambda t: 0.015 * account(t), 19, 20) + np.exp(-0.085 * 20) * account(20)
    assert surplus.sources["terminal_bonus"][19] == pytest.approx(-last, rel=1e-5)
    assert surplus.total == pytest.approx(0, abs=1e-14)


def test_a_valuation_table_that_closes_before_the_experience():
    closing = Basis(FlatInterest(0.03), {"mortality": Table(np.array([0.2, 0.3, 1.0]), 90)})
    experience = Basis(FlatInterest(0.05), {"mortality": G82M})
    contract = Contract(templates.whole_life(), issue_age=90, premium=0.3, steps_per_year=4)
    surplus = Analysis(contract, closing, experience=experience).surplus()
    assert surplus.total == pytest.approx(-contract.value(experience), abs=1e-12)
    assert abs(surplus.by_source["unexplained"]) < 1e-5
    assert 0 < surplus.by_source["interest"] < 0.1


@st.composite
def bases(draw):
    def rate(high):
        smooth = Makeham(draw(st.floats(0, high)))
        return draw(st.sampled_from([smooth, AtDates(smooth, 2)]))

    spots = np.array(draw(st.lists(st.floats(0, 0.07), min_size=3, max_size=3)))
    interpolation = draw(st.sampled_from(["constant_forward", "step", "flat"]))
    interest = FlatInterest(spots[0])
    if interpolation != "flat":
        interest = YieldCurve(np.array([1, 4.5, 10]), spots, "effective", interpolation)
    rates = {
        "mortality": G82M.scaled(draw(st.floats(0.5, 2))),
        "disabled_mortality": G82M.scaled(draw(st.floats(1, 3))),
        "disability": rate(0.05),
        "surrender": rate(0.1),
        "free_policy": rate(0.1),
    }
    rates |= {name: rate(0.2) for name in ("recovery", "lapse") if draw(st.booleans())}
    costs = Expenses(
        initial=5, per_premium=draw(st.floats(0, 0.1)), per_policy=2, per_claim=3, inflation=0.02
    )
    return Basis(interest, rates, costs)


@st.composite
def contracts(draw):
    frequencies = st.sampled_from([1, 4, "continuous"])
    terms = Terms(premium_frequency=draw(frequencies), benefit_frequency=draw(frequencies))
    template = draw(st.sampled_from([templates.endowment, templates.term, templates.pension]))
    options = Options(draw(st.booleans()), draw(st.booleans()), (0.5, 0.9), floor=False)
    product = replace(template(terms), options=options)
    return Contract(
        product,
        issue_age=draw(st.sampled_from([50, 56.3])),
        term=draw(st.integers(10, 20)),
        benefit=1000,
        duration=draw(st.sampled_from([0, 0.4, 3])),
        bonus_units=draw(st.sampled_from([0, 0.2])),
        steps_per_year=12,
    )


bonuses = st.sampled_from([Bonus(), Bonus(compound_force=0.02), Bonus(simple_rate=0.03)])


@settings(max_examples=60)
@given(contracts(), bases(), bases(), bases(), st.sampled_from(METHODS), bonuses, bonuses)
def test_total_surplus_does_not_depend_on_the_valuation_basis(
    contract, technical, basis, experience, method, anticipated, declared
):
    """Proposition 7. The sources are added without their residual, so this is no identity.

    The tolerance is 1e-7 of the benefit, or of the surplus where that is larger. It can be far
    larger, as a free-policy factor without a floor divides by the value of the benefits.
    """

    def explained(valuation):
        options = {"valuation": valuation, "experience": experience, "bonus": declared}
        surplus = Analysis(contract, technical, **options).surplus()
        return surplus.total - surplus.by_source["unexplained"]

    total = explained(Valuation(basis, method, bonus=anticipated))
    assert total == pytest.approx(explained(technical), abs=1e-4, rel=1e-7)
    if declared == Bonus():
        plain = replace(contract, product=contract.product.without_options)
        assets = plain.value(technical) if contract.duration else 0
        assert total == pytest.approx(
            assets - contract.value(experience, technical=technical), abs=1e-4, rel=1e-7
        )


@pytest.mark.parametrize("floor", [True, False])
def test_conversion_where_the_benefits_are_worth_next_to_nothing(floor):
    """The only benefit is on disability, so the factor goes as 1 over its technical rate."""

    def basis(disability):
        rates = {"disability": Makeham(disability), "free_policy": Makeham(0.05)}
        rates |= {"mortality": G82M, "disabled_mortality": G82M}
        return Basis(FlatInterest(0.02), rates)

    product = replace(templates.pension(), options=Options(free_policy=True, floor=floor))
    contract = Contract(product, issue_age=50, term=10, benefit=1000, premium=5, steps_per_year=4)
    small, tiny, least = (
        Analysis(contract, basis(rate), experience=basis(0.01)).surplus().total
        for rate in (1e-20, 1e-38, 1e-310)
    )
    assert tiny == pytest.approx(small if floor else 1e18 * small, rel=1e-9)
    assert least == pytest.approx(small) if floor else tiny < least < np.inf


def test_conversion_on_technical_terms_makes_no_surplus_even_with_bonus():
    product = replace(ENDOWMENT.product, options=Options(surrender=True, free_policy=True))
    rates = {**SECOND.rates, "surrender": Makeham(0.03), "free_policy": Makeham(0.1)}
    contract, experience = (
        replace(ENDOWMENT, product=product, bonus_units=0.1),
        replace(SECOND, rates=rates),
    )
    analysis = Analysis(contract, FIRST, experience=experience, bonus=Bonus(compound_force=0.02))
    found = analysis.surplus().by_source
    assert [found["alive -> free"], found["alive -> surrendered"]] == pytest.approx(
        [0, 0], abs=1e-9
    )


def test_the_surplus_of_a_life_that_dies_and_of_one_that_survives():
    analysis = Analysis(ENDOWMENT, FIRST, experience=SECOND)
    for surplus, end in zip(
        analysis.stochastic_surplus([[(7.31, "dead")], []]), (7.31, 20), strict=True
    ):

        def lived(rate, end=end):
            return quad(lambda t: np.exp(-0.07 * t) * rate(t), 0, end)[0]

        strain = np.exp(-0.07 * end) * (1 - reserve(end))
        assert surplus.total == pytest.approx(lived(lambda t: PREMIUM) - np.exp(-0.07 * end))
        assert surplus.systematic == pytest.approx(lived(earning))
        assert surplus.martingale == pytest.approx(
            lived(lambda t: 0.015 * (1 - reserve(t))) - strain
        )


def test_a_life_that_converts_and_later_surrenders_at_a_year_end():
    product = replace(ENDOWMENT.product, options=Options(True, True, (0.9,)))
    rates = {**SECOND.rates, "surrender": AtDates(Makeham(0.03), 1), "free_policy": Makeham(0.1)}
    analysis = Analysis(
        replace(ENDOWMENT, product=product), FIRST, experience=replace(SECOND, rates=rates)
    )
    (surplus,) = analysis.stochastic_surplus([[(5.5, "free"), (12, "surrendered")]])
    paid = 0.9 * reserve(5.5) / benefits(5.5) * benefits(12)
    assert surplus.total == pytest.approx(PREMIUM * annuity(14.5, 0.07) - np.exp(-0.84) * paid)
    assert surplus.by_source["unexplained"] == pytest.approx(0, abs=1e-9)


def simulate(rates, lapse, term, lives, seed):
    """Histories of a disability model with constant intensities, and lapses at year ends."""
    random, histories = np.random.default_rng(seed), []
    for _ in range(lives):
        time, state, history = 0.0, "active", []
        while state in rates:
            moves = [(time + random.exponential(1 / mu), to) for to, mu in rates[state].items()]
            if state == "active":
                moves.append((np.floor(time) + random.geometric(lapse), "lapsed"))
            time, state = min(moves)
            if time >= term:
                break
            history.append((time, state))
        histories.append(history)
    return histories


@settings(max_examples=3)
@given(st.floats(0.05, 0.2), st.sampled_from(METHODS), bonuses, st.integers(0, 99))
def test_the_martingale_has_mean_zero_and_hattendorffs_variance(disability, method, bonus, seed):
    def basis(delta, disability, recovery, **more):
        rates = {"disability": disability, "recovery": recovery}
        rates |= {"mortality": 0.02, "disabled_mortality": 0.08}
        return Basis(FlatInterest(delta), {**{n: Makeham(r) for n, r in rates.items()}, **more})

    product = templates.disability_annuity(Terms(benefit_frequency="continuous"))
    contract = Contract(product, issue_age=40, term=6, steps_per_year=2)
    analysis = Analysis(
        contract,
        basis(0.02, 0.25, 0.2),
        valuation=Valuation(basis(0.03, 0.2, 0.25), method),
        experience=basis(0.05, disability, 0.4, lapse=AtDates(Makeham(-np.log(0.9)), 1)),
        bonus=bonus,
    )
    rates = {
        "active": {"disabled": disability, "dead": 0.02},
        "disabled": {"active": 0.4, "dead": 0.08},
    }
    found = analysis.stochastic_surplus(simulate(rates, 0.1, 6, 8000, seed))
    noise, systematic = np.array([(s.martingale, s.systematic) for s in found]).T

    def agrees(sample, mean):
        return abs(sample.mean() - mean) < 3.5 * sample.std() / np.sqrt(len(sample))

    assert agrees(noise, 0)
    assert agrees(noise**2, analysis.martingale_variance())
    assert not agrees(noise**2, 1.25 * analysis.martingale_variance())
    assert agrees(systematic, analysis.surplus().total)
    assert max(abs(s.by_source["unexplained"]) for s in found) < 1e-3


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ([(3, "lapsed")], "from alive the transitions are to dead; not lapsed"),
        ([(3, "dead"), (4, "alive")], "from dead the transitions are to nothing"),
        ([(21, "dead")], "after duration 0 and by 20, not at 21"),
        ([(float("nan"), "dead")], "not at nan"),
    ],
)
def test_an_impossible_history_is_refused(history, message):
    with pytest.raises(ModelError, match=message):
        Analysis(ENDOWMENT, FIRST).stochastic_surplus([[], history])
