"""Transition rates: laws, tables, improvements, and ways to change and combine them."""
