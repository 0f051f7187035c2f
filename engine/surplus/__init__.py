"""The distribution of surplus under random interest and random lives.

The method is that of Lysenko, "Stochastic analysis of life insurance surplus". ``projection`` turns
policies into the moments of their cash flows and into simulated histories. ``balance_sheet`` adds
the assets, and gives exact ``moments`` or distributions, by ``recursion`` or ``simulation``. The
names below are public.
"""

from ultimo.engine.surplus.portfolio import Holding, Portfolio

__all__ = [
    "Holding",
    "Portfolio",
]
