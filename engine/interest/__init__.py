"""Discount functions: flat rates, yield curves and models of the short rate."""
