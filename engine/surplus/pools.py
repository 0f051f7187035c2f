"""Dealing a large book into groups, each of which draws fewer histories than there are paths.

Lives are independent of each other and of interest. So each group can have a pool of paths / groups
histories of its own, and a path takes one from every pool. That is nearly as good as independent
paths if the pools see enough of even the rare events.
"""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis
from ultimo.engine.valuation.model import Model

GROUP_SIZE = 250
"""The number of policies that is always enough for a group."""

STRATIFIED_GROUP_SIZE = 64
"""The number that is enough where each policy's histories should have its rarest event every year.

The histories of single lives are stratified, so that event then comes about as often as it should.
"""

_MOST_GROUPS, _SMALLEST_POOL = 32, 64
_UNPOOLED = 32
"""The number of largest policies that get a history of their own on every path."""
_SURVEYED = 500


@dataclass(frozen=True)
class Pools:
    """The rows of histories that each policy is drawn for: ``first_row`` to before ``stop_row``.

    The paths have the first rows. Then come so many ``groups``, perhaps none, with ``size`` rows
    each. ``has_counts`` says whether any policy stands for several lives.
    """

    groups: int
    size: int
    first_row: Ints
    stop_row: Ints
    has_counts: bool

    @classmethod
    def of(cls, model: Model, policies: Policies, scale: Floats, paths: int) -> "Pools":
        """Deal out policies with whole counts, whose payments are multiplied by ``scale``."""
        most = min(len(policies) // STRATIFIED_GROUP_SIZE, _MOST_GROUPS, paths // _SMALLEST_POOL)
        groups, has_counts = min(len(policies) // GROUP_SIZE, most), policies.count > 1
        if most > max(groups, 1) and not has_counts.any():
            groups = max(groups, min(int(paths * _rarest_rate(model, policies)), most))
        groups = groups if groups > 1 else 0
        size = -(-paths // max(groups, 1))
        # Dealt by size, the groups carry about the same risk.
        sizes = np.max(np.abs(list(policies.amounts.values())), axis=0) * scale
        rank = np.argsort(np.argsort(-sizes * np.sqrt(policies.count), kind="stable"))
        is_pooled = (rank >= _UNPOOLED) & bool(groups)
        first = np.where(is_pooled, paths + rank % max(groups, 1) * size, 0)
        stop = first + np.where(is_pooled, size, paths)
        return cls(groups, size, first, stop, bool(has_counts.any()))


def _rarest_rate(model: Model, policies: Policies) -> float:
    """Estimate how often a policy makes the product's rarest transition in the coming year.

    It is the mean over a sample of the policies. Transitions that cannot happen yet do not count.
    """
    sample = model.with_terms(
        policies.take(np.arange(0, len(policies), -(-len(policies) // _SURVEYED)))
    )
    sample = replace(sample, term=np.minimum(sample.term, np.maximum(sample.duration, 0.0) + 1))
    grid, means = Grid.through(sample, model.dates), []
    for edge in DiscretisedBasis.of(model, model.market, grid).chain.edges:
        hazard = np.zeros_like(grid.length) if edge.mass is None else edge.mass
        if edge.intensity is not None:
            hazard = hazard + edge.intensity.mean(axis=0) * grid.length
        means.append(float(np.minimum(hazard.sum(axis=0), 1.0).mean()))
    return min((mean for mean in means if mean > 0), default=0.0)
