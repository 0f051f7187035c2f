"""Drafting a valuation file from an extract, with a mark on all that the actuary must decide."""
