"""The solver against itself in the other direction, against SciPy, and against its stated order."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from ultimo import engine as e
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.blocks import blocks
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.policy_values import value_policies, with_premiums

STATES = ("a", "b", "c", "d")
frequencies = st.sampled_from([1, 2, 4, 12])
laws = st.builds(e.Makeham, st.floats(0, 2), st.floats(0, 1e-3), st.floats(0.9, 1.1))
tables = st.lists(st.floats(0, 0.9), min_size=1, max_size=4).map(
    lambda q: e.Table(np.array([q]), first_age=None)
)
rates = st.one_of(
    laws,
    tables,
    st.builds(e.AtDates, tables, frequencies),
    st.builds(e.Linear, st.floats(0, 1), st.floats(-0.02, 0.02)),
)


@st.composite
def contracts(draw):
    states = STATES[: draw(st.integers(2, 4))]
    pairs = [(i, j) for i in states for j in (*states, "dead") if i != j]
    moves = draw(st.lists(st.sampled_from(pairs), min_size=1, unique=True))
    moment = st.one_of(
        st.builds(e.Moment, st.just("issue"), st.floats(0, 10)),
        st.builds(e.Moment, st.just("age"), st.floats(20, 80)),
    )
    shared = {
        "amount": st.floats(0.1, 10),
        "category": st.sampled_from(["benefit", "premium", "expense"]),
        "start": moment,
        "growth": st.sampled_from([0, 0.03]),
        "inflation": st.sampled_from([0, 0.02]),
    }
    state = st.sampled_from(states).map(lambda name: (name,))
    payment = st.one_of(
        st.builds(
            e.Annuity,
            states=state,
            frequency=frequencies | st.just("continuous"),
            in_advance=st.booleans(),
            **shared,
        ),
        st.builds(e.LumpSum, states=state, at=moment | st.just(e.Moment("term")), **shared),
        st.sampled_from(moves).flatmap(
            lambda move: st.builds(
                e.OnTransition,
                states=st.just(move[:1]),
                target=st.just(move[1]),
                paid=st.sampled_from(["at_once", "period_end", "period_start"]),
                frequency=frequencies,
                **shared,
            )
        ),
    )
    product = e.Product(
        (*states, "dead"),
        tuple(e.Transition(i, j, i + j) for i, j in moves),
        tuple(draw(st.lists(payment, min_size=1, max_size=5))),
    )
    basis = e.Basis(
        e.FlatInterest(draw(st.floats(-0.01, 0.08))), {i + j: draw(rates) for i, j in moves}
    )
    age, term = draw(st.floats(20, 70)), draw(st.floats(1, 25))
    return e.Contract(product, issue_age=age, term=term, premium=1, steps_per_year=2), basis


@settings(max_examples=150)
@given(contracts())
def test_backward_and_forward_values_agree(case):
    contract, basis = case
    forward = contract.project(basis, technical=replace(basis))  # a copy is solved by itself
    size = sum(np.abs(values).sum() for values in forward.present_values.values()) + 1
    assert contract.value(basis) == pytest.approx(forward.market_value[0], abs=1e-12 * size)
    # The mean of Thiele's reserves over Kolmogorov's probabilities values the remaining flows.
    assert forward.technical_reserve == pytest.approx(forward.market_value, abs=1e-11 * size)


@settings(max_examples=60)
@given(contracts(), st.booleans())
def test_lives_of_one_timing_are_worth_what_each_is_alone(case, one_state):
    contract, basis = case
    product = contract.product
    if one_state:  # every move out of the first state ends the policy
        moves = tuple(move for move in product.transitions if move.source == "a")
        payments = tuple(payment for payment in product.payments if payment.states == ("a",))
        product = replace(product, transitions=moves, payments=payments)
    policies = Policies.of(
        np.repeat([0, 1, 7], 4) + contract.issue_age,
        duration=contract.term / 3,
        term=contract.term,
        mortality_loading=[0.1, 0.5, 1, 2] * 3,
        amounts={"premium": 1},
    )
    model = Model(product, basis, basis, 12)
    together = value_policies(model, policies).present_values
    for row in (0, 6, 11):
        for category, alone in value_policies(model, policies.take([row])).present_values.items():
            assert together[category][row] == pytest.approx(alone[0], rel=1e-13)


@settings(max_examples=40)
@given(contracts())
def test_probability_is_conserved(case):
    contract, basis = case
    p = contract.probabilities(basis, [0, contract.term / 3, contract.term])
    assert sum(p.values()) == pytest.approx(1, abs=1e-12)
    assert min(values.min() for values in p.values()) > -1e-4


def disability(recovery=1.0):
    terms = e.Terms(premium_frequency="continuous", benefit_frequency="continuous")
    product = e.templates.disability_annuity(terms)
    on_death = e.OnTransition(states=("active", "disabled"), paid="at_once", amount=3)
    rates = {
        "mortality": e.G82M,
        "disability": e.Makeham(0.01, 1e-4, 1.12),
        "recovery": e.Makeham(0, 4 * recovery, 0.94),
        "disabled_mortality": e.G82M.scaled(3),
    }
    product = replace(product, payments=(*product.payments, on_death))
    return product, e.Basis(e.FlatInterest(0.04), rates)


def thiele_by_scipy(recovery, method):
    def slope(t, v):
        x = 40 + t
        die, fall = 0.0005 + 10 ** (5.88 + 0.038 * x - 10), 0.01 + 1e-4 * 1.12**x
        rise = 4 * recovery * 0.94**x
        return [
            0.04 * v[0] + 0.2 - die * (3 - v[0]) - fall * (v[1] - v[0]),
            0.04 * v[1] - 1 - 3 * die * (3 - v[1]) - rise * (v[0] - v[1]),
        ]

    return solve_ivp(slope, (25, 0), [0, 0], method=method, rtol=1e-13, atol=1e-14).y[:, -1]


def test_the_order_of_convergence_is_four():
    product, basis = disability()
    exact = thiele_by_scipy(1, "DOP853")
    for k, state in enumerate(("active", "disabled")):
        contract = e.Contract(product, issue_age=40, term=25, premium=0.2)
        errors = [
            abs(replace(contract, steps_per_year=n).value(basis, state=state) - exact[k])
            for n in (1, 2, 4, 8)
        ]
        assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(4, abs=0.05)


def test_stiff_recovery_needs_no_small_steps():
    product, basis = disability(recovery=300)  # about 100 a year at age 40
    contract = e.Contract(product, issue_age=40, term=25, premium=0.2, steps_per_year=4)
    assert contract.value(basis) == pytest.approx(thiele_by_scipy(300, "Radau")[0], rel=1e-6)


def test_constant_rates_give_the_matrix_exponential():
    generator = np.array([[-3.1, 3, 0.1], [40, -40.5, 0.5], [0, 0, 0]])
    names = ("a", "b", "c")
    moves = {(names[i], names[j]): generator[i, j] for i, j in np.argwhere(generator > 0)}
    product = e.Product(names, tuple(e.Transition(i, j, i + j) for i, j in moves), ())
    basis = e.Basis(e.FlatInterest(0), {i + j: e.Makeham(mu) for (i, j), mu in moves.items()})
    p = e.Contract(product, issue_age=30, term=9, steps_per_year=1).probabilities(
        basis, [7.3, 0.01], state="b"
    )
    expected = np.array([expm(generator * t)[1] for t in (7.3, 0.01)])
    assert pytest.approx(expected, abs=1e-12) == np.array(list(p.values())).T


def varied_pensions(size):
    random = np.random.default_rng(5)
    product, technical = disability()
    product = replace(product, options=e.Options(surrender=True, free_policy=True))
    rates = {**technical.rates, "surrender": e.Makeham(0.04), "free_policy": e.Makeham(0.03)}
    policies = Policies.of(
        random.choice([30, 41.5, 95], size),
        duration=random.choice([-0.5, 0, 3.3], size),
        term=random.choice([5, 30], size),
        state=random.integers(2, size=size),
        amounts={"benefit": random.uniform(1, 9, size)},
    )
    model = Model(product, technical, e.Basis(e.FlatInterest(0.02), rates))
    return model, with_premiums(product, technical, policies)


def test_a_policy_has_the_same_values_alone_as_in_a_book():
    model, policies = varied_pensions(60)
    book = value_policies(model, policies)
    for row in range(0, 60, 7):
        alone = value_policies(model, policies.take(np.array([row])))
        assert alone.technical_reserve[0] == book.technical_reserve[row]
        assert alone.market_value[0] == pytest.approx(book.market_value[row], rel=1e-12)


def test_policies_in_proportion_are_solved_once():
    model, policies = varied_pensions(2000)
    solved = list(blocks(model, policies))
    assert sum(len(block.grid.policies) for block in solved) <= 2 * 36  # rounding may split a risk
    assert sorted(np.concatenate([block.rows for block in solved])) == list(range(2000))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: e.FlatInterest(math.nan), "force_of_interest must be a finite number, not nan"),
        (lambda: e.FlatInterest.effective(5), "between -0.3 and 1, not 5"),
        (lambda: e.Table(np.array([0.1, 1.5])), "probability must be between 0 and 1, not 1.5"),
        (
            lambda: e.Product(("a",), (e.Transition("a", "b", "r"),), ()),
            "'b' is not one of the states a",
        ),
        (lambda: e.YieldCurve([2, 1], [0.01, 0.01], "effective"), "terms must increase"),
        (lambda: e.Table(np.array([0.1]), fractional="udd"), "fractional must be .* not 'udd'"),
        (
            lambda: e.Contract(e.templates.term(), issue_age=40, term=5).value(
                e.Basis(e.FlatInterest(0), {})
            ),
            "no rate 'mortality' for alive -> dead",
        ),
        (
            lambda: e.Contract(e.templates.term(), issue_age=10, term=5).value(
                e.Basis(e.FlatInterest(0), {"mortality": e.Table(np.full(50, 0.01), 20)})
            ),
            "'mortality' has no value at age 10 and duration 0",
        ),
    ],
)
def test_what_cannot_be_valued_is_refused_with_its_value(make, message):
    with pytest.raises(e.ModelError, match=message):
        make()
