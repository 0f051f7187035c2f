"""The analysis of a book whose instalments are summed within steps."""

from dataclasses import replace

import numpy as np
import pytest

from ultimo.engine import Basis, Bonus, Expenses, FlatInterest, Makeham, Options, Terms, templates
from ultimo.engine.analysis.bases import Bases, Valuation
from ultimo.engine.analysis.portfolio import analyse_policies
from ultimo.engine.products.policies import Policies

A, B, C = 0.00022, 2.7e-6, 1.124
MONTHLY = Terms(premium_frequency=12, benefit_frequency=12)
RATES = {
    "mortality": Makeham(A, B, C),
    "disabled_mortality": Makeham(2 * A, 2 * B, C),
    "disability": Makeham(0.004),
    "recovery": Makeham(0.1),
}
PLAIN = Basis(FlatInterest(0.04), RATES)
TECHNICAL = Basis(FlatInterest(0.02), RATES, Expenses(per_premium=0.05, per_policy=0.004))
EXPERIENCE = Basis(
    FlatInterest(0.035),
    {
        **RATES,
        "mortality": Makeham(A, 0.8 * B, C),
        "surrender": Makeham(0.03),
        "free_policy": Makeham(0.02),
    },
    Expenses(per_premium=0.02, per_policy=0.003, per_claim=0.001, inflation=0.02),
)


def bases_of(product, technical, experience, **changes):
    bases = Bases(product, technical, technical, experience, Bonus(), None, 1, Bonus())
    return replace(bases, sums_instalments=True, **changes)


def alive(age, time):
    return np.exp(-A * time - B * C**age * (C**time - 1) / np.log(C))


def test_the_variance_of_a_monthly_annuity_is_that_of_its_distribution():
    ages, durations = np.array([60.3, 71.7, 93.2]), np.array([0.21, 6.55, 9.93])
    policies = Policies.of(ages, duration=durations, amounts={"premium": 0.0})
    bases = bases_of(templates.immediate_annuity(MONTHLY), PLAIN, PLAIN)
    assert bases.model(()).summed_dates
    found = analyse_policies(bases, {"gross": Valuation(PLAIN)}, policies, with_past=False)
    expected = []
    for age, duration in zip(ages, durations, strict=True):
        times = np.arange(np.ceil(12 * duration), 12 * 80) / 12 - duration
        paid, reached = np.cumsum(np.exp(-0.04 * times)) / 12, alive(age + duration, times)
        is_last = reached - np.r_[reached[1:], 0.0]
        expected.append(np.sqrt(is_last @ paid**2 - (is_last @ paid) ** 2))
    assert np.sqrt(found.values["gross"]["loss_variance"]) == pytest.approx(expected, abs=1e-7)


def test_the_asset_share_accumulates_every_past_instalment():
    """The last life is so old that the share is found with the instalments on nodes."""
    ages, durations = np.array([60.3, 65.7, 62.2]), np.array([0.05, 14.55, 41.93])
    policies = Policies.of(ages, duration=durations, amounts={"premium": 0.0})
    bases = bases_of(templates.immediate_annuity(MONTHLY), PLAIN, PLAIN)
    found = analyse_policies(bases, {"gross": Valuation(PLAIN)}, policies)
    expected = []
    for age, duration in zip(ages, durations, strict=True):
        times = np.arange(np.ceil(12 * duration)) / 12
        paid = alive(age, times) @ np.exp(0.04 * (duration - times)) / 12
        expected.append(-paid / alive(age, duration))
    assert found.terms["asset_share"] == pytest.approx(expected, rel=1e-8, abs=1e-7)
    assert found.terms["retrospective_value"] == pytest.approx(expected, rel=1e-8, abs=1e-7)


def endowments():
    product = templates.endowment(replace(MONTHLY, benefit_frequency="continuous"))
    policies = Policies.of(
        [35.4, 48.9, 52.1], duration=[0.0, 3.37, 11.5], term=[25, 15, 12], amounts={"premium": 0.07}
    )
    return replace(product, options=Options(surrender=True)), policies


def pensions():
    options = Options(surrender=True, free_policy=True)
    policies = Policies.of(
        [38.4, 45.9, 50.1], duration=[6.3, 12.77, 20.5], state=[0, 1, 0], amounts={"premium": 0.8}
    )
    return replace(templates.pension(MONTHLY), options=options), policies


@pytest.mark.parametrize(
    ("book", "changes"),
    [
        (endowments, {}),
        (endowments, {"declared": Bonus(compound_force=0.02, cash_share=0.3)}),
        (pensions, {"benefits_paid": False}),
    ],
)
def test_every_figure_agrees_with_fine_steps_that_have_the_instalments_on_nodes(book, changes):
    product, policies = book()
    valuations = {"gross": Valuation(TECHNICAL), "net": Valuation(TECHNICAL, "preliminary_term")}
    summed = bases_of(product, TECHNICAL, EXPERIENCE, **changes)
    assert summed.model(()).summed_dates
    found, fine = (
        analyse_policies(bases, valuations, policies, with_surplus=valuations)
        for bases in (summed, replace(summed, sums_instalments=False, steps_per_year=24))
    )
    pairs = [(found.terms, fine.terms)]
    for name in valuations:
        for own in (found, fine):
            own.values[name]["loss_sd"] = np.sqrt(own.values[name].pop("loss_variance"))
        pairs += [
            (found.values[name], fine.values[name]),
            (found.surplus[name], fine.surplus[name]),
        ]
    for figures, expected in pairs:
        assert figures.keys() == expected.keys()
        for column, values in figures.items():
            np.testing.assert_allclose(values, expected[column], rtol=0, atol=1e-7, err_msg=column)


def test_a_policys_figures_do_not_depend_on_the_rest_of_the_book():
    product, policies = pensions()
    bases, valuations = bases_of(product, TECHNICAL, EXPERIENCE), {"gross": Valuation(TECHNICAL)}
    whole = analyse_policies(bases, valuations, policies, with_surplus=valuations)
    for row in range(len(policies)):
        one = policies.take(slice(row, row + 1))
        alone = analyse_policies(bases, valuations, one, with_surplus=valuations)
        together = {**whole.terms, **whole.values["gross"]}
        for column, value in {**alone.terms, **alone.values["gross"]}.items():
            np.testing.assert_allclose(
                value[0], together[column][row], rtol=1e-13, atol=1e-14, err_msg=column
            )
