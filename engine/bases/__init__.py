"""Bases, which put interest, transition rates and expenses together, and stresses of them."""
