"""Expected values, by state, of accounts that a policy builds up: savings, surplus and others."""

from ultimo.engine.savings.accounts import Accounts
from ultimo.engine.savings.affine import Affine, StateWise, solve_affine
from ultimo.engine.savings.contracts import project_savings, retrospective_reserves
from ultimo.engine.savings.dividends import Dividends
from ultimo.engine.savings.projection import Projection

__all__ = [
    "Accounts",
    "Affine",
    "Dividends",
    "Projection",
    "StateWise",
    "project_savings",
    "retrospective_reserves",
    "solve_affine",
]
