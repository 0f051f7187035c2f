"""Economic scenarios under the pricing measure: simulated by Hull-White, or given as a table."""

from ultimo.engine.scenarios.hull_white import Equity, HullWhite, Property
from ultimo.engine.scenarios.tabulated import ScenarioTable

__all__ = ["Equity", "HullWhite", "Property", "ScenarioTable"]
