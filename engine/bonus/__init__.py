"""The market value of bonus: Ahmad, Buchardt and Furrer, for a whole fund in force."""

from ultimo.engine.bonus.probabilities import BonusUnits, q_modified_probabilities

__all__ = ["BonusUnits", "q_modified_probabilities"]
