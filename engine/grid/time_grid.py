"""Time grids: each policy steps exactly onto its own payment dates and jumps in rates.

A block of model points is solved together, each in its own column. Arrays have the axes
[step, model point], after any others. Step n runs from node n to node n + 1, and an array of values
at the nodes has those at the start of each step. Every model point ends with at least one step of
no length, whose node carries the payments due at the end of the term; shorter ones are padded with
more. Nodes are durations, in years since issue.
"""

import copy
import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from ultimo.engine.errors import ModelError
from ultimo.engine.grid.date_series import merged
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.numerics.simd import SIMD_WIDTH
from ultimo.engine.numerics.tolerances import INSTANT, NUDGE, TOLERANCE
from ultimo.engine.products.dates import Dates
from ultimo.engine.products.policies import Policies

GAUSS = 0.5 + np.array([-1.0, 1.0]) * math.sqrt(3) / 6
"""The two Gauss points of a step, as shares of its length. Smooth functions are sampled there."""


@dataclass(frozen=True)
class Steps:
    """Intervals of duration on which rates are evaluated, [step, model point].

    A step that is not ``open`` gets a rate of 0: it has no length, lies before issue, or is outside
    the time in which the transition can happen. If ``cover_ends`` gives a duration for each model
    point, a rate at fixed dates has a last date there. ``near_the_end`` marks the lives whose
    certain death in a table's closing year is uniform over that year.
    """

    policies: Policies
    start: Floats
    end: Floats
    open: Flags
    cover_ends: Floats | None = None
    near_the_end: Flags | None = None

    def covering(self, ends: Floats, near_the_end: Flags | None) -> Self:
        """The same steps, for a transition that is insured until the durations ``ends``."""
        covered = copy.copy(self)
        object.__setattr__(covered, "cover_ends", ends)
        object.__setattr__(covered, "near_the_end", near_the_end)
        return covered

    def between(self, since: Floats, until: Floats) -> Self:
        """The same steps, open only between two durations of each model point."""
        fewer = copy.copy(self)
        object.__setattr__(fewer, "open", np.empty_like(self.open))
        _close_outside(self.start, self.end, self.open, since, until, fewer.open)
        return fewer

    def head(self, steps: int) -> Self:
        """The first so many steps."""
        if steps >= len(self.start):
            return self
        part = object.__new__(type(self))
        by_step = {"start", "end", "open", "length", "middle", "time"} & vars(self).keys()
        vars(part).update({field.name: getattr(self, field.name) for field in fields(self)})
        vars(part).update({name: vars(self)[name][:steps] for name in by_step})
        return part

    def steps_before(self, durations: Floats) -> int:
        """The number of steps, at least 1, after which each model point is at its duration."""
        ends = np.minimum(durations, self.end[-1]) - TOLERANCE
        return max(_first_row(self.start, ends, len(ends)), 1)

    def first_step_to(self, durations: Floats) -> int:
        """The first step that ends at or after some model point's duration."""
        return _first_row(self.end, durations - TOLERANCE, 1)

    def padded(self, values: Floats) -> Floats:
        """Extend ``values`` on a ``head``, [..., step, model point], to all steps with zeros."""
        if values.shape[-2:] == self.start.shape:
            return values
        out, steps = np.empty((*values.shape[:-2], *self.start.shape)), values.shape[-2]
        out[..., :steps, :], out[..., steps:, :] = values, 0.0
        return out

    @cached_property
    def length(self) -> Floats:
        """The length of each step, in years."""
        return self.end - self.start

    @cached_property
    def middle(self) -> Floats:
        """The duration halfway through each step, clear of the dates at its ends."""
        return self.start + 0.5 * self.length

    @cached_property
    def points(self) -> Floats:
        """The durations of the Gauss points, [point, step, model point]."""
        return _at_points(self.start, self.length)

    @cached_property
    def issue_year(self) -> Floats:
        """The calendar time of issue, [model point]."""
        if np.isnan(self.policies.year).any():
            raise ModelError("a rate depends on calendar time: give the year of the valuation")
        return self.policies.year - self.policies.duration


