"""Policy values in full, and the surplus that a valuation lets emerge."""

from ultimo.engine.analysis.bases import Valuation
from ultimo.engine.analysis.contract import Analysis
from ultimo.engine.analysis.surplus import Surplus
from ultimo.engine.analysis.values import PremiumSplit

__all__ = ["Analysis", "PremiumSplit", "Surplus", "Valuation"]
