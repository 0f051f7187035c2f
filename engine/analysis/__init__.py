"""The analysis of policy values, and of the surplus that emerges under a valuation basis."""

from ultimo.engine.analysis.bases import Valuation
from ultimo.engine.analysis.contract import Analysis

__all__ = ["Analysis", "Valuation"]