@dataclass(frozen=True)
class Grid(Steps):
    """Consecutive steps from the valuation date to the end of each policy's term."""

    @classmethod
    def through(cls, policies: Policies, dates: Iterable[Dates]) -> "Grid":
        """The grid that contains the valuation date, issue, the end of the term and ``dates``."""
        return cls.of(policies, merged(policies, dates))

    @classmethod
    def of(cls, policies: Policies, nodes: Floats) -> "Grid":
        """The grid with these ``nodes``, which are durations, [node, model point]."""
        start, end = nodes[:-1], nodes[1:]
        grid = cls(policies, start, end, np.empty(start.shape, dtype=bool))
        vars(grid)["length"] = length = np.empty_like(start)  # spares the property its own pass
        _step_lengths(start.reshape(-1), end.reshape(-1), length.reshape(-1), grid.open.reshape(-1))
        return grid

    @cached_property
    def time(self) -> Floats:
        """The years from the valuation date to each node, [step, model point]."""
        return self.node_times[:-1]

    @cached_property
    def node_times(self) -> Floats:
        """The same as ``time``, with one more row for the end of the last step."""
        out = np.empty((len(self.start) + 1, len(self.policies)))
        np.subtract(self.start, self.policies.duration, out=out[:-1])
        out[-1] = self.end[-1] - self.policies.duration
        return out

    @cached_property
    def point_times(self) -> Floats:
        """The years from the valuation date to the Gauss points, [point, step, model point]."""
        return _at_points(self.time, self.length)

    @cached_property
    def now(self) -> Ints:
        """Each model point's node at the valuation date: the first, unless the grid is extended."""
        reaches_back = (self.start[0] < self.policies.duration - TOLERANCE).any()
        nodes = self.start if reaches_back else self.start[:1]
        return np.asarray((nodes < self.policies.duration - TOLERANCE).sum(axis=0))

    @cached_property
    def shocked(self) -> Ints:
        """The model points whose step from the valuation date is the instant of a shock."""
        reaching = np.flatnonzero(self.now < len(self.start))  # a grid of the past may end earlier
        length = self.length[self.now[reaching], reaching]
        return reaching[(length > 0) & (length < 2 * INSTANT)]

    @cached_property
    def steps(self) -> Ints:
        """The number of steps of each model point, counting only one of no length."""
        return np.asarray((self.length > 0).sum(axis=0) + 1)

    @cached_property
    def widths(self) -> Ints:
        """For each step, a number of leading model points beyond which all are only padding.

        The longest grids of a block come first, so the solver can leave out the others' later rows.
        """
        out = np.empty(len(self.start), dtype=np.int64)
        _count_running(self.length, out)
        return out

    @cached_property
    def known(self) -> dict[Hashable, Any]:
        """A place for what several payments or bases would each work out for this grid."""
        return {}

    def due(
        self,
        first: Floats,
        frequency: float,
        number: Floats,
        amount: float = 1.0,
        *,
        exactly: bool = False,
    ) -> Floats:
        """An array, [step, model point], with ``amount`` at the nodes of some dates and else 0.

        A model point has ``number`` dates, ``frequency`` a year from the duration ``first``. A date
        inside a step goes to the node that ends it, unless only those ``exactly`` on one are
        wanted.
        """
        out = np.empty_like(self.start)
        _mark_dates(self.start, first, float(frequency), number, float(amount), exactly, out)
        return out

    def nodes_at(self, times: Floats) -> Ints:
        """The node at each of the increasing ``times``, [time, model point]; -1 after the term.

        The times are years from the valuation date, and must be on the grid.
        """
        out = np.empty((len(times), len(self.policies)), dtype=np.int64)
        _find_nodes(self.time, times, out)
        return out


def _at_points(start: Floats, length: Floats) -> Floats:
    """The Gauss points of steps that have these starts and lengths, [point, step, model point]."""
    out: Floats = np.multiply.outer(GAUSS, length)
    out += start
    return out


