"""The mathematics: Markov models, payments and bases, with no input or output.

The names below are public. Other modules are the engine's own and may change.
"""

from ultimo.engine import templates
from ultimo.engine.autoregressive import AutoRegressive
from ultimo.engine.basis import Basis, Expenses
from ultimo.engine.contract import Contract
from ultimo.engine.grid import Moment
from ultimo.engine.guards import ModelError
from ultimo.engine.interest import FlatInterest, YieldCurve
from ultimo.engine.payments import Annuity, LumpSum, OnTransition
from ultimo.engine.product import Options, Product, Transition
from ultimo.engine.rates.improvement import Improvement
from ultimo.engine.rates.laws import G82M, STANDARD_SELECT, Linear, Makeham
from ultimo.engine.rates.masses import AtDates, Mass
from ultimo.engine.rates.tables import Table
from ultimo.engine.returns import Returns
from ultimo.engine.reversionary import Bonus
from ultimo.engine.short_rate import Vasicek
from ultimo.engine.templates import Terms

__all__ = [
    "G82M",
    "STANDARD_SELECT",
    "Annuity",
    "AtDates",
    "AutoRegressive",
    "Basis",
    "Bonus",
    "Contract",
    "Expenses",
    "FlatInterest",
    "Improvement",
    "Linear",
    "LumpSum",
    "Makeham",
    "Mass",
    "ModelError",
    "Moment",
    "OnTransition",
    "Options",
    "Product",
    "Returns",
    "Table",
    "Terms",
    "Transition",
    "Vasicek",
    "YieldCurve",
    "templates",
]
