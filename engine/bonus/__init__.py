"""The market value of bonus: Ahmad, Buchardt and Furrer, for a whole fund in force."""

from ultimo.engine.bonus.q_modified import q_modified_probabilities
from ultimo.engine.bonus.rules import (
    Contribution,
    Dividend,
    FixedRate,
    Fund,
    Holders,
    Investment,
    Kappa,
    Shape,
)
from ultimo.engine.bonus.valuation import Member, value_bonus

__all__ = [
    "Contribution",
    "Dividend",
    "FixedRate",
    "Fund",
    "Holders",
    "Investment",
    "Kappa",
    "Member",
    "Shape",
    "q_modified_probabilities",
    "value_bonus",
]
