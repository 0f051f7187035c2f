"""Random life histories, drawn policy by policy from move to move.

Lives are independent of each other and of interest. A large book uses that: it is dealt into
groups, each group gets a pool of histories of its own, and a path takes one from every pool.
"""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.arrays import Floats, Ints, kernel
from ultimo.engine.surplus.cash import Cash
from ultimo.engine.surplus.outlook import Outlook
from ultimo.engine.surplus.steps import Steps

GROUP_SIZE = 250
"""The fewest policies in a group, so that its pool sees enough of even the rare events."""
_MOST_GROUPS = 32
_UNPOOLED = 32
"""The number of largest policies that get a history of their own on every path."""


@dataclass(frozen=True)
class Histories:
    """What happens to a book's lives on each path.

    ``by_event`` is the net outgo, [path, year, slot]. ``reserves`` is [path, year, node], without
    claims outstanding, and ``in_force`` is [path, year]. ``drift`` is the difference between the
    drawn and the exact mean present value, in standard errors, before pools were centred.
    """

    by_event: Floats
    reserves: Floats
    in_force: Floats
    drift: float


class HistoryBuilder:
    """Draws the histories of policies of the given ``sizes``, in the order in which they come."""

    def __init__(
        self, outlook: Outlook, sizes: Floats, paths: int, random: np.random.Generator
    ) -> None:
        self._outlook, self._paths, self._random = outlook, paths, random
        groups = min(len(sizes) // GROUP_SIZE, _MOST_GROUPS, paths // 64)
        self._groups = groups if groups > 1 else 0
        self._pool = -(-paths // max(groups, 1))
        # Dealt by size, the groups carry about the same risk.
        rank = np.argsort(np.argsort(-sizes, kind="stable"))
        is_pooled = (rank >= _UNPOOLED) & bool(self._groups)
        self._first = np.where(is_pooled, paths + rank % max(groups, 1) * self._pool, 0)
        self._last = self._first + np.where(is_pooled, self._pool, paths)
        self._nodes = len(outlook.quadrature[0])
        rows = paths + self._groups * self._pool
        self._cash = np.zeros((rows, outlook.years * 4))
        self._stocks = np.zeros((rows, (outlook.horizon + 1) * (self._nodes + 1)))

    def add(self, steps: Steps, count: Floats, reserves: Floats) -> None:
        """Draw ``count`` lives of each policy, with the reserves that ``cash_of`` gave."""
        stocks = np.zeros((*reserves.shape[:-1], self._nodes + 1))
        stocks[..., :-1], stocks[:, :, 0, :, -1] = reserves[..., : self._nodes], 1.0
        stay = steps.chance[:, :, steps.first[:-1]].transpose(0, 2, 1)
        hazard = np.zeros((*stay.shape[:2], stay.shape[2] + 1))
        np.cumsum(-np.log(np.clip(stay, 1e-300, 1.0)), axis=2, out=hazard[:, :, 1:])
        _draw(
            self._random,
            np.column_stack([self._first[steps.rows], self._last[steps.rows], steps.start]),
            count.astype(np.int64),
            steps.used,
            steps.first,
            steps.target,
            steps.year,
            steps.chance,
            steps.factor,
            steps.pay,
            hazard,
            stocks.reshape(*stocks.shape[:3], -1),
            self._nodes + 1,
            self._cash,
            self._stocks,
        )

    def result(self, exact: Cash) -> Histories:
        paths, outlook = self._paths, self._outlook
        cash, stocks = self._cash[:paths], self._stocks[:paths]
        for group in range(self._groups):
            drawn = paths + group * self._pool + self._random.permutation(paths) % self._pool
            cash += self._cash[drawn]
            stocks += self._stocks[drawn]
        by_event = cash.reshape(paths, -1, 4)
        stocks = stocks.reshape(paths, outlook.horizon + 1, -1)
        reserves, in_force = stocks[:, :, :-1], stocks[:, :, -1]
        error = np.sqrt(max(exact.covariance.sum(), 0.0) / self._pool) + 1e-9 * exact.turnover
        drift = (cash.sum() / paths - exact.by_event.sum()) / (error or 1.0)
        if self._groups:
            # A pool is smaller than the number of paths, so its mean is put right.
            by_event += exact.by_event - by_event.mean(axis=0)
            for year in range(1, outlook.horizon + 1):
                flows = exact.mean[2 * year :].copy()
                flows[:2] -= exact.by_event[year - 1, 2:]
                mean = flows @ outlook.level_prices[year, 2 * year :, : self._nodes]
                reserves[:, year] += mean - reserves[:, year].mean(axis=0)
        return Histories(by_event, reserves, in_force, float(drift))


@kernel
def _draw(
    random: np.random.Generator,
    places: Ints,
    count: Ints,
    used: Ints,
    first: Ints,
    target: Ints,
    year: Ints,
    chance: Floats,
    factor: Floats,
    pay: Floats,
    hazard: Floats,
    stocks: Floats,
    width: int,
    cash: Floats,
    held: Floats,
) -> None:
    steps, outcomes, layers, states = pay.shape[1], pay.shape[2], pay.shape[3], len(first) - 1
    # What staying in a state pays in each year and before each step in its year, and the chance
    # of each move given that it is none of the earlier ones.
    yearly, so_far = np.zeros((states, layers, cash.shape[1])), np.zeros((states, layers, steps, 4))
    given = np.zeros((steps, outcomes))
    # Lives that have shared their fate so far: the next step, state, number and factor.
    waiting = np.zeros((steps * outcomes + 1, 4))
    for p in range(len(used)):
        yearly.fill(0.0)
        for n in range(used[p]):
            for i in range(states):
                for layer in range(layers):
                    for a in range(4):
                        so_far[i, layer, n, a] = yearly[i, layer, 4 * year[p, n] + a]
                        yearly[i, layer, 4 * year[p, n] + a] += pay[p, n, first[i], layer, a]
                rest = 0.0
                for o in range(first[i + 1] - 1, first[i], -1):
                    rest += chance[p, n, o]
                    given[n, o] = chance[p, n, o] / rest if rest > 0.0 else 0.0
        for row in range(places[p, 0], places[p, 1]):
            waiting[0, 0], waiting[0, 1], waiting[0, 2], waiting[0, 3] = (
                0,
                places[p, 2],
                count[p],
                1,
            )
            depth = 1
            while depth:
                depth -= 1
                begin, i = int(waiting[depth, 0]), int(waiting[depth, 1])
                lives, rho = int(waiting[depth, 2]), waiting[depth, 3]
                # The first step in which any of them moves, and how many then do.
                level = hazard[p, i, begin] + random.standard_exponential() / lives
                n, high = begin, used[p] - 1
                while n < high:
                    middle = (n + high) // 2
                    n, high = (
                        (n, middle) if hazard[p, i, middle + 1] > level else (middle + 1, high)
                    )
                moving, k = 1, year[p, n]
                if lives > 1:
                    rise = hazard[p, i, n + 1] - hazard[p, i, n]
                    others = max(lives - 1 - int((level - hazard[p, i, n]) * lives / rise), 0)
                    moving += random.binomial(others, max(1.0 - chance[p, n, first[i]], 0.0))
                since = year[p, max(begin - 1, 0)] + 1
                for layer in range(layers):
                    weight = lives * (rho if layer else 1.0)
                    for d in range(np.uint64(4 * year[p, begin]), np.uint64(4 * k)):
                        cash[row, d] += weight * yearly[i, layer, d]
                    for a in range(4):
                        cash[row, 4 * k + a] += weight * so_far[i, layer, n, a]
                        cash[row, 4 * year[p, begin] + a] -= weight * so_far[i, layer, begin, a]
                    until = min((k + 1) * width, stocks.shape[3])
                    for d in range(np.uint64(since * width), np.uint64(until)):
                        held[row, d] += weight * stocks[p, i, layer, d]
                for o in range(first[i], first[i + 1]):
                    if o == first[i]:
                        taken = lives - moving
                    else:
                        if given[n, o] == 0.0 or given[n, o] == 1.0 or moving == 0:
                            taken = moving * int(given[n, o])
                        elif moving == 1:
                            taken = int(random.random() < given[n, o])
                        else:
                            taken = random.binomial(moving, given[n, o])
                        moving -= taken
                    for layer in range(layers if taken else 0):
                        weight = taken * (rho if layer else 1.0)
                        for a in range(4):
                            cash[row, 4 * k + a] += weight * pay[p, n, o, layer, a]
                    if taken and target[o] >= 0:
                        waiting[depth, 0], waiting[depth, 1] = n + 1, target[o]
                        waiting[depth, 2], waiting[depth, 3] = taken, rho * factor[p, n, o]
                        depth += 1
