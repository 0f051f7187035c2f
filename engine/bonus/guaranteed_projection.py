"""The cash flows of all that a fund has guaranteed by some node, for rules from Python.

They are the second part of the shape of the business in Ahmad, Buchardt and Furrer, definition 2.4.
A copy of the fund is run to its end with no further dividends.
"""

import numpy as np

from ultimo.engine.bonus import fund_kernel
from ultimo.engine.bonus.fund_tables import CohortColumn, CohortRow, FundState, ScenarioInputs
from ultimo.engine.bonus.scenario_run import RunInputs
from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.scenarios.prices import CHUNK


def guaranteed_cash_flows(inputs: RunInputs, state: FundState, node: int, width: int) -> Floats:
    """Give the expected net payments from a node on, [year, scenario], in money of their time.

    ``state`` is the kernel's padded one at that node, of which ``width`` scenarios are real. The
    years are those from the valuation date, and the first is the one that contains the node.
    """
    if inputs.equations.share:
        raise ModelError("the guaranteed cash flows are not projected under the contribution rule")
    tables, times = inputs.tables._replace(kappa=np.empty(0)), inputs.equations.timeline.times
    state, (cohorts, _, padded) = FundState(*(own.copy() for own in state)), state.cohorts.shape
    state.cohorts[:, CohortRow.NOMINAL_BONUS] = state.cohorts_by_year[:] = 0.0
    bonds = np.zeros((CHUNK, inputs.equations.maturities.terms, padded))
    nothing = np.zeros((1, padded)), np.zeros((CHUNK, cohorts, padded)), np.zeros((0, 0, 0, padded))
    for first in range(node, len(times), CHUNK):
        at_dates = ScenarioInputs(bonds[: len(times) - first], *nothing)
        fund_kernel.advance(tables, state, at_dates, first, False, True)
    so_far = state.cohorts_by_year[:, :, CohortRow.NOMINAL_BONUS]
    flows = np.diff(so_far, axis=0, append=state.cohorts[None, :, CohortRow.NOMINAL_BONUS])
    cash = tables.cohorts[:, :, CohortColumn.GUARANTEED_CASH] * nominal_factors(tables.discount)
    by_year = np.zeros(flows.shape[:2])
    np.add.at(by_year, times[node:].astype(np.int64), cash[node:])
    flows += by_year[:, :, None] * state.cohorts[:, CohortRow.IN_FORCE]
    return np.asarray(flows.sum(axis=1)[int(times[node]) :, :width])


def nominal_factors(discount: Floats) -> Floats:
    """Give what turns each step's discounted cash flow into money of its time, [node, 1]."""
    return np.asarray(0.5 * (1 / discount + 1 / np.append(discount[1:], discount[-1])))[:, None]
