"""The engine's error, and the checks on numbers that raise it."""

import math


class ModelError(ValueError):
    """A product, basis or policy that cannot be valued as given."""


def require(name: str, value: float, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse a value that is not finite or lies outside [low, high]."""
    if not math.isfinite(value):
        raise ModelError(f"{name} must be a finite number, not {value}")
    if not low <= value <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ModelError(f"{name} must be {bounds}, not {value:g}")


def require_one_of(name: str, value: str, *allowed: str) -> None:
    """Refuse a word that is not among the allowed ones."""
    if value not in allowed:
        raise ModelError(f"{name} must be one of {', '.join(allowed)}, not '{value}'")
