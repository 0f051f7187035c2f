"""Transition rates: laws, tables and ways to combine them."""
