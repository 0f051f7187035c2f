"""A fund's year closes on 31 December, whatever the valuation date and the step."""

import math

import pytest

from ultimo.engine import Basis, Contract, FlatInterest, Makeham, templates
from ultimo.engine.bonus import FixedRate, Fund, Investment, Member, TerminalBonus, value_bonus
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.scenarios import HullWhite


@pytest.mark.parametrize("steps", [1, 4, 5, 12])
def test_the_year_closes_at_the_end_of_a_step_from_every_month_end(steps):
    for year_end in (months / 12 for months in range(1, 13)):
        timeline = Timeline(3, steps).closing_at(year_end)
        closes = timeline.closing_nodes(year_end) >= 0
        assert timeline.times[closes] - [0, 1, 2] == pytest.approx([year_end] * 3)
        assert not timeline.weight[closes].any()
        assert timeline.weight.sum() == pytest.approx(3)


@pytest.mark.parametrize("months", [1, 3, 6, 10])
@pytest.mark.parametrize("days", [-50, -40, -1, 1])
def test_a_claim_gets_the_terminal_bonus_of_its_own_year(months, days):
    """One paid-up saver earns no interest but 4% of bonus, which wears the buffer down."""
    year_end = months / 12
    due = year_end + 1 + days / 365
    basis = Basis(FlatInterest(0.0), {"mortality": Makeham(0.0, 0.0, 1.1)})
    saver = Contract(
        templates.endowment(), issue_age=40, term=5, benefit=100, premium=0, duration=5 - due
    )
    fund = Fund(
        150, FixedRate(0.04), Investment(), terminal_bonus=TerminalBonus(0.5), year_end=year_end
    )
    value = value_bonus(fund, [Member(saver, basis, basis)], HullWhite(1, 0, count=2))
    last_close = year_end + (days > 0)
    rate = 0.5 * (1.5 * math.exp(-0.04 * last_close) - 1)
    expected = rate * 100 * math.exp(0.04 * due)
    assert value.values["terminal_bonus"].value == pytest.approx(expected, rel=2e-4)
