"""Building the engine's objects from the valuation file's settings and the portfolio."""
