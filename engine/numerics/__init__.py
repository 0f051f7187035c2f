"""Numerical tools that know nothing of insurance: array types, kernels and the Magnus step."""
