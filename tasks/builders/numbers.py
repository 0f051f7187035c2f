"""Numbers of the valuation file that may differ by policy, as the engine takes them."""

from ultimo.engine.products.policies import PerPolicy
from ultimo.schemas.settings.number_columns import NumberColumn


def number_of(setting: float | NumberColumn) -> float | PerPolicy:
    """A plain number as it is, and a column as a reference to the policies' parameter."""
    return PerPolicy(setting.parameter) if isinstance(setting, NumberColumn) else setting
