"""The general solver against closed forms and against listing every history."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from support import pension
from ultimo import engine
from ultimo.engine.contract import block_on
from ultimo.engine.savings import Affine, solve_affine

SWITCH = engine.Product(
    ("a", "b", "dead"),
    (
        engine.Transition("a", "b", "ab"),
        engine.Transition("b", "a", "ba"),
        engine.Transition("b", "dead", "mortality"),
    ),
    (engine.Annuity(states=("a",)),),
)
CONTRACT = engine.Contract(SWITCH, issue_age=40, term=10)


def basis(**rates):
    return engine.Basis(engine.FlatInterest(0), rates)


@pytest.mark.parametrize("rate", [0.7, 500.0])
def test_a_poisson_count_and_its_square(rate):
    """N gains 1 and N² gains 2 N + 1 on each transition, however fast they come."""
    constant, count = engine.Makeham(rate), Affine([[0, 0], [2, 0]], [1, 1])
    solved = solve_affine(
        CONTRACT,
        basis(ab=constant, ba=constant, mortality=engine.Makeham(0)),
        [3.3, 1],
        [0, 0],
        on_transition={("a", "b"): count, ("b", "a"): count},
    )
    mean = rate * np.array([3.3, 1])
    assert solved.mean == pytest.approx(np.c_[mean, mean + mean**2], rel=1e-10)
    assert solved.given("a")[:, 0] == pytest.approx(mean * np.tanh(mean), rel=1e-10)
    assert np.isnan(solved.given("dead")).all()


def test_coupled_components_converge_at_fourth_order():
    def spin(t):
        return np.array([[0.02, 0.3 + 0.02 * t], [-0.4, -0.1 * math.cos(t)]])

    def level(t):
        return np.array([math.sin(t), 2.0])

    swap, bump = np.array([[-1.0, 0.5], [1.0, -1.0]]), np.array([1.0, -3.0])

    def theorem(t, y):
        (pa, pb, _), (a, b, dead) = y[:3], y[3:].reshape(3, 2)
        ab, ba, death = 0.01 * 1.08 ** (40 + t), 0.5, 0.1
        return [
            *(ba * pb - ab * pa, ab * pa - (ba + death) * pb, death * pb),
            *(ba * b - ab * a + spin(t) @ a + pa * level(t)),
            *(ab * (a + swap @ a + pa * bump) - (ba + death) * b),
            *(death * (b + pb * t) + 0.05 * dead),
        ]

    first = [1, 0, 0, 1, 2, 0, 0, 0, 0]
    exact = solve_ivp(theorem, (0, 10), first, "DOP853", rtol=1e-13, atol=1e-13).y[3:, -1]
    rates = basis(
        ab=engine.Makeham(0, 0.01, 1.08), ba=engine.Makeham(0.5), mortality=engine.Makeham(0.1)
    )
    gaps = []
    for steps in (4, 8):
        solved = solve_affine(
            replace(CONTRACT, steps_per_year=steps),
            rates,
            [10],
            [1, 2],
            in_state={"a": Affine(spin, level), "dead": Affine(0.05)},
            on_transition={
                ("a", "b"): Affine(swap, bump),
                ("b", "dead"): Affine(level=lambda t: t),
            },
        )
        gaps.append(abs(np.ravel(list(solved.weighted.values())) - exact).max())
    assert gaps[1] < 1e-6
    assert math.log2(gaps[0] / gaps[1]) == pytest.approx(4, abs=0.1)


def test_masses_and_dated_jumps_against_every_history():
    def yearly(q):
        return engine.AtDates(engine.Makeham(-math.log(1 - q)), 1)

    solved = solve_affine(
        replace(CONTRACT, state="b"),
        basis(ab=yearly(0.3), ba=yearly(0.4), mortality=yearly(0.2)),
        [4],
        5,
        in_state={"a": Affine(0.1), "b": Affine(level=lambda t: 2.0 * (t > 1.3))},
        on_transition={("a", "b"): Affine(-0.5, lambda t: t), ("b", "dead"): Affine(1)},
        at_dates={("b", 2): Affine(0.25, 7), ("a", 4): Affine(level=-1)},
        breaks=[1.3],
    )
    moves = {"aa": 0.7, "ab": 0.3, "ba": 0.4, "bd": 0.6 * 0.2, "bb": 0.6 * 0.8, "dd": 1}
    expected = dict.fromkeys("abd", 0.0)
    for path in itertools.product("abd", repeat=4):
        probability, w = 1.0, 5.0
        for year, (old, new) in enumerate(itertools.pairwise(("b", *path)), start=1):
            probability *= moves.get(old + new, 0)
            w = w * math.exp(0.1 * (old == "a")) + 2 * (old == "b") * np.clip(year - 1.3, 0, 1)
            w = {"ab": 0.5 * w + year, "bd": 2 * w}.get(old + new, w)
            w = {("b", 2): 1.25 * w + 7, ("a", 4): w - 1}.get((new, year), w)
        expected[path[-1]] += probability * w
    found = [weighted.item() for weighted in solved.weighted.values()]
    assert found == pytest.approx(list(expected.values()), rel=1e-12)


def test_a_free_policy_factor_as_a_component_gives_the_rho_modified_probabilities():
    def factor(t):
        benefits, premiums, _ = pension.unit_reserves(t)[:, 0]
        return 1 - pension.fair_premium() * premiums / (pension.BENEFIT * benefits)

    solved = solve_affine(
        pension.CONTRACT,
        pension.MARKET,
        [20],
        0,
        on_transition={("active", "free active"): Affine(level=factor)},
        technical=pension.TECHNICAL,
    )
    block = block_on(pension.CONTRACT, pension.MARKET, [20], pension.TECHNICAL)
    weighted = block.probabilities.at_nodes[4:, block.grid.nodes_at(np.array([20.0])).item(), 0]
    found = [solved.weighted[state].item() for state in ("free active", "free disabled")]
    assert found == pytest.approx(weighted, rel=1e-8)
    assert sum(solved.probability.values()) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"in_state": {"c": Affine()}}, "'c' is not one of the states a, b, dead"),
        ({"on_transition": {("a", "dead"): Affine()}}, "no transition a -> dead"),
        ({"in_state": {"a": Affine([1, 2])}}, r"slope must have the shape \(2, 2\)"),
        ({"in_state": {"a": Affine(level=lambda t: math.nan)}}, "level must be finite"),
        ({"at_dates": {("a", 0): Affine()}}, "belongs in start"),
        ({"at_dates": {("a", 11): Affine()}}, "between 0 and 10"),
    ],
)
def test_bad_dynamics_are_refused(arguments, message):
    rates = basis(ab=engine.G82M, ba=engine.G82M, mortality=engine.G82M)
    with pytest.raises(engine.ModelError, match=message):
        solve_affine(CONTRACT, rates, [1], [0, 0], **arguments)


@pytest.mark.parametrize("growth", [0.05, -0.05])
def test_an_account_grows_where_it_and_one_state_are_all_that_is_followed(growth):
    certain = engine.Product(("alive",), (), (engine.Annuity(),))
    contract = engine.Contract(certain, issue_age=40, term=10)
    solved = solve_affine(contract, basis(), [7], 1.0, in_state={"alive": Affine(growth, 2.0)})
    exact = math.exp(7 * growth) + 2 * math.expm1(7 * growth) / growth
    assert solved.mean[0, 0] == pytest.approx(exact, rel=1e-10)
