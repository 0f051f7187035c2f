"""Solvency capital: losses under standard shocks at every future year, and their aggregation."""
