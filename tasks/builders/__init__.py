"""From the valuation file's settings and the portfolio's columns to the engine's objects."""