def at_nodes(values: Floats, nodes: Ints) -> Floats:
    """Read ``values``, [..., step, model point], at the result of ``Grid.nodes_at``.

    The result is [..., time, model point], and 0 after the term.
    """
    out = np.empty((*values.shape[:-2], *nodes.shape))
    flat = np.ascontiguousarray(values, dtype=np.float64).reshape(-1, *values.shape[-2:])
    _read_at_nodes(flat, np.ascontiguousarray(nodes), out.reshape(len(flat), *nodes.shape))
    return out


@kernel
def _first_row(nodes: Floats, durations: Floats, count: int) -> int:
    """Bisect for the first row in which ``count`` model points have reached their duration."""
    low, high = 0, len(nodes)
    while low < high:
        row, reached = (low + high) // 2, 0
        for i in range(len(durations)):
            reached += nodes[row, i] >= durations[i]
        low, high = (low, row) if reached >= count else (row + 1, high)
    return low


@kernel
def _count_running(length: Floats, out: Ints) -> None:
    """Write ``Grid.widths``. A model point runs to the node that ends its last step of length."""
    steps, width = length.shape
    running = 0
    for n in range(steps - 1, 0, -1):
        last = width
        while last > running and not (length[n - 1, last - 1] > 0 or length[n, last - 1] > 0):
            last -= 1
        running = last
        out[n] = min(running + -running % SIMD_WIDTH, width)
    out[0] = width


@kernel
def _close_outside(
    start: Floats, end: Floats, is_open: Flags, since: Floats, until: Floats, out: Flags
) -> None:
    """Write which steps are open and have their middle between ``since`` and ``until``."""
    out[:] = False
    for n in range(len(start)):
        running = 0
        for i in range(len(since)):
            middle = start[n, i] + 0.5 * (end[n, i] - start[n, i])
            out[n, i] = is_open[n, i] & (middle > since[i]) & (middle < until[i])
            running += middle < until[i]
        if not running:
            return


@kernel
def _step_lengths(start: Floats, end: Floats, length: Floats, is_open: Flags) -> None:
    """Write each step's length, and whether it is open: of some length and not before issue."""
    for i in range(len(start)):
        length[i] = end[i] - start[i]
        is_open[i] = (end[i] > start[i]) & (start[i] > -TOLERANCE)


@kernel
def _mark_dates(
    nodes: Floats,
    first: Floats,
    frequency: float,
    number: Floats,
    amount: float,
    exactly: bool,
    out: Floats,
) -> None:
    """Fill ``out`` as ``Grid.due`` describes. Dates before the first node are left out."""
    # Differencing the count of dates so far puts each date on exactly one node.
    passed = np.zeros(len(first))
    for n in range(nodes.shape[0]):
        skips = 1.0 if exactly or n == 0 else 0.0
        for i in range(len(first)):
            earlier = np.floor((nodes[n, i] - TOLERANCE - first[i]) * frequency) + 1.0
            count = np.floor((nodes[n, i] + TOLERANCE - first[i]) * frequency) + 1.0
            count = min(max(count, 0.0), number[i])
            out[n, i] = amount * (count - min(max(earlier * skips, passed[i]), number[i]))
            passed[i] = count


@kernel
def _find_nodes(time: Floats, wanted: Floats, out: Ints) -> None:
    """Write the first node at or after each ``wanted`` time, as ``Grid.nodes_at`` describes."""
    steps, width = time.shape
    for first in range(0, width, 8):  # a cache line of model points at a time
        for k in range(len(wanted)):
            for i in range(first, min(first + 8, width)):
                node = out[k - 1, i] if k else 0
                while 0 <= node < steps and time[np.uint64(node), i] < wanted[k] - NUDGE:
                    node += 1
                out[k, i] = node if node < steps else -1


@kernel
def _read_at_nodes(values: Floats, nodes: Ints, out: Floats) -> None:
    """Copy ``values``, [row, step, model point], at ``nodes`` to ``out``; a node of -1 gives 0."""
    for k in range(len(values)):
        for time in range(nodes.shape[0]):
            for model_point in range(nodes.shape[1]):
                node = nodes[time, model_point]
                out[k, time, model_point] = (
                    values[k, np.uint64(node), model_point] if node >= 0 else 0.0
                )
