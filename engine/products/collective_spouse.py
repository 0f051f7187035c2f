"""The spouse of a collective pension, who is known only by statistics until the insured dies.

With g(x) the probability of being married at the age x of death, and w_k(x) the probability that
the spouse is d_k years older, a death at the intensity μ(x) leads to a state of its own for each
difference, at the intensity μ(x) g(x) w_k(x). In that state the spouse dies at the age x + d_k.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.products.shares import ShareByAge

MOST_DIFFERENCES = 15
"""Each difference of age adds a state, or two where a deferred annuity has a guarantee."""


@dataclass(frozen=True, kw_only=True)
class CollectiveSpouse:
    """The probability of being ``married``, and the distribution of the spouse's age.

    The spouse is older than the insured by one of the ``age_differences``, in proportion to the
    ``weights``. ``married`` has one probability, or one for each of the insured's ``ages``, and
    ``weights`` has one row, or one for each of those ages. Between the ages, the probability of
    leaving a spouse with each difference is linear; outside them it is level.
    """

    married: tuple[float, ...]
    age_differences: tuple[float, ...]
    weights: tuple[tuple[float, ...], ...] = ()
    ages: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        """Refuse numbers that are out of range, and lists whose lengths do not fit together."""
        count, differences = max(len(self.ages), 1), self.age_differences
        if any(later <= age for age, later in pairwise(self.ages)):
            raise ModelError("the ages of a collective spouse must rise")
        if len(self.married) not in (1, count) or len(self.weights) not in (0, 1, count):
            raise ModelError("married and weights need one entry, or one for each of the ages")
        if not 0 < len(set(differences)) == len(differences) <= MOST_DIFFERENCES:
            raise ModelError(f"give from 1 to {MOST_DIFFERENCES} distinct age_differences")
        if not self.weights and len(differences) > 1:
            raise ModelError("several age_differences need their weights")
        for probability in self.married:
            require("married", probability, 0, 1)
        for difference in differences:
            require("an age difference", difference, -50, 50)
        for row in self.weights:
            if len(row) != len(differences) or not (min(row) >= 0 < sum(row) < np.inf):
                raise ModelError(
                    "weights need a number of 0 or more for each of the age_differences, not all 0"
                )

    def shares(self) -> dict[float | None, ShareByAge]:
        """The shares of deaths by the spouse's difference of age; None is for the unmarried."""
        ages = self.ages or (0.0,)
        weights = np.array(self.weights or [[1.0]], dtype=np.float64)
        married = np.broadcast_to(np.array(self.married, dtype=np.float64), len(ages))[:, None]
        parts = np.hstack([1 - married, married * weights / weights.sum(axis=1, keepdims=True)])
        earlier = parts.cumsum(axis=1) - parts
        return {
            difference: ShareByAge(ages, tuple(parts[:, k].tolist()), tuple(earlier[:, k].tolist()))
            for k, difference in enumerate((None, *self.age_differences))
        }
