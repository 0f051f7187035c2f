"""Checks of the named stresses, and the tasks that compare stressed with unstressed values."""
