"""The value of death and maturity guarantees, and of charges, over economic scenarios.

A value's *intrinsic* part is what it is worth on the one path of the market basis, which the market
value already contains. The rest is its *time value*. Deaths and lapses do not depend on the
scenario, but the cost of insurance and the end of a policy whose account runs out do.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.accounts.fund_paths import GROUP, FundPaths, Investment
from ultimo.engine.accounts.guarantee_kernel import (
    BY_PERIOD,
    BY_POLICY,
    PARTS,
    STATE_ROWS,
    project_guarantees,
)
from ultimo.engine.accounts.parts import INCOME, OUTGO, present_values, weighted_account
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.simd import scratch
from ultimo.engine.products.policies import Policies
from ultimo.engine.scenarios.prices import Scenarios
from ultimo.engine.valuation.blocks import Block, blocks
from ultimo.engine.valuation.model import Model

_SCENARIO_DATES = 2048 * 12
"""The scenarios that are simulated at once, times their dates a year. It bounds the memory."""


@dataclass(frozen=True)
class GuaranteeValues:
    """The present values in ``PARTS`` of some policies, with ``count`` included.

    ``intrinsic``, ``time_value`` and the standard ``error`` of that are [part, policy].
    ``by_scenario`` is the policies' total value in each scenario, [part, scenario].
    """

    intrinsic: Floats
    time_value: Floats
    error: Floats
    by_scenario: Floats


def value_guarantees(
    books: Sequence[tuple[Model, Policies]], scenarios: Scenarios
) -> list[GuaranteeValues]:
    """Value some sets of policies with an account, each on its model, in the same scenarios."""
    sums = [np.zeros((3, len(PARTS), len(policies))) for _, policies in books]
    totals = np.zeros((len(books), len(PARTS), len(scenarios)))
    on_same_dates: dict[tuple[Investment, int], list[tuple[int, Ints]]] = defaultdict(list)
    horizons = []
    for number, (model, policies) in enumerate(books):
        assert model.product.account
        mix = Investment.of(model.product.account, scenarios)
        horizons.append(model.with_terms(policies).term - policies.duration)
        days = mix.first_days(policies)
        for day in np.unique(days):
            on_same_dates[mix, int(day)].append((number, np.flatnonzero(days == day)))
    sides = 2 if scenarios.antithetic else 1
    for (mix, day), members in sorted(on_same_dates.items()):
        years = max(float(horizons[number][rows].max()) for number, rows in members)
        size = max(_SCENARIO_DATES // mix.frequency // GROUP, 1) * GROUP
        for first in range(0, len(scenarios), size):
            numbers = range(first, min(first + size, len(scenarios)))
            paths = FundPaths.of(scenarios, numbers, mix, day, years)
            for number, rows in members:
                model, policies = books[number]
                for block in blocks(model, policies.take(rows)):
                    intrinsic, found, total = _project(block, mix, paths, sides)
                    places, columns = rows[block.rows], block.model_points
                    sums[number][0][:, places] = intrinsic[columns].T
                    sums[number][1:, :, places] += found[columns].T
                    totals[number, :, first : numbers.stop] += total
    draws = len(scenarios) // sides
    return [
        _estimates(own * _units(policies), draws, total)
        for own, total, (_, policies) in zip(sums, totals, books, strict=True)
    ]


def standard_error(values: Floats, antithetic: bool) -> Floats:
    """The standard error of the mean over the last axis, which has the scenarios."""
    draws = values.reshape(*values.shape[:-1], -1, 2 if antithetic else 1).mean(axis=-1)
    if draws.shape[-1] < 2:
        return np.full(draws.shape[:-1], np.nan)
    return np.asarray(draws.std(axis=-1, ddof=1) / np.sqrt(draws.shape[-1]))


def _units(policies: Policies) -> Floats:
    """What scales one policy's value, sum of departures and sum of squares to its ``count``."""
    return np.array([policies.count, policies.count, policies.count**2])[:, None]


def _estimates(sums: Floats, draws: int, by_scenario: Floats) -> GuaranteeValues:
    """Turn the sums over so many independent ``draws`` into means and their standard errors."""
    intrinsic, mean, squares = sums[0], sums[1] / draws, sums[2] / draws
    error = np.sqrt(np.maximum(squares - mean**2, 0.0) / (draws - 1 or np.nan))
    return GuaranteeValues(intrinsic, mean, error, by_scenario)


def _project(
    block: Block, mix: Investment, paths: FundPaths, sides: int
) -> tuple[Floats, Floats, Floats]:
    """Run the kernel on a block, and return the three arrays of its ``out``."""
    projected, weights = weighted_account(block)
    periods, width = projected.periods, len(block.start)
    wait = mix.waiting_periods(block.grid.policies)
    final = wait + np.maximum(periods.counts - 1, 0)
    last_starts = periods.times[np.maximum(periods.counts - 1, 0), np.arange(width)]
    last_length = periods.times[-1] - np.maximum(last_starts, 0.0)
    fields = {
        **projected.terms._asdict(),
        **weights._asdict(),
        "last": np.clip(last_length / np.diff(paths.times)[final], 0.0, 1.0),
        "count": block.by_model_point(block.policies.count),
    }
    values = present_values(projected, weights)
    income = sum(values[name] for name in INCOME)
    values["other_charges"] = income - values["fund_fees"]
    values["net"] = np.asarray(sum(values[name] for name in OUTGO) - income)
    intrinsic = np.stack([values[name] for name in PARTS], axis=-1)
    out = intrinsic, np.zeros((width, len(PARTS), 2)), np.zeros((len(PARTS), paths.count))
    project_guarantees(
        np.ascontiguousarray(np.array([fields[name] for name in BY_PERIOD]).T),
        np.stack([fields[name] for name in BY_POLICY], axis=-1),
        np.stack([wait, periods.counts], axis=-1),
        (float(projected.leavers_return), projected.pays_at_end, not projected.account.no_lapse),
        (paths.deflator, paths.performance),
        (paths.count, sides),
        scratch(STATE_ROWS, GROUP),
        out,
    )
    return out
