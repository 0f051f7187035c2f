"""The market value of future bonus, for a whole fund in force, after Ahmad, Buchardt and Furrer.

``valuation`` is the entry point. It solves each cohort once (``cohort_inputs``), projects the fund
through the scenarios (``projection``, ``fund_kernel``) and averages the outcomes (``estimates``).
``rules`` has the dividend rules and investments, and ``kappa_rule`` applies the first of them.
``management`` has what a board decides each year, and ``managed_run`` applies that.
"""

from ultimo.engine.bonus.holdings import Holdings
from ultimo.engine.bonus.management import (
    DeRisking,
    DynamicSurrender,
    Owners,
    Smoothed,
    TerminalBonus,
)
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
    "DeRisking",
    "Dividend",
    "DynamicSurrender",
    "FixedRate",
    "Fund",
    "Holders",
    "Holdings",
    "Investment",
    "Kappa",
    "Member",
    "Owners",
    "Shape",
    "Smoothed",
    "TerminalBonus",
    "q_modified_probabilities",
    "value_bonus",
]
