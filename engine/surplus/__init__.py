"""The distribution of surplus under random interest and random lives.

Lysenko, "Stochastic analysis of life insurance surplus". The names below are public.
"""

from ultimo.engine.surplus.distribution import Distribution
from ultimo.engine.surplus.moments import Moments, Spread
from ultimo.engine.surplus.portfolio import Holding, Portfolio, Simulated

__all__ = ["Distribution", "Holding", "Moments", "Portfolio", "Simulated", "Spread"]
