"""Ceded values by policy, and the allowance for the reinsurer's default.

Let U(t) be the present value today of what a policy is expected to recover from the time t on, net
of the premiums that it will cost. A reinsurer that fails in the year after t loses the insurer the
share 1 - R of that, if it is positive. With the yearly probability of default p, the allowance is

    A(t) = p (1 - R) max(U(t), 0) + (1 - p) A(t + 1).

No policy's negative value is set off against another's positive one.
"""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.policies import AmountDriver, Policies
from ultimo.engine.reinsurance.model import CededModel
from ultimo.engine.valuation.blocks import Block, blocks
from ultimo.engine.valuation.policy_values import BookValues, value_policies

_ELEMENTS = 1_000_000  # periods times policies whose allowances are worked out at a time


@dataclass(frozen=True)
class CededValues:
    """What a treaty takes of some policies: an element for each, with ``count`` included.

    ``values`` assume that the reinsurer pays in full, and the ``default_allowance`` is the expected
    loss if it may not. ``later_allowances`` is its total at each time of ``values.means``, in money
    of that time, and is empty if those were not asked for.
    """

    share: Floats
    values: BookValues
    default_allowance: Floats
    later_allowances: Floats

    @property
    def market_value(self) -> Floats:
        """The reinsurance asset on the market basis, after the allowance for default."""
        return self.values.market_value - self.default_allowance


def value_ceded(model: CededModel, policies: Policies, *, means: bool = False) -> CededValues:
    """Value what a treaty takes of each policy, and with ``means`` project the totals too."""
    values = value_policies(model, policies, means=means)
    times = values.means.time if values.means else np.zeros(0)
    allowance, later = np.zeros(len(policies)), np.zeros(len(times))
    if model.treaty.default_probability:
        with_bonus = replace(model, bonus=bool(policies.bonus_units.any()))
        for block in blocks(with_bonus, policies):
            _add_allowances(model, block, model.periods_per_year if means else 1, allowance, later)
        later /= model.market.interest.discount(times)
    return CededValues(model.treaty.shares(policies), values, allowance, later)


def _add_allowances(
    model: CededModel, block: Block, per_year: int, today: Floats, later: Floats
) -> None:
    """Fill in the allowances of a block's policies ``today``, and add to the ``later`` totals."""
    units, treaty = _values_ahead(block, per_year), model.treaty
    if not units:
        return
    periods, held = len(next(iter(units.values()))), {own: block.held(own) for own in units}
    width = max(_ELEMENTS // periods, 1)
    for first in range(0, len(block.rows), width):
        some = slice(first, first + width)
        parts = [unit[:, block.model_points[some]] * held[d][some] for d, unit in units.items()]
        loss = np.maximum(sum(parts[1:], parts[0]), 0.0)
        loss *= treaty.default_probability * (1 - treaty.default_recovery)
        for k in range(periods - per_year - 1, -1, -1):
            loss[k] += (1 - treaty.default_probability) * loss[k + per_year]
        today[block.rows[some]] = loss[0]
        later[:periods] += loss[: len(later)].sum(axis=1)


def _values_ahead(block: Block, per_year: int) -> dict[AmountDriver, Floats]:
    """U at the start of each period, per unit of each amount driver: [period, model point]."""
    grid, by_step = block.grid, dict[AmountDriver, Floats]()
    for flow in block.market.cash_flows:
        expected = block.probabilities.expected(flow).discounted
        by_step[flow.driver] = by_step.get(flow.driver, 0.0) + expected
    period, width = ((grid.time + NUDGE) * per_year).astype(np.int64), len(grid.policies)
    cells, size = (period * width + np.arange(width)).ravel(), (period.max() + 1) * width
    return {
        driver: np.bincount(cells, own.ravel(), size).reshape(-1, width)[::-1].cumsum(axis=0)[::-1]
        for driver, own in sorted(by_step.items(), key=lambda item: repr(item[0]))
    }
