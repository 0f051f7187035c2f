"""Valuing many policies at once: model points, blocks, policy values and portfolio means."""
