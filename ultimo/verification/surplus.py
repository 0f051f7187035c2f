"""Lysenko, "Stochastic analysis of life insurance surplus": premiums, moments and insolvency."""

import csv
from collections.abc import Iterator
from functools import cache
from importlib.resources import files

import numpy as np

from ultimo import engine
from ultimo.engine.surplus import Holding, Portfolio
from ultimo.verification import Figure

INTEREST = engine.AutoRegressive(start=0.08, mean=0.06, persistence=0.9, volatility=0.01)
_PREMIUMS = {
    "term": {5: 1.2691, 10: 1.3675, 25: 2.0883},
    "endowment": {5: 160.2407, 10: 67.9009, 25: 17.5089},
}
# Table, product, policies (None: limiting), year, given force, quantity, statistic, per policy.
_MOMENTS = (
    ("3.1", "term", 1, 4, 0.04, "retrospective_gain", "mean", -0.0142),
    ("3.1", "term", 1, 2, None, "stochastic_surplus", "sd", 77.4156),
    ("3.2", "endowment", 1, 1, 0.06, "prospective_loss", "mean", 201.5997),
    ("3.2", "endowment", 1, 4, None, "stochastic_surplus", "mean", 1.9303),
    ("4.2", "endowment", 100, 4, None, "retrospective_gain", "sd", 29.1919),
    ("4.3", "term", 100, 0, None, "prospective_loss", "sd", 6.6409),
    ("4.4", "endowment", None, 2, None, "prospective_loss", "sd", 31.9528),
    ("4.5", "term", 100_000, 4, None, "accounting_surplus", "sd", 0.2782),
    ("4.6", "endowment", 100, 3, 0.08, "accounting_surplus", "sd", 6.4739),
    ("4.8", "endowment", None, 4, None, "stochastic_surplus", "sd", 42.0998),
)
# The thesis's own grid is too coarse, so these are from an independent simulation of 4 million
# paths: table, product, term, policies, loading, year, probability, and that for any year so far.
_INSOLVENCY = (
    ("5.1", "endowment", 10, 100, 0.1, 2, 0.02354, 0.02446),
    ("5.1", "endowment", 10, 100, 0.1, 10, 0.14468, 0.22682),
    ("5.5", "term", 5, 1000, 0.0, 3, 0.48056, 0.60015),
    ("5.6", "term", 5, None, 0.0, 1, 0.49169, 0.49169),
)


@cache
def basis() -> engine.Basis:
    """Canada 1991, men, and the thesis's interest."""
    table = files("ultimo.data.examples") / "solvency" / "canada_1991_male.csv"
    rows = csv.DictReader(table.read_text(encoding="utf-8").splitlines())
    mortality = engine.Table(np.array([float(row["qx"]) for row in rows]))
    return engine.Basis(INTEREST, {"mortality": mortality})


def contract(product: str, term: int) -> engine.Contract:
    """Return the thesis's contract of this template and term: 1000 on a life aged 30."""
    template = getattr(engine.templates, product)
    return engine.Contract(template(), issue_age=30, term=term, benefit=1000, steps_per_year=1)


def portfolio(
    product: str, term: int, policies: int | None, loading: float = 0.0, surplus: float = 0.0
) -> Portfolio:
    """One of the thesis's portfolios, with an initial ``surplus`` per policy."""
    holding = Holding(contract(product, term), basis(), count=policies or 1, loading=loading)
    return Portfolio(INTEREST, [holding], assets=surplus * holding.count, limiting=not policies)


def figures() -> Iterator[Figure]:
    """Compute the premiums, the moments of surplus and the probabilities of insolvency."""
    for product, premiums in _PREMIUMS.items():
        for term, expected in premiums.items():
            premium = contract(product, term).equivalence_premium(basis())
            name = f"premium, {term}-year {product}"
            yield Figure("Lysenko", name, expected, premium, 5e-5, is_printed=True)
    for table, product, policies, year, force, quantity, statistic, expected in _MOMENTS:
        moments = portfolio(product, 5, policies).moments(year, force_of_interest=force)
        obtained = getattr(getattr(moments, quantity), statistic) / (policies or 1)
        given = "" if force is None else f" given a force of {force}"
        name = f"{statistic} of {quantity.replace('_', ' ')} at {year}{given}"
        yield Figure(f"Lysenko, table {table}", name, expected, obtained, 5e-5, is_printed=True)
    recursion = cache(lambda *key: portfolio(*key).distributions())
    for table, product, term, policies, loading, year, expected, so_far in _INSOLVENCY:
        law = recursion(product, term, policies, loading)[year]
        source = f"Lysenko, table {table}, simulated"
        yield Figure(source, f"deficit at {year}", expected, law.probability, 1e-3)
        yield Figure(source, f"deficit by {year}", so_far, law.probability_by_year, 1e-3)
