"""The account between the insurer and its reinsurers, written from the manual.

Every product is under a quota share on original terms. What is left of the products with a sum on
death is under a surplus treaty on risk premiums. Amounts are as the reinsurer sees them.
"""

import math
from dataclasses import replace

from support.ledger.cash import Entry, entries
from support.ledger.days import DAY
from support.ledger.files import toml
from support.ledger.payments import Instalments

QUOTA, RETENTION, LIMIT, LOADING = 0.3, 9000, 15_000, 0.15
COMMISSION = [0.6, 0.3, 0.2, 0.1, 0.1, 0.05]
LAW = {"law": "makeham", "a": 0.001, "b": 5e-5, "c": 1.1}
ON_DEATH = ("term", "whole_life", "endowment")


def with_treaties(book):
    """Give the book with its products under the treaties."""
    products = {
        name: {**keys, "treaties": ["quota", "surplus"][: 1 + (name in ON_DEATH)]}
        for name, keys in book.products.items()
    }
    return replace(book, products=products)


def treaty_sections(frequency):
    """Write the treaties and the reinsurer's basis, with so many risk premiums a year."""
    quota = {"share": QUOTA, "commission": COMMISSION, "default_probability": 0.01}
    surplus = {"retention": RETENTION, "limit": LIMIT, "terms": "risk_premium"}
    surplus |= {"premium_basis": "reinsurer", "premium_loading": LOADING}
    surplus |= {"premium_frequency": frequency, "commission": COMMISSION}
    return (
        f"\n[treaties]\nquota = {toml(quota)}\nsurplus = {toml(surplus)}\n"
        f'\n[bases.reinsurer]\nextends = "technical"\nrates.mortality = {toml(LAW)}\n'
    )


def ceded_entries(book, due_next_day, frequency):
    """Book each treaty's premiums, commission and recoveries of the period."""
    policies = {life.policy.row["policy_id"]: life.policy for life in book.lives}
    gross = entries(book, due_next_day)
    quota = [replace(entry, amount=QUOTA * entry.amount) for entry in gross]
    surplus = [
        replace(entry, amount=_surplus_share(policies[entry.policy_id]) * entry.amount)
        for entry in gross
        if entry.kind == "death" and entry.product in ON_DEATH
    ]
    for life in (life for life in book.lives if life.policy.row["product"] in ON_DEATH):
        surplus += _risk_premiums(life, book, frequency)
    return {
        "quota": [*quota, *_commission(quota, policies, on_original_terms=True)],
        "surplus": [*surplus, *_commission(surplus, policies, on_original_terms=False)],
    }


def _surplus_share(policy):
    benefit = policy.row["benefit"]
    return min(max((1 - QUOTA) * benefit - RETENTION, 0), LIMIT) / benefit


def _risk_premiums(life, book, frequency):
    policy, row = life.policy, life.policy.row

    def yearly(begins):
        age = row["issue_age"] + policy.issue.years_to(begins.date)
        hazard = LAW["a"] + LAW["b"] * LAW["c"] ** age * (LAW["c"] - 1) / math.log(LAW["c"])
        at_risk = _surplus_share(policy) * policy.claim("death", begins.date)
        return at_risk * (1 - math.exp(-hazard)) * (1 + LOADING)

    premiums = Instalments("premium", policy.issue, policy.end, yearly, frequency, True)
    first = policy.issue.date if life.new else book.opening + DAY
    for day, amount in premiums.between(first, book.closing):
        left = row["count"] - sum(leaver.count for leaver in life.exits if leaver.day < day)
        yield Entry(row["policy_id"], row["product"], life.new, "premium", day, amount * left)


def _commission(booked, policies, on_original_terms):
    for entry in (entry for entry in booked if entry.kind == "premium"):
        policy = policies[entry.policy_id]
        is_in_arrears = on_original_terms and not policy.keys.get("premium_in_advance", True)
        year = policy.issue.years_to(entry.day - DAY * is_in_arrears)
        share = COMMISSION[min(year, len(COMMISSION) - 1)]
        yield replace(entry, kind="commission", amount=-share * entry.amount)
