"""The sections of the valuation file."""
