"""The distribution of surplus under random interest and random lives.

Lysenko, "Stochastic analysis of life insurance surplus". The names below are public.
"""

from ultimo.engine.surplus.portfolio import Holding, Portfolio

__all__ = [
    "Holding",
    "Portfolio",
]
