"""Grouping policies into model points and schedules, so that nothing is computed twice.

Policies that differ only in their amounts are one *model point*. It is valued once for a unit of
each amount driver, and the values are scaled to its policies. Model points with the same duration,
term and payment dates are on one *schedule*. They share a time grid, the amounts of the cash flows
and the discount factors, even if their transition intensities differ. Both groupings are exact: no
policy's value depends on the others.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ultimo.engine.features.options import options_until
from ultimo.engine.features.surrender_values import SIZE
from ultimo.engine.grid.date_series import dates_by_age, most_nodes
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.distinct import Groups, distinct, sort_by
from ultimo.engine.numerics.memory import prepare_memory
from ultimo.engine.products.dates import TERM, Dates, Moment
from ultimo.engine.products.payments import LumpSum
from ultimo.engine.products.policies import AmountDriver, Policies
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.refinement import with_windows

_WORTH_SHARING = 2
"""The average number of model points on a schedule from which sharing it is worth the copying."""

_LIKE_NODES = 24  # numbers of nodes that differ by less count as alike


@dataclass(frozen=True, eq=False)
class ModelPoints:
    """The model points of some ``policies``, sorted by schedule, with like grids together.

    ``representatives`` has one policy for each model point, and ``model_point_of`` gives each
    policy's model point. Schedule k has the model points from ``starts[k]`` to just before
    ``starts[k + 1]``, and at most ``nodes[k]`` nodes.
    """

    policies: Policies
    representatives: Policies
    model_point_of: Ints
    starts: Ints
    nodes: Ints
    _held: dict[AmountDriver, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, policies: Policies, *, by_amounts: bool = False) -> "ModelPoints":
        """Group policies for a model.

        With ``by_amounts`` the policies of a model point differ in nothing but their ``count``.
        Where few model points would share a schedule, each gets its own.
        """
        prepare_memory()
        policies = model.prepare(policies)
        groups = distinct(_model_point_keys(model, policies, by_amounts))
        representatives = with_windows(model, policies.take(groups.first))
        schedules = _schedules(model, representatives)
        longest, nodes = _longest_first(model, representatives.take(schedules.first))
        order, starts = sort_by(_inverse(longest)[schedules.group])
        return cls(
            policies,
            representatives.take(order),
            _inverse(order)[groups.group],
            starts,
            nodes[longest],
        )

    @property
    def share_schedules(self) -> bool:
        """Whether any schedule has more than one model point."""
        return len(self.nodes) < len(self.representatives)

    def members(self, span: slice) -> Ints:
        """The positions of the policies of consecutive model points, sorted by model point."""
        rows, starts = self._members
        return rows[starts[span.start] : starts[span.stop]]

    @cached_property
    def _members(self) -> tuple[Ints, Ints]:
        return sort_by(self.model_point_of)

    def held(self, driver: AmountDriver) -> Floats:
        """The units of an amount driver that each policy holds, ``count`` included."""
        if driver not in self._held:
            self._held[driver] = self.policies.weight(driver) * self.policies.count
        return self._held[driver]

    def total(self, values: Floats) -> Floats:
        """Sum ``values``, one for each policy, over the policies of each model point."""
        return np.asarray(
            np.bincount(self.model_point_of, values, len(self.representatives)), dtype=np.float64
        )


def _longest_first(model: Model, policies: Policies) -> tuple[Ints, Ints]:
    """An order in which neighbours have grids of like length, and each grid's most nodes.

    A step costs several times as much while there are options, so neighbours should agree in when
    those end too. They do if they also have about as many nodes afterwards.
    """
    nodes = keys = most_nodes(policies, model.dates)
    if model.option_rates and (until := options_until(model.product)) != TERM:
        ends = np.clip(until.duration(policies), policies.duration, policies.term)
        later = nodes - most_nodes(replace(policies, term=ends), model.dates)
        keys = nodes + np.maximum(later, 0) // _LIKE_NODES * (nodes.max(initial=0) + 1)
    return sort_by(keys.max(initial=0) - keys)[0], nodes


def _model_point_keys(model: Model, policies: Policies, by_amounts: bool) -> list[Floats]:
    """The columns in which policies must agree to be one model point."""
    keys = policies.model_point_columns()
    if by_amounts or model.product.account:
        keys += [*policies.amounts.values(), policies.free_policy_factor, policies.bonus_units]
    elif not model.is_linear:
        # Policies whose amounts are in proportion, to rounding error, are one model point.
        size = policies.weight(SIZE)
        keys += [np.round(policies.weight(driver) / size, 13) for driver in model.deciding_drivers]
        keys += [np.sign(policies.free_policy_factor - 1)] * model.product.options.uses_asset_share
    return keys


def _schedules(model: Model, policies: Policies) -> Groups:
    """Group model points by schedule, or give each its own where too few would share one."""

    def is_worth_it(groups: Groups) -> bool:
        return _WORTH_SHARING * len(groups.first) <= len(policies)

    # A few of the keys often show already that there are too many schedules.
    birthdays = [date for date in model.dates if date == Dates(Moment("age"), 1)]
    keys = [policies.duration, policies.term, *dates_by_age(policies, birthdays)]
    if is_worth_it(distinct(keys)) and is_worth_it(
        found := distinct(_schedule_keys(model, policies))
    ):
        return found
    return Groups(np.arange(len(policies)), np.arange(len(policies)))


def _schedule_keys(model: Model, policies: Policies) -> list[Floats]:
    """The columns in which model points must agree to be on one schedule."""
    payments = [payment for basis in model.bases for payment in model.payments(basis)]
    moments = [moment for payment in payments for moment in payment.moments]
    moments += [payment.at for payment in payments if isinstance(payment, LumpSum)]
    # Payments whose size differs by policy are discretised for each model point.
    sizes = {name for payment in payments for name in payment.size_parameters}
    sizes -= {moment.clock for moment in moments}
    keys = [policies.duration, policies.term, policies.year]
    keys += [values for name, values in policies.parameters.items() if name not in sizes]
    if any(moment.clock == "age" for moment in moments):
        return [*keys, policies.issue_age]
    return [*keys, *dates_by_age(policies, model.dates)]


def _inverse(order: Ints) -> Ints:
    """The inverse of a permutation: the position that each item has in ``order``."""
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return positions
