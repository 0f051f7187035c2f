"""Finding what policies have in common, so that nothing is worked out twice.

Policies that differ only in their amounts are one *risk*, and share the values of unit streams.
Risks that differ only in their chances have one *timing*, and share a grid, the payments on it and
their discount factors. Both are exact: no policy's value depends on the others.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ultimo.engine.features.options import SIZE
from ultimo.engine.grid.time_grid import dates_by_age, most_nodes
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.products.payments import LumpSum
from ultimo.engine.products.policies import AmountDriver, Groups, Policies, distinct, sort_by
from ultimo.engine.valuation.model import Model

_WORTH_SHARING = 2
"""The risks to a timing, on average, from which copying payments is cheaper than laying them."""


@dataclass(frozen=True, eq=False)
class ModelPoints:
    """The distinct risks of some ``policies``: timing by timing, the longest grids first.

    ``each`` has one policy for each risk, and ``place`` gives each policy's risk. Timing k has the
    risks from ``starts[k]`` to ``starts[k + 1]``, and at most ``nodes[k]`` nodes.
    """

    policies: Policies
    each: Policies
    place: Ints
    starts: Ints
    nodes: Ints
    _held: dict[AmountDriver, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, policies: Policies, *, by_amounts: bool = False) -> "ModelPoints":
        """With ``by_amounts`` the policies of a risk differ in nothing but their ``count``."""
        policies = model.prepare(policies)
        groups = distinct(_model_point_keys(model, policies, by_amounts))
        each = policies.take(groups.first)
        schedules = distinct(_schedule_keys(model, each))
        if _WORTH_SHARING * len(schedules.first) > len(each):
            schedules = Groups(np.arange(len(each)), np.arange(len(each)))
        nodes = most_nodes(each.take(schedules.first), model.dates)
        longest, _ = sort_by(nodes.max(initial=0) - nodes)
        order, starts = sort_by(_inverse(longest)[schedules.group])
        return cls(
            policies, each.take(order), _inverse(order)[groups.group], starts, nodes[longest]
        )

    @property
    def share_schedules(self) -> bool:
        return len(self.nodes) < len(self.each)

    def members(self, span: slice) -> Ints:
        """The rows of the policies of some consecutive risks, risk by risk."""
        rows, starts = self._members
        return rows[starts[span.start] : starts[span.stop]]

    @cached_property
    def _members(self) -> tuple[Ints, Ints]:
        return sort_by(self.place)

    def held(self, driver: AmountDriver) -> Floats:
        """The units of a stream that each policy holds, ``count`` included."""
        if driver not in self._held:
            self._held[driver] = self.policies.weight(driver) * self.policies.count
        return self._held[driver]

    def total(self, values: Floats) -> Floats:
        """Sum a number of each policy over the policies of each risk."""
        return np.asarray(np.bincount(self.place, values, len(self.each)), dtype=np.float64)


def _model_point_keys(model: Model, policies: Policies, by_amounts: bool) -> list[Floats]:
    keys = policies.model_point_columns()
    if by_amounts:
        keys += [*policies.amounts.values(), policies.free_policy_factor, policies.bonus_units]
    elif not model.is_linear:
        # Policies whose amounts are in proportion, to rounding error, are one risk.
        size = policies.weight(SIZE)
        keys += [np.round(policies.weight(s) / size, 13) for s in model.deciding_drivers]
        keys += [np.sign(policies.free_policy_factor - 1)] * model.product.options.uses_asset_share
    return keys


def _schedule_keys(model: Model, grouping: Policies) -> list[Floats]:
    keys = [grouping.duration, grouping.term, grouping.year, *grouping.parameters.values()]
    payments = [payment for basis in model.bases for payment in model.payments(basis)]
    moments = [moment for payment in payments for moment in payment.moments]
    moments += [payment.at for payment in payments if isinstance(payment, LumpSum)]
    if any(moment.clock == "age" for moment in moments):
        return [*keys, grouping.issue_age]
    return [*keys, *dates_by_age(grouping, model.dates)]


def _inverse(order: Ints) -> Ints:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places
