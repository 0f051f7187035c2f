"""Expected values, by state, of accounts that a policy builds up: savings, surplus and others.

The method is that of the paper *Retrospective reserves and bonus*. ``dynamics`` writes down the
accounts' equations and ``purchases``, ``lump_sums``, ``contribution`` and ``sharing`` those of the
dividends. ``affine_solver`` solves them, and ``projection`` does all that for many policies, on the
dates that ``grids`` chooses.
"""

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
