"""Expected values, by state, of accounts that a policy builds up: savings, surplus and others."""

from ultimo.engine.savings.affine import Affine, solve_affine
from ultimo.engine.savings.contracts import project_savings, retrospective_reserves
from ultimo.engine.savings.dividends import Dividends

__all__ = [
    "Affine",
    "Dividends",
    "project_savings",
    "retrospective_reserves",
    "solve_affine",
]
