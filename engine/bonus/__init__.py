"""The market value of future bonus, for a whole fund in force, after Ahmad, Buchardt and Furrer.

``valuation`` is the entry point. It solves each cohort once (``cohort_inputs``), projects the fund
through the scenarios (``projection``, ``fund_kernel``) and averages the outcomes (``estimates``).
``rules`` has the dividend rules and investments, and ``kappa_rule`` applies the first of them.
"""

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
