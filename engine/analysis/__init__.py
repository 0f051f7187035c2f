"""Policy values in full, and the surplus that a valuation lets emerge."""

from ultimo.engine.analysis.bases import Valuation
from ultimo.engine.analysis.contract import Analysis

__all__ = ["Analysis", "Valuation"]
