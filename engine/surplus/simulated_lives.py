"""Random life histories of a book's policies, with their outgo and reserves year by year.

The histories are drawn by ``history_kernel``, those of a large book into ``Pools``.
"""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments
from ultimo.engine.surplus.discrete_chain import DiscreteChain
from ultimo.engine.surplus.history_kernel import draw_histories
from ultimo.engine.surplus.history_tables import PolicyColumns, Stays
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.pools import Pools

_POOLED_ERROR = 1e-3
"""What a pooled history's series may leave out of its reserve's deviation from the exact mean.

It is a share of that deviation and uncorrelated with the rest, so a standard deviation loses at
most half its square.
"""


@dataclass(frozen=True)
class LifeSampling:
    """How many ``paths`` of life histories to draw, and the ``key`` that seeds them.

    The number in force is followed only if it is ``counted``, as a reserve's margin needs it.
    """

    paths: int
    key: tuple[int, ...]
    counted: bool = False


@dataclass(frozen=True)
class HistoryLayout:
    """The columns of a history, which is one row of numbers.

    Each of its ``years`` has the present value of net outgo on so many relative ``dates``. The
    first ``reported`` years go on with the reserve at their end, without claims outstanding, as so
    many ``terms`` of its series in that year's force of interest. Last comes the number in force,
    if it is ``counted``.
    """

    years: int
    reported: int
    dates: int
    terms: int
    counted: bool

    @cached_property
    def offsets(self) -> Ints:
        """The first column of each year, and then the number of columns."""
        widths = self.dates + (np.arange(self.years) < self.reported) * (self.terms + self.counted)
        return np.asarray(np.r_[0, np.cumsum(widths)])

    @property
    def width(self) -> int:
        """The length of a row: an odd number of cache lines, so that rows spread over the cache."""
        return 8 * (-(-int(self.offsets[-1]) // 8) | 1)

    @property
    def outgo(self) -> Ints:
        """The columns of the outgo, [year, relative date]."""
        return self.offsets[:-1, None] + np.arange(self.dates)

    @property
    def stocks(self) -> Ints:
        """The columns of the reserve's terms and of any number in force, [year, stock]."""
        return (
            self.offsets[: self.reported, None] + self.dates + np.arange(self.terms + self.counted)
        )


@dataclass(frozen=True)
class Histories:
    """What happens to a book's lives: a ``table``, [path, column], with its ``layout``.

    The ``common_reserves`` of all paths, [year, term], come on top of those in the table.
    ``drift`` is the drawn less the exact mean present value, in standard errors, before pools were
    centred. ``pools`` has the histories that the paths were put together from, if any, each less
    the mean of its pool: [pool, history, column].
    """

    table: Floats
    layout: HistoryLayout
    common_reserves: Floats
    drift: float
    pools: Floats | None = None

    @classmethod
    def expected(
        cls, interest: InterestMoments, cash: CashFlowMoments, counted: bool
    ) -> "Histories":
        """The one history of a limiting portfolio, whose cash flows equal their means."""
        layout = HistoryLayout(interest.years, interest.horizon, 4, 0, counted)
        table = np.zeros((1, layout.offsets[-1]))
        table[0, layout.outgo], table[0, layout.stocks] = cash.by_event, cash.in_force[1:, None]
        return cls(table, layout, _mean_reserves(interest, cash, interest.horizon), 0.0)


def _mean_reserves(interest: InterestMoments, cash: CashFlowMoments, years: int) -> Floats:
    """The series of the expected reserves without claims outstanding, [year end from 1, term]."""
    reserves, mean = np.empty((years, len(interest.series))), cash.mean
    for year in range(1, years + 1):
        cash_flows = mean[2 * year :].copy()
        cash_flows[:2] -= cash.by_event[year - 1, 2:]
        reserves[year - 1] = cash_flows @ interest.price_series(year)[2 * year :]
    return reserves


class HistoryBuilder:
    """Draws the histories of a book's policies, chain by chain, and adds them up by path."""

    def __init__(
        self, interest: InterestMoments, years: int, pools: Pools, sampling: LifeSampling
    ) -> None:
        """Start with empty histories that are so many ``years`` long."""
        self._interest, self._pools, self._paths = interest, pools, sampling.paths
        self._random = np.random.default_rng(sampling.key)
        terms = interest.terms_for(_POOLED_ERROR) if pools.groups else len(interest.quadrature[0])
        self._layout = HistoryLayout(
            years, min(years, interest.horizon), 2, terms, sampling.counted
        )
        self._drawn = np.zeros((self._paths + pools.groups * pools.size, self._layout.width))

    def _allow_late_claims(self) -> None:
        """Widen the histories to all four relative dates."""
        old, drawn = self._layout, self._drawn
        new = self._layout = replace(old, dates=4)
        self._drawn = np.zeros((len(drawn), new.width))
        if drawn.any():
            self._drawn[:, new.outgo[:, :2]] = drawn[:, old.outgo]
            self._drawn[:, new.stocks] = drawn[:, old.stocks]

    def add(self, chain: DiscreteChain, count: Floats, reserves: Floats) -> None:
        """Draw ``count`` lives of each policy, with the reserves from ``cash_flow_moments``."""
        if chain.relative_dates > self._layout.dates:
            self._allow_late_claims()
        layout, series, steps = self._layout, self._interest.series, len(chain.year)
        by_level = np.zeros((layout.terms + layout.counted, reserves.shape[3]))
        by_level[: layout.terms, : len(series)] = series.T[: layout.terms]
        stocks = by_level @ reserves
        stocks[:, 0, :, layout.terms :] = 1.0
        policies = PolicyColumns(
            first_row=self._pools.first_row[chain.rows],
            stop_row=self._pools.stop_row[chain.rows],
            lives=count.astype(np.int64),
        )
        stays = Stays(
            year=np.zeros(steps, dtype=np.int64),
            probability=np.zeros((chain.states, steps)),
            hazard=np.zeros((chain.states, steps + 1)),
            paid=np.zeros((chain.states + 1, steps, chain.layers, layout.dates)),
            history=np.zeros((chain.states, chain.layers, layout.offsets[-1])),
            offsets=layout.offsets,
        )
        binomial = self._random if self._pools.has_counts else None
        draw_histories(policies, chain, stocks, stays, self._random, binomial, self._drawn)

    def result(self, exact: CashFlowMoments) -> Histories:
        """Give each path a history from every pool, and centre the pools on the ``exact`` means."""
        paths, interest, layout = self._paths, self._interest, self._layout
        groups, size = self._pools.groups, self._pools.size
        chosen = [paths + k * size + self._random.permutation(paths) % size for k in range(groups)]
        _add_rows(np.array(chosen, dtype=np.int64).reshape(-1, paths), self._drawn)
        drawn = self._drawn[:paths]
        mean = drawn.mean(axis=0)
        error = np.sqrt(max(exact.covariance.sum(), 0.0) / size) + 1e-9 * exact.turnover
        drift = (mean[layout.outgo].sum() - exact.by_event.sum()) / (error or 1.0)
        reserves = np.zeros((layout.reported, len(interest.series)))
        pools = None
        if groups:
            pools = self._drawn[paths:].reshape(groups, size, -1)
            pools -= pools.mean(axis=1, keepdims=True)
            # A pool is smaller than the number of paths, so its mean is corrected.
            mean[layout.outgo] -= exact.by_event[: layout.years, : layout.dates]
            mean[layout.stocks[:, layout.terms :]] = 0.0
            drawn -= mean
            reserves = _mean_reserves(interest, exact, layout.reported)
        return Histories(drawn, layout, reserves, float(drift), pools)


@kernel
def _add_rows(chosen: Ints, rows: Floats) -> None:
    """Add to each of the first ``rows`` those that are ``chosen`` for it, [pool, path]."""
    for path in range(chosen.shape[1]):
        to = rows[path]
        for pool in range(len(chosen)):
            added = rows[chosen[pool, path]]
            for column in range(len(to)):
                to[column] += added[column]
