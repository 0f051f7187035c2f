"""Applying a named stress to a cohort's model."""

from ultimo.engine.model import Model
from ultimo.tasks.work import Cohort, Setup


def stressed_model(setup: Setup, cohort: Cohort, model: Model) -> Model:
    raise NotImplementedError
