"""Copying arrays that are computed once for each schedule to the model points on that schedule."""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.products.policies import Policies


@dataclass(frozen=True, eq=False)
class Broadcast:
    """Copies arrays from a grid with a column for each schedule to a grid of model points.

    The model points are sorted by schedule: those from ``starts[k]`` to just before ``starts[k +
    1]`` take column ``first`` + k. Only the first ``steps`` steps are copied, as none of these
    schedules has more.
    """

    steps: int
    first: int
    starts: Ints

    @classmethod
    def of(cls, common: Grid, columns: Ints) -> "Broadcast":
        """The broadcast to model points that take these ``columns``, in rising order, of a grid."""
        first, last = int(columns[0]), int(columns[-1]) + 1
        starts = np.searchsorted(columns, np.arange(first, last + 1))
        return cls(int(common.steps[first:last].max()), first, starts)

    def __call__(self, values: Floats) -> Floats:
        """Copy ``values`` from [..., step, schedule] to [..., step, model point]."""
        out = np.empty((*values.shape[:-2], self.steps, self.starts[-1]))
        flat = values.reshape(-1, *values.shape[-2:])
        _copy_columns(flat, self.first, self.starts, out.reshape(len(flat), self.steps, -1))
        return out

    def grid(self, common: Grid, policies: Policies) -> Grid:
        """The grid of the model points ``policies``, from their schedules' ``common`` grid."""
        nodes = np.empty((self.steps + 1, len(policies)))
        _copy_columns(
            common.start[None], self.first, self.starts, nodes[:-1].reshape(1, self.steps, -1)
        )
        nodes[-1] = nodes[-2]
        return Grid.of(policies, nodes)


@kernel
def _copy_columns(values: Floats, first: int, starts: Ints, out: Floats) -> None:
    """Fill ``out``, [point, step, model point], from ``values``, [point, step, schedule]."""
    for point in range(len(out)):
        for n in range(out.shape[1]):
            for k in range(len(starts) - 1):
                value = values[point, n, first + k]
                for model_point in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                    out[point, n, model_point] = value
