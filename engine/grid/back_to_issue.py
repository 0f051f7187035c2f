"""Extended grids, which start before the valuation date, for what depends on a policy's history."""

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
    """A ``grid`` that has been extended backward from an original grid of so many ``steps``.

    ``now`` is the node at which the original starts, [model point], and from there on the two have
    the same nodes. Time still runs from the valuation date: earlier times are negative, and their
    discount factors accumulate.
    """

    grid: Grid
    now: Ints
    steps: int

    def ahead(self, values: Floats) -> Floats:
        """The part of ``values``, [..., step, model point], that lies on the original grid."""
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
    """Extend a grid back to the durations ``since``, by default to issue.

    The new part contains ``dates``, and the negative ones of ``knots``, which are years from the
    valuation date. Without ``with_future`` the result ends where ``grid`` starts. That may itself
    be before the valuation date.
    """
    policies = grid.policies
    start = np.minimum(since, policies.duration)
    earlier = replace(
        policies,
        duration=start,
        year=policies.year - (policies.duration - start),
        parameters={**policies.parameters, _NOW: policies.duration},
    )
    knot_dates = (Dates(Moment(_NOW, knot)) for knot in knots if knot < 0)
    earlier_nodes = Grid.through(earlier, [*dates, *knot_dates]).start
    now = (earlier_nodes < grid.start[0] - TOLERANCE).sum(axis=0)
    later_nodes = np.concatenate([grid.start, grid.end[-1:]]) if with_future else grid.start[[0, 0]]
    node = np.arange(now.max() + len(later_nodes))[:, None]
    nodes = np.where(
        node < now,
        earlier_nodes[np.minimum(node[:, 0], len(earlier_nodes) - 1)],
        pick(later_nodes, np.clip(node - now, 0, len(later_nodes) - 1)),
    )
    return ExtendedGrid(Grid.of(policies, nodes), now, len(later_nodes) - 1)


def pick(values: Floats, nodes: Ints) -> Floats:
    """Read ``values``, [..., step, model point], at each model point's own ``nodes``.

    ``nodes`` is [..., model point], and its axes replace the last two of ``values``.
    """
    return np.ascontiguousarray(values[..., nodes, np.arange(values.shape[-1])])
