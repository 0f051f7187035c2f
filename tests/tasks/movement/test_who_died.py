"""Records of death that leave in doubt what a policy on two lives has paid."""

import pytest

from two_quarters import by_source, close_with, messages, open_with

BOOK = """
bases.technical = { interest.effective = 0.02, rates.mortality.intensity = 0.01 }
products.contingent = { template = "term", second_life.cover = "second_life_first" }
products.last = { template = "term", second_life.cover = "second_death" }
products.first = { template = "term", second_life.cover = "first_death" }
"""
POLICY = {"issue_age": 60, "second_issue_age": 55, "issue_date": "2020-01-01", "term_years": 20}


def policy(name, product, **more):
    return POLICY | {"policy_id": name, "product": product, "benefit": 1000, "premium": 9} | more


def test_each_doubt_is_named_and_the_sum_follows_the_record(tmp_path):
    opening = [
        policy("unnamed", "contingent"),
        policy("gone", "last"),
        policy("swapped", "last"),
        policy("twice", "last", state="first_only"),
        policy("plain", "first"),
    ]
    causes = ["death", "death_of_first", "death_of_first", "death_of_second", "death"]
    exits = [
        {"policy_id": own["policy_id"], "cause": cause, "date": "2026-08-10"}
        for own, cause in zip(opening, causes, strict=True)
    ]
    open_with(tmp_path, BOOK, opening)
    later = close_with(tmp_path, BOOK, [policy("swapped", "last", state="first_only")], exits)
    found = messages(later)
    assert "give the cause death_of_first or death_of_second (1: unnamed)" in found
    assert "keep the policy in the portfolio in its new state (1: gone)" in found
    assert "correct who died, or the state (1: swapped)" in found
    assert "had lost already, are paid nothing (1: twice)" in found
    assert "plain" not in found
    for product, paid in {"contingent": 1000, "first": 1000, "last": 0}.items():
        steps, profit = (by_source(later, name, product=product) for name in ("movement", "profit"))
        cash = steps["expected_benefits"] + profit["benefits"] + steps["deaths"] + profit["deaths"]
        assert cash == pytest.approx(-paid, abs=1e-6)


def test_a_guarantee_that_runs_out_after_a_single_death_is_paid_to_its_end(tmp_path):
    book = BOOK.split("products")[0] + (
        'products.a = { template = "immediate_annuity", benefit_frequency = 12, '
        "guarantee_years = 5 }"
    )
    row = {"product": "a", "issue_age": 70, "issue_date": "2021-09-20", "benefit": 1200}
    rows = [row | {"policy_id": "A"}, row | {"policy_id": "B", "benefit": 0}]
    open_with(tmp_path, book, rows)
    exits = [{"policy_id": "A", "cause": "death", "date": "2026-07-05"}]
    later = close_with(tmp_path, book, rows[1:], exits)
    paid = by_source(later)["expected_benefits"] + by_source(later, "profit")["benefits"]
    assert paid == pytest.approx(-200)  # on 20 July and 20 August
