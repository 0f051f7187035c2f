"""Transition matrices and cash flows on a grid, and Thiele's and Kolmogorov's equations."""
