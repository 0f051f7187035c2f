"""The second life of a policy: its age and loading, and the dates that follow its age.

They are kept among the policies' parameters, under names that start with ``SECOND``. Rates know one
life only, so a rate of the second life is given a copy of the policies in which that life stands in
the place of the first.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.dates import Dates, Moment, Window
from ultimo.engine.products.policies import Policies

SECOND = "second life's "
"""Precedes the name of a parameter to give the second life's own value of it."""

SECOND_AGE, SECOND_LOADING, SECOND_ROUNDING = (
    SECOND + name for name in ("issue_age", "mortality_loading", "age_rounding")
)


def second_life_parameters(
    issue_age: ArrayLike, mortality_loading: ArrayLike = 1.0, age_rounding: ArrayLike = 0.0
) -> dict[str, ArrayLike]:
    """The parameters that give policies a second life, with the meanings of ``Policies``."""
    return {SECOND_AGE: issue_age, SECOND_LOADING: mortality_loading, SECOND_ROUNDING: age_rounding}


def as_second_life(policies: Policies, age_difference: float | None = None) -> Policies:
    """The policies with the second life's age, loading and parameters in place of the first's.

    With an ``age_difference`` the second life is not a known person, but an unloaded life that is
    so many years older than the first.
    """
    parameters = policies.parameters
    own = {n.removeprefix(SECOND): v for n, v in parameters.items() if n.startswith(SECOND)}
    if age_difference is not None:
        age, loading = policies.issue_age + age_difference, np.ones(len(policies))
        rounding = policies.age_rounding
    elif SECOND_AGE in parameters:
        age, loading = parameters[SECOND_AGE], parameters[SECOND_LOADING]
        rounding = parameters.get(SECOND_ROUNDING, np.zeros(len(policies)))
    else:
        raise ModelError("the product is on two lives: give the age of the second life")
    return replace(
        policies,
        issue_age=age,
        mortality_loading=loading,
        age_rounding=rounding,
        parameters={**parameters, **own},
    )


@dataclass(frozen=True, kw_only=True)
class _SecondAge(Moment):
    """The time at which the second life reaches the age ``years``.

    ``scale`` is the moment of age 0 as a rate counts it, which may include shifts of age.
    """

    scale: Moment
    age_difference: float | None

    def duration(self, policies: Policies) -> Floats:
        """Return the moment as time since issue, for each policy."""
        is_plain = type(self.scale) is Moment and not self.own_years and self.age_difference is None
        if is_plain and SECOND_AGE in policies.parameters:  # which needs no copy of the policies
            return self.years - policies.parameters[SECOND_AGE]
        moment = replace(self.scale, years=self.years, own_years=self.own_years)
        return moment.duration(as_second_life(policies, self.age_difference))


def moment_of_second(moment: Moment, age_difference: float | None = None) -> Moment:
    """The same moment by the second life's age, if it is given as an age."""
    if moment.clock != "age":
        return moment
    scale = replace(moment, years=0.0, own_years=None)
    return _SecondAge(
        "age", moment.years, own_years=moment.own_years, scale=scale, age_difference=age_difference
    )


def dates_of_second(dates: Dates, age_difference: float | None = None) -> Dates:
    """The same series of dates, with every age in it taken as the second life's."""

    def moved(moment: Moment) -> Moment:
        return moment_of_second(moment, age_difference)

    window = dates.window and Window(moved(dates.window.opens), moved(dates.window.closes))
    return replace(dates, first=moved(dates.first), last=moved(dates.last), window=window)
