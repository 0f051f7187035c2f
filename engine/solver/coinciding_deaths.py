"""Two lives whose deaths happen at fixed dates, and so can both die on the same one.

A chain makes one transition on a date. So where the lives die with the probabilities m and n, the
probability m n is moved from the death that acts first to the transition of both lives at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.transitions import Transition

if TYPE_CHECKING:
    from ultimo.engine.solver.markov_chain import Edge


def with_coinciding_deaths(
    edges: "Sequence[Edge]", own_mass: Callable[[Transition], Floats | None]
) -> "list[Edge]":
    """Return the edges of a chain, with the deaths of both lives on one date as one transition.

    ``own_mass`` gives a transition's probabilities as if no other acted on its dates.
    """
    result = list(edges)
    deaths = [k for k, own in enumerate(edges) if own.transition.ends_a_life]
    for k, later in combinations((k for k in deaths if edges[k].mass is not None), 2):
        first, second = edges[k].transition, edges[later].transition
        if first.source != second.source or first.life == second.life:
            continue
        together = np.multiply(np.asarray(edges[k].mass), np.asarray(own_mass(second)))
        windows = {(own.since, own.until) for own in (first, second)}
        places = (
            place
            for place, own in enumerate(edge.transition for edge in edges)
            if (own.source, own.life) == (first.source, "both") and own.is_death
            if (own.since, own.until) in windows
        )
        if (both := next(places, None)) is not None:
            result[k] = replace(result[k], mass=np.asarray(result[k].mass) - together)
            so_far = result[both].mass
            result[both] = replace(result[both], mass=together + (0 if so_far is None else so_far))
        elif together.any():
            raise ModelError(
                f"both lives can die on the same date in '{first.source}': add an optional "
                'transition from it with life = "both", or let deaths happen at any time'
            )
    return result
