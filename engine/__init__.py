"""The mathematics: Markov models, payments and bases, with no input or output.

The names below are public. Other modules are the engine's own and may change. To read the code,
start at ``contract``, which values one policy, or at ``solver.thiele``, which states and solves
Thiele's equation.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ultimo.engine import templates
from ultimo.engine.bases.basis import Basis
from ultimo.engine.bases.expenses import Expenses
from ultimo.engine.contract import Contract
from ultimo.engine.errors import ModelError
from ultimo.engine.features.reversionary_bonus import Bonus
from ultimo.engine.interest.autoregressive import AutoRegressive
from ultimo.engine.interest.curves import FlatInterest, YieldCurve
from ultimo.engine.interest.earned import Returns
from ultimo.engine.interest.vasicek import Vasicek
from ultimo.engine.products.accounts import Account
from ultimo.engine.products.dates import Moment
from ultimo.engine.products.indexation import Indexation, Inflation
from ultimo.engine.products.options import Options
from ultimo.engine.products.payments import Annuity, LumpSum, OnTransition
from ultimo.engine.products.product import Product
from ultimo.engine.products.time_in_state import TimeInState
from ultimo.engine.products.transitions import Transition
from ultimo.engine.rates.improvement import Improvement
from ultimo.engine.rates.laws import G82M, STANDARD_SELECT, Linear, Makeham
from ultimo.engine.rates.lives import ByLife
from ultimo.engine.rates.masses import AtDates, Mass
from ultimo.engine.rates.polynomial import GompertzMakeham
from ultimo.engine.rates.tables import Table
from ultimo.engine.rates.time_in_state import ByTimeInState
from ultimo.engine.templates import Terms

if TYPE_CHECKING:
    from ultimo.engine.products.collective_spouse import CollectiveSpouse
    from ultimo.engine.products.second_life import SecondLife
else:
    _ON_REQUEST = {
        "CollectiveSpouse": "products.collective_spouse",
        "SecondLife": "products.second_life",
    }

    def __getattr__(name: str) -> object:
        """Import a name that few books need when it is first asked for."""
        if name not in _ON_REQUEST:
            raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
        return getattr(import_module(f"{__name__}.{_ON_REQUEST[name]}"), name)


__all__ = [
    "G82M",
    "STANDARD_SELECT",
    "Account",
    "Annuity",
    "AtDates",
    "AutoRegressive",
    "Basis",
    "Bonus",
    "ByLife",
    "ByTimeInState",
    "CollectiveSpouse",
    "Contract",
    "Expenses",
    "FlatInterest",
    "GompertzMakeham",
    "Improvement",
    "Indexation",
    "Inflation",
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
    "SecondLife",
    "Table",
    "Terms",
    "TimeInState",
    "Transition",
    "Vasicek",
    "YieldCurve",
    "templates",
]
