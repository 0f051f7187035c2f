"""The check of a run's stress, under the name by which the plan imports it."""

from ultimo.tasks.stresses.checks import check_stresses

__all__ = ["check_stresses"]
