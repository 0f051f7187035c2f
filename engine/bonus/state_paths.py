"""The bonus units and bonus cash flows of each state, in single scenarios of a fund.

These are figures 4 and 5 of Ahmad, Buchardt and Furrer, summed over a cohort. The fund's projection
pools the states, so the policies are followed once more along the dividends that it declared.
"""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bonus.block_on_timeline import BlockOnTimeline
from ultimo.engine.bonus.cohort_inputs import unit_values_for
from ultimo.engine.bonus.fund_tables import CohortRow
from ultimo.engine.bonus.guaranteed_payments import reserve_and_base
from ultimo.engine.bonus.managed_run import ManagedRun
from ultimo.engine.bonus.rules import Fund
from ultimo.engine.bonus.scenario_run import RunInputs
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.bonus.unit_values import UnitValues
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios.prices import Prices, Scenarios
from ultimo.engine.valuation.blocks import blocks_of
from ultimo.engine.valuation.grouping import ModelPoints
from ultimo.engine.valuation.model import Model

STATE_QUANTITIES = ("policies", "bonus_benefit", "bonus_cash_flow")
"""By state and year: the expected number of policies, the benefit that their new units add, and
what those units pay in the year from then, in money of its time and without terminal bonus."""

_TRACED = [CohortRow.GROWTH, CohortRow.YEARLY_RATE, CohortRow.IN_FORCE]


class _TracedRun(ManagedRun):
    """A run that keeps the ``_TRACED`` rows of every node."""

    trace: list[Floats]

    def _depart(self, now: Prices) -> None:
        super()._depart(now)
        self.trace.append(self.state.cohorts[:, _TRACED])


def declared_dividends(inputs: RunInputs, scenarios: Scenarios, numbers: range) -> Floats:
    """Run a fund that has one second-order rate, and give what it declares in these scenarios.

    The result is [cohort, 3, node, scenario]: the units' growth, the same as a yearly rate, and the
    share of the cohort that further surrenders have left.
    """
    run = _TracedRun(inputs, scenarios, numbers)
    run.trace = []
    run.run()
    return np.stack(run.trace, axis=2)


@dataclass(frozen=True, eq=False)
class StatePaths:
    """The ``values``, [STATE_QUANTITIES, state, year, scenario], of some named ``states``."""

    states: tuple[str, ...]
    values: Floats


def state_paths(
    model: Model, policies: Policies, fund: Fund, timeline: Timeline, declared: Floats
) -> StatePaths:
    """Follow with-profit policies along one cohort's part of ``declared_dividends``.

    Paying and free policies are shown apart. Under the state-independent procedure a policy has
    the same units in every state.
    """
    model, declared = timeline.refine(replace(model, bonus=True)), np.ascontiguousarray(declared)
    names, by_node = tuple[str, ...](), np.zeros(1)
    for block in blocks_of(model, ModelPoints.of(model, policies)):
        sampled = BlockOnTimeline(block, timeline, by_copy=True)
        base = reserve_and_base(sampled, fund.state_dependent, True)[1]
        bought = unit_values_for(sampled, fund, base)
        shown = bought if fund.state_dependent else UnitValues.of(sampled, base, with_lags=True)
        if not names:
            names = sampled.states.names[sampled.unit_states]
            by_node = np.zeros((len(STATE_QUANTITIES), len(names), *declared.shape[1:]))
        lag = shown.lag if shown.lag.size else np.zeros_like(shown.cash)
        weight = np.ones_like(shown.cash) if fund.state_dependent else sampled.lives
        _follow(bought.transitions, bought.purchase, weight, shown.cash, lag, declared, by_node[1:])
        by_node[0, :, : len(sampled.times)] += shown.lives.sum(axis=2, keepdims=True)
    discount = model.market.interest.discount(timeline.times)
    by_node[2] *= (0.5 / discount + 0.5 / np.append(discount[1:], discount[-1]))[:, None]
    by_node *= declared[2]
    values = by_node[:, :, timeline.is_year]
    values[2] = np.add.reduceat(by_node[2], np.flatnonzero(timeline.is_year), axis=1)
    return StatePaths(names, values)


@kernel
def _follow(
    transitions: Floats,
    purchase: Floats,
    weight: Floats,
    cash: Floats,
    lag: Floats,
    declared: Floats,
    out: Floats,
) -> None:
    """Carry each group's units forward, and add them and their cash to ``out``.

    ``out`` is [2, state, node, scenario]. If the units have one state for all, each of the states
    that are shown has its ``weight`` of them.
    """
    states, nodes, groups = purchase.shape
    grown = np.empty((states, groups))
    for scenario in range(declared.shape[2]):
        units = np.zeros((states, groups))
        for n in range(nodes):
            growth, rate = declared[0, n, scenario], declared[1, n, scenario]
            for i in range(states):
                for g in range(groups):
                    grown[i, g] = units[i, g] + growth * (units[i, g] + purchase[i, n, g])
            for shown in range(len(weight)):
                i, held, paid = shown % states, 0.0, 0.0
                for g in range(groups):
                    late = rate * lag[shown, n, g] * (grown[i, g] + purchase[i, n, g])
                    held += weight[shown, n, g] * grown[i, g]
                    paid += weight[shown, n, g] * (grown[i, g] * cash[shown, n, g] + late)
                out[0, shown, n, scenario] += held
                out[1, shown, n, scenario] += paid
            units[:] = 0.0
            for i in range(states):
                for j in range(states):
                    for g in range(groups):
                        units[j, g] += grown[i, g] * transitions[i, j, n, g]
