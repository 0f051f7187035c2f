"""Random life histories, drawn policy by policy from move to move.

Lives are independent of each other and of interest. A large book uses that: it is dealt into
groups, each group gets a pool of histories of its own, and a path takes one from every pool.
"""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import kernel
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments
from ultimo.engine.surplus.discrete_chain import DiscreteChain
from ultimo.engine.surplus.interest_moments import InterestMoments

GROUP_SIZE = 250
"""The fewest policies in a group, so that its pool sees enough of even the rare events."""
_MOST_GROUPS = 32
_UNPOOLED = 32
"""The number of largest policies that get a history of their own on every path."""


@dataclass(frozen=True)
class Histories:
    """What happens to a book's lives on each path.

    ``by_event`` is the net outgo, [path, year, slot]. ``reserves``, without claims outstanding, is
    [path, year end from 1, node], and ``in_force`` lacks the last axis. ``drift`` is the drawn less
    the exact mean present value, in standard errors, before pools were centred.
    """

    by_event: Floats
    reserves: Floats
    in_force: Floats
    drift: float


class HistoryBuilder:
    """Draws the histories of policies of the given ``sizes``, in the order in which they come."""

    def __init__(
        self,
        outlook: InterestMoments,
        count: Floats,
        sizes: Floats,
        paths: int,
        random: np.random.Generator,
    ) -> None:
        self._outlook, self._paths, self._random = outlook, paths, random
        self._has_counts = bool((count > 1).any())
        groups = min(len(sizes) // GROUP_SIZE, _MOST_GROUPS, paths // 64)
        self._groups = groups if groups > 1 else 0
        self._pool = -(-paths // max(groups, 1))
        # Dealt by size, the groups carry about the same risk.
        rank = np.argsort(np.argsort(-sizes * np.sqrt(count), kind="stable"))
        is_pooled = (rank >= _UNPOOLED) & bool(self._groups)
        self._first = np.where(is_pooled, paths + rank % max(groups, 1) * self._pool, 0)
        self._last = self._first + np.where(is_pooled, self._pool, paths)
        self._nodes = len(outlook.quadrature[0])
        # A history is one row. Each year has its four slots of outgo and then, up to the horizon,
        # the reserves and the number in force at its end.
        widths = 4 + (np.arange(outlook.years) < outlook.horizon) * (self._nodes + 1)
        self._offsets = np.r_[0, np.cumsum(widths)]
        self._slots = self._offsets[:-1, None] + np.arange(4)
        self._stocks = self._offsets[: outlook.horizon, None] + 4 + np.arange(self._nodes + 1)
        self._drawn = np.zeros((paths + self._groups * self._pool, self._offsets[-1]))

    def add(self, steps: DiscreteChain, count: Floats, reserves: Floats) -> None:
        """Draw ``count`` lives of each policy, with the reserves that ``cash_of`` gave."""
        stay, years = steps.first[:-1], int(steps.year.max()) + 1
        hazard = np.zeros((len(count), steps.states, len(steps.year) + 1))
        logs = np.log(np.clip(steps.table[steps.chance[0, stay]], 1e-300, 1.0))
        np.cumsum(-logs.transpose(2, 0, 1), axis=2, out=hazard[:, :, 1:])
        # What staying in a state pays from the start, and so in each year. EXIT's row is the last.
        so_far = np.zeros((steps.states + 1, steps.layers, steps.slots, *steps.year.shape))
        np.cumsum(steps.table[steps.pay[stay, :, : steps.slots]], axis=3, out=so_far[:-1])
        last = np.full((years, len(count)), len(steps.year) - 1)
        step, policy = np.nonzero(steps.year_ends)
        last[steps.year[step, policy], policy] = step
        by_year = np.diff(so_far[:-1, :, :, last, np.arange(len(count))], axis=3, prepend=0.0)
        staying = np.zeros((len(count), steps.states, steps.layers, self._offsets[years]))
        staying[..., self._slots[:years, : steps.slots]] = by_year.transpose(4, 0, 1, 3, 2)
        stocks = self._stocks[: len(reserves)]
        staying[..., stocks[:, :-1]] = reserves[..., : self._nodes].transpose(1, 3, 2, 0, 4)
        staying[:, :, 0, stocks[:, -1]] = 1.0
        places = self._first[steps.rows], self._last[steps.rows], steps.start, steps.used, count
        _draw(
            self._random,
            self._random if self._has_counts else None,
            np.column_stack(places).astype(np.int64),
            *(steps.first, steps.target, steps.year, steps.table, steps.chance, steps.pay),
            *(hazard, last, so_far, staying, self._offsets),
            np.zeros((len(steps.year) * len(steps.target) + 1, 4)),
            self._drawn,
        )

    def result(self, exact: CashFlowMoments) -> Histories:
        paths, outlook = self._paths, self._outlook
        drawn = self._drawn[:paths]
        for group in range(self._groups):
            chosen = self._random.permutation(paths) % self._pool
            drawn += self._drawn[paths + group * self._pool + chosen]
        by_event = drawn.take(self._slots, axis=1)
        reserves, in_force = drawn.take(self._stocks[:, :-1], 1), drawn.take(self._stocks[:, -1], 1)
        error = np.sqrt(max(exact.covariance.sum(), 0.0) / self._pool) + 1e-9 * exact.turnover
        drift = (by_event.sum() / paths - exact.by_event.sum()) / (error or 1.0)
        if self._groups:
            # A pool is smaller than the number of paths, so its mean is put right.
            by_event += exact.by_event - by_event.mean(axis=0)
            for year in range(1, outlook.horizon + 1):
                flows = exact.mean[2 * year :].copy()
                flows[:2] -= exact.by_event[year - 1, 2:]
                mean = flows @ outlook.level_prices[year, 2 * year :, : self._nodes]
                reserves[:, year - 1] += mean - reserves[:, year - 1].mean(axis=0)
        return Histories(by_event, reserves, in_force, float(drift))


@kernel
def _draw(
    random: np.random.Generator,
    bulk: np.random.Generator | None,
    places: Ints,
    first: Ints,
    target: Ints,
    year: Ints,
    table: Floats,
    chance: Ints,
    pay: Ints,
    hazard: Floats,
    last: Ints,
    so_far: Floats,
    staying: Floats,
    offsets: Ints,
    waiting: Floats,
    drawn: Floats,
) -> None:
    # ``waiting`` stacks lives that have shared their fate: next step, state, number and factor.
    # ``bulk`` is None where every count is 1, which saves compiling the binomial distribution.
    for p in range(len(places)):
        row, depth = places[p, 0] - 1, 0
        while depth or row + 1 < places[p, 1]:
            if depth:
                depth -= 1
                n, i, lives = int(waiting[depth, 0]), int(waiting[depth, 1]), int(waiting[depth, 2])
                rho, since = waiting[depth, 3], year[n - 1, p]
            else:
                row, n, i, lives, rho, since = row + 1, 0, places[p, 2], places[p, 4], 1.0, 0
            # The first step in which any of them moves, and how many then do.
            level = hazard[p, i, n] - math.log(1.0 - random.random()) / lives
            high, moving = places[p, 3] - 1, 1
            while n < high:
                middle = (n + high) >> 1
                if hazard[p, i, middle + 1] > level:
                    high = middle
                else:
                    n = middle + 1
            k, stay = year[n, p], first[i]
            rest = 1.0 - table[chance[0, stay], n, p]
            if bulk is not None:
                passed = (level - hazard[p, i, n]) / (hazard[p, i, n + 1] - hazard[p, i, n])
                others = lives - 1 - int(passed * lives)
                moving += bulk.binomial(others, rest) if others > 0 and rest > 0.0 else 0
            # Whole years in the state are added first, and then the year of the move is put right.
            for layer in range(pay.shape[1]):
                weight = lives * rho if layer else float(lives)
                for d in range(np.uint64(offsets[since]), np.uint64(offsets[k])):
                    drawn[row, d] += weight * staying[p, i, layer, d]
            taken, o = lives - moving, stay
            while True:
                q, j = table[chance[0, o], n, p], target[o]
                if taken:
                    factor = table[chance[len(chance) >> 1, o], n, p] / (q + 1e-300)
                    for cell in range(pay.shape[1] * so_far.shape[2]):
                        layer, a = cell % pay.shape[1], cell // pay.shape[1]
                        own, next_ = so_far[i, layer, a, n, p], so_far[j, layer, a, n, p]
                        if k:
                            own -= so_far[i, layer, a, last[k - 1, p], p]
                            next_ -= so_far[j, layer, a, last[k - 1, p], p]
                        own += table[pay[o, layer, a], n, p] - table[pay[stay, layer, a], n, p]
                        own = rho * (own - factor * next_) if layer else own - next_
                        drawn[row, offsets[k] + a] += taken * own
                    if j >= 0:
                        waiting[depth, 0], waiting[depth, 1] = n + 1, j
                        waiting[depth, 2], waiting[depth, 3] = taken, rho * factor
                        depth += 1
                o += 1
                if not moving:
                    break
                q = table[chance[0, o], n, p]
                share = 1.0 if q >= rest or o + 1 == first[i + 1] else q / rest
                if bulk is not None:
                    taken = bulk.binomial(moving, share)
                else:
                    taken = int(share > 0.0 and random.random() < share)
                rest, moving = rest - q, moving - taken
