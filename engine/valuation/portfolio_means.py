"""Portfolio-wide means and expected cash flows by reporting period, on the market basis.

A mean reserve is the sum, over policies and states, of the state's probability on the market basis
times its technical reserve. See Ahmad, Buchardt and Furrer, equations (2.8) and (3.1); future bonus
is left out here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.payments import sign_of
from ultimo.engine.solver.periods import (
    DISCOUNTED,
    INCURRED,
    NOMINAL,
    ByPeriod,
    Holding,
    add_holdings,
)
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.grouping import ModelPoints
from ultimo.engine.valuation.model import Model
from ultimo.vocabulary import CATEGORIES, Category


@dataclass(frozen=True)
class Means:
    """Expected totals for a set of policies, at each ``time`` or over the period that begins then.

    Times are years from the valuation date. ``cash_flows`` and their ``present_values`` at the
    valuation date are positive in each category. A period contains what the value at its start
    covers: the premiums and maturities due then, and the other benefits due at its end.
    ``in_force`` counts policies by state, and ``free_policies`` those of them that are paid up.
    ``technical_reserve`` and ``market_value`` are for the policies in force or still to start, and
    ``claims_outstanding`` values the claims that are incurred and unpaid; these three are in money
    of their own time.
    """

    time: Floats
    cash_flows: dict[Category, Floats]
    present_values: dict[Category, Floats]
    in_force: dict[str, Floats]
    free_policies: Floats
    technical_reserve: Floats
    market_value: Floats
    claims_outstanding: Floats


class MeansBuilder:
    """Adds up ``Means`` block by block, in a fixed order so that rounding is reproducible."""

    def __init__(self, model: Model, grouping: ModelPoints) -> None:
        """Start all totals at 0, for the periods until the last policy's term."""
        self._model, policies = model, grouping.policies
        self._count = grouping.total(policies.count)
        self._already_free = grouping.total(policies.count * (policies.free_policy_factor < 1))
        self._held = cache(lambda driver: grouping.total(grouping.held(driver)))
        horizon = float(
            (grouping.representatives.term - grouping.representatives.duration).max(initial=0.0)
        )
        periods = int((horizon + TOLERANCE) * model.periods_per_year) + 1
        self._time = np.arange(periods, dtype=np.float64) / model.periods_per_year
        self._cash_flows = np.zeros((len(CATEGORIES), INCURRED + 1, periods))
        # The numbers in force by state, then the free policies, then the discounted reserve.
        self._holdings = np.zeros((len(model.product.live_states) + 2, periods))

    def by_period(self, block: Block) -> ByPeriod:
        """The totals that the expected cash flows of a block's policies are to be added to."""
        return ByPeriod(
            self._cash_flows,
            self._model.periods_per_year,
            block.grid.time,
            lambda driver: self._held(driver)[block.span],
        )

    def add_counts_and_reserves(self, block: Block) -> None:
        """Add the expected numbers in force and the mean technical reserve at each time."""
        holdings = [*self._counts(block), *self._reserves(block)]
        probabilities, per_year = block.probabilities.at_nodes, self._model.periods_per_year
        add_holdings(block.grid, probabilities, holdings, per_year, self._holdings)

    def _counts(self, block: Block) -> Iterator[Holding]:
        """The policies in force in each state, and those of them that are free."""
        grid, states, product = block.grid, block.market.chain.states, self._model.product
        count, already_free = self._count[block.span], self._already_free[block.span]
        started: Floats | None = (
            None
            if grid.start[0].min() > -TOLERANCE
            else np.where(grid.start > -TOLERANCE, 1.0, 0.0)
        )
        counted = [started] * len(product.live_states)
        for name, ends in product.guarantee_ends(grid.policies).items():
            is_running = (grid.start < ends - TOLERANCE) | (grid.time < NUDGE)
            counted[product.live_states.index(name)] = np.where(
                is_running, 1.0 if started is None else started, 0.0
            )
        for state, value in enumerate(counted):
            copies = [own for own in states.with_lives if states.original(own) == state]
            yield Holding(state, copies, count, value)
        if already_free.any():
            yield Holding(len(counted), range(len(counted)), already_free, started)
        if states.converts:
            yield Holding(len(counted), states.with_lives[len(counted) :], count, started)

    def _reserves(self, block: Block) -> Iterator[Holding]:
        """The discounted technical reserves, unless they are the market values."""
        states = block.market.chain.states
        if self._model.timed_states and not self._model.has_one_value:
            from ultimo.engine.valuation.semi_markov import mean_technical_reserves

            means = mean_technical_reserves(block, lambda driver: self._held(driver)[block.span])
            for state, values in enumerate(means):
                yield Holding(len(self._holdings) - 1, [state], np.ones(len(block.start)), values)
            return
        for driver, reserves in (
            () if self._model.has_one_value else block.technical_reserves.items()
        ):
            held = self._held(driver)[block.span]
            for state, values in enumerate(reserves.discounted):
                copies = [copy.first + state for copy in states.copies_paying(driver)]
                yield Holding(len(self._holdings) - 1, copies, held, values)

    def result(self) -> Means:
        """The means of the blocks added so far.

        The market value at a time is that of the events from then on. What is paid from then on for
        earlier events is the outstanding claims.
        """
        discount = self._model.market.interest.discount(self._time)
        by_payment, by_event = (
            np.cumsum(self._cash_flows[:, k, ::-1].sum(axis=0))[::-1] / discount
            for k in (DISCOUNTED, INCURRED)
        )
        signs = [sign_of(category) for category in CATEGORIES]
        nominal, discounted = (
            {
                c: sign * self._cash_flows[i, k] + 0.0
                for i, (c, sign) in enumerate(zip(CATEGORIES, signs, strict=True))
            }
            for k in (NOMINAL, DISCOUNTED)
        )
        *counts, free, reserve = self._holdings
        reserve = reserve / self._model.technical.interest.discount(self._time)
        reserve = by_event if self._model.has_one_value else reserve
        in_force = dict(zip(self._model.product.live_states, counts, strict=True))
        return Means(
            self._time, nominal, discounted, in_force, free, reserve,
            by_event, by_payment - by_event,
        )  # fmt: skip
