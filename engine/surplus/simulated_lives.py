"""Random life histories of a book's policies, with their outgo and reserves year by year.

Lives are independent of each other and of interest. A large book uses that: it is stratified by
size into groups, each group gets a pool of histories of its own, and a path takes one from every
pool. The histories themselves are drawn by ``history_kernel``.
"""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments
from ultimo.engine.surplus.discrete_chain import DiscreteChain
from ultimo.engine.surplus.history_kernel import (
    ChainTables,
    PolicyColumns,
    StayTables,
    draw_histories,
)
from ultimo.engine.surplus.interest_moments import InterestMoments

GROUP_SIZE = 250
"""The fewest policies in a group, so that its pool sees enough of even the rare events."""
_MOST_GROUPS = 32
_UNPOOLED = 32
"""The number of largest policies that get a history of their own on every path."""


@dataclass(frozen=True)
class Histories:
    """What happens to a book's lives on each path.

    ``by_event`` is the present value of net outgo, [path, year, relative date]. ``reserves``,
    without claims outstanding, is [path, year end from 1, node of the force of interest], and
    ``in_force`` lacks the last axis. ``drift`` is the drawn less the exact mean present value, in
    standard errors, before pools were centred.
    """

    by_event: Floats
    reserves: Floats
    in_force: Floats
    drift: float


class HistoryBuilder:
    """Draws the histories of a book's policies, chain by chain, and adds them up by path."""

    def __init__(
        self,
        interest: InterestMoments,
        count: Floats,
        sizes: Floats,
        paths: int,
        random: np.random.Generator,
    ) -> None:
        """Assign each policy, by its ``count`` and ``sizes``, to a pool or to all the paths."""
        self._interest, self._paths, self._random = interest, paths, random
        self._has_counts = bool((count > 1).any())
        groups = min(len(sizes) // GROUP_SIZE, _MOST_GROUPS, paths // 64)
        self._groups = groups if groups > 1 else 0
        self._pool = -(-paths // max(groups, 1))
        # Stratified by size, the groups carry about the same risk.
        rank = np.argsort(np.argsort(-sizes * np.sqrt(count), kind="stable"))
        is_pooled = (rank >= _UNPOOLED) & bool(self._groups)
        self._first = np.where(is_pooled, paths + rank % max(groups, 1) * self._pool, 0)
        self._last = self._first + np.where(is_pooled, self._pool, paths)
        self._nodes = len(interest.quadrature[0])
        # A history is one row. Each year has its outgo on four relative dates and then, up to the
        # horizon, the reserves and the number in force at its end.
        widths = 4 + (np.arange(interest.years) < interest.horizon) * (self._nodes + 1)
        self._offsets = np.r_[0, np.cumsum(widths)]
        self._outgo_columns = self._offsets[:-1, None] + np.arange(4)
        self._stock_columns = (
            self._offsets[: interest.horizon, None] + 4 + np.arange(self._nodes + 1)
        )
        self._drawn = np.zeros((paths + self._groups * self._pool, self._offsets[-1]))

    def add(self, chain: DiscreteChain, count: Floats, reserves: Floats) -> None:
        """Draw ``count`` lives of each policy, with the reserves from ``cash_flow_moments``."""
        stay, years = chain.first[:-1], int(chain.year.max()) + 1
        hazard = np.zeros((len(count), chain.states, len(chain.year) + 1))
        logs = np.log(np.clip(chain.table[chain.probability[0, stay]], 1e-300, 1.0))
        np.cumsum(-logs.transpose(2, 0, 1), axis=2, out=hazard[:, :, 1:])
        # What staying in a state pays from the start, and so in each year. EXIT's row is the last.
        so_far = np.zeros((chain.states + 1, chain.layers, chain.relative_dates, *chain.year.shape))
        np.cumsum(chain.table[chain.pay[stay, :, : chain.relative_dates]], axis=3, out=so_far[:-1])
        last = np.full((years, len(count)), len(chain.year) - 1)
        step, policy = np.nonzero(chain.year_ends)
        last[chain.year[step, policy], policy] = step
        by_year = np.diff(so_far[:-1, :, :, last, np.arange(len(count))], axis=3, prepend=0.0)
        staying = np.zeros((len(count), chain.states, chain.layers, self._offsets[years]))
        staying[..., self._outgo_columns[:years, : chain.relative_dates]] = by_year.transpose(
            4, 0, 1, 3, 2
        )
        stocks = self._stock_columns[: len(reserves)]
        staying[..., stocks[:, :-1]] = reserves[..., : self._nodes].transpose(1, 3, 2, 0, 4)
        staying[:, :, 0, stocks[:, -1]] = 1.0
        policies = PolicyColumns(
            first_row=self._first[chain.rows],
            stop_row=self._last[chain.rows],
            state=chain.start,
            steps=chain.used,
            lives=count.astype(np.int64),
        )
        draw_histories(
            policies,
            ChainTables(*(getattr(chain, name) for name in ChainTables._fields)),
            StayTables(hazard, so_far, staying, last, self._offsets),
            self._random,
            self._random if self._has_counts else None,
            self._drawn,
        )

    def result(self, exact: CashFlowMoments) -> Histories:
        """Give each path a history from every pool, and centre the pools on the ``exact`` means."""
        paths, interest = self._paths, self._interest
        drawn = self._drawn[:paths]
        for group in range(self._groups):
            chosen = self._random.permutation(paths) % self._pool
            drawn += self._drawn[paths + group * self._pool + chosen]
        by_event = drawn.take(self._outgo_columns, axis=1)
        reserves, in_force = (
            drawn.take(self._stock_columns[:, :-1], 1),
            drawn.take(self._stock_columns[:, -1], 1),
        )
        error = np.sqrt(max(exact.covariance.sum(), 0.0) / self._pool) + 1e-9 * exact.turnover
        drift = (by_event.sum() / paths - exact.by_event.sum()) / (error or 1.0)
        if self._groups:
            # A pool is smaller than the number of paths, so its mean is corrected.
            by_event += exact.by_event - by_event.mean(axis=0)
            for year in range(1, interest.horizon + 1):
                cash_flows = exact.mean[2 * year :].copy()
                cash_flows[:2] -= exact.by_event[year - 1, 2:]
                mean = cash_flows @ interest.level_prices[year, 2 * year :, : self._nodes]
                reserves[:, year - 1] += mean - reserves[:, year - 1].mean(axis=0)
        return Histories(by_event, reserves, in_force, float(drift))
