"""Grids that reach back before the valuation date, for what depends on a policy's past."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import Dates, Moment

_NOW = "valuation date"


@dataclass(frozen=True, eq=False)
class ExtendedGrid:
    """A ``grid`` that starts early, and the node ``now`` in each lane at which it used to start.

    Its clock still runs from the valuation date: earlier times are negative, and discounting them
    accumulates. From ``now`` on it has the nodes of the grid that it came from, of ``steps`` steps.
    """

    grid: Grid
    now: Ints
    steps: int

    def ahead(self, values: Floats) -> Floats:
        """Move [..., step, lane] values to the grid that this one came from."""
        nodes = np.minimum(self.now + np.arange(self.steps)[:, None], len(self.grid.start) - 1)
        return pick(values, nodes)


def extend_back(
    grid: Grid,
    dates: Iterable[Dates],
    since: Floats | float = 0.0,
    *,
    knots: Iterable[float] = (),
    with_future: bool = True,
) -> ExtendedGrid:
    """Extend a grid back to the durations ``since``, through ``dates`` and the times ``knots``.

    The grid may itself start before the valuation date.
    """
    policies = grid.policies
    start = np.minimum(since, policies.duration)
    earlier = replace(
        policies,
        duration=start,
        year=policies.year - (policies.duration - start),
        parameters={**policies.parameters, _NOW: policies.duration},
    )
    bends = (Dates(Moment(_NOW, knot)) for knot in knots if knot < 0)
    old = Grid.through(earlier, [*dates, *bends]).start
    now = (old < grid.start[0] - TOLERANCE).sum(axis=0)
    new = np.concatenate([grid.start, grid.end[-1:]]) if with_future else grid.start[[0, 0]]
    node = np.arange(now.max() + len(new))[:, None]
    nodes = np.where(
        node < now,
        old[np.minimum(node[:, 0], len(old) - 1)],
        pick(new, np.clip(node - now, 0, len(new) - 1)),
    )
    return ExtendedGrid(Grid.of(policies, nodes), now, len(new) - 1)


def pick(values: Floats, nodes: Ints) -> Floats:
    """[..., step, lane] values at the ``nodes``, [..., lane], of each lane."""
    return np.ascontiguousarray(values[..., nodes, np.arange(values.shape[-1])])
