"""Simulated lives, Theorem 2.1 and the Q-modified probabilities, against each other."""

import numpy as np
import pytest

from support.pension import BENEFIT, CONTRACT, MARKET, TECHNICAL, TECHNICAL_FORCE
from support.simulated_pensions import STATES, TIMES, errors, simulate
from ultimo.engine.bonus import q_modified_probabilities
from ultimo.engine.savings import Dividends, project_savings

LIVES = 100_000
LIMIT = 4  # standard errors: each test compares up to 150 means


def second_order_rate(t):
    return 0.02 + 0.0003 * t


def credited(t):
    return second_order_rate(t) - TECHNICAL_FORCE


@pytest.mark.parametrize("pooled", [False, True])
def test_simulated_lives_agree_with_the_theorem(pooled):
    lives = simulate(LIVES, (500, 0.004, 0.03), pooled)
    dividends = Dividends(fixed=500, of_savings=0.004, of_surplus=0.03)
    solved = project_savings(CONTRACT, TECHNICAL, MARKET, dividends, TIMES[:-1], pooled_risk=pooled)
    for k, state in enumerate(STATES[:-1]):
        inside, accounts = lives.state == k, solved.by_state[state]
        for samples, expected in (
            (1.0, accounts.policies),
            (lives.savings, accounts.savings_account),
            (lives.surplus, accounts.surplus),
            (lives.units * BENEFIT, accounts.bonus_benefit),
            (lives.benefits, accounts.total_benefits),
        ):
            assert abs(errors((inside * samples)[:-1], expected)).max() < LIMIT


def test_simulated_lives_agree_with_the_q_modified_probabilities():
    lives = simulate(LIVES, (0, credited, 0))
    solved = q_modified_probabilities(CONTRACT, TECHNICAL, MARKET, second_order_rate)
    years = TIMES[:-1].astype(int)
    for k, state in enumerate(STATES[:4]):
        inside = (lives.state == k)[:-1]
        assert abs(errors(inside, solved.probabilities[state][years])).max() < LIMIT
        assert abs(errors(inside * lives.units[:-1], solved.q_modified[state][years])).max() < LIMIT


def test_the_theorem_gives_the_q_modified_probabilities():
    """They are of order two in the step: the gap falls fourfold as that halves."""
    solved = project_savings(CONTRACT, TECHNICAL, MARKET, Dividends(of_savings=credited), range(70))
    gaps = []
    for steps in (12, 24):
        other = q_modified_probabilities(
            CONTRACT, TECHNICAL, MARKET, second_order_rate, steps_per_year=steps
        )
        ours = np.array([solved.by_state[state].bonus_benefit / BENEFIT for state in STATES[:4]])
        theirs = np.array([other.q_modified[state][:70] for state in STATES[:4]])
        gaps.append((abs(theirs - ours).max(axis=1) / ours.max(axis=1)).max())
    assert gaps[1] < 1e-6
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.05)
