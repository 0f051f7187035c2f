"""The stage solvency_ii: technical provisions, capital requirements and own funds."""
