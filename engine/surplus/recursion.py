"""The distribution of accounting surplus by recursion: Lysenko, Results 5.1.1 and 5.2.1.

The thesis carries the distribution function of the gain, by number in force and force of interest,
on one coarse grid. Here the same recursion carries probability masses. Each number in force has a
grid of its own, a mass is shared among four grid points so that its first three statistical moments
are kept, and the year's own interest is integrated over fine intervals, which resolves jumps and
narrow peaks.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, ndtr, xlog1py, xlogy

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments, on_dates
from ultimo.engine.surplus.distribution import Histogram
from ultimo.engine.surplus.exit_distribution import ExitDistribution
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.margins import Margin
from ultimo.engine.surplus.moments import Spread
from ultimo.engine.surplus.recursion_kernels import add_to_histogram, carry_to_grids

_RANGE = 6.0  # of the force of interest, in standard deviations
_NEGLIGIBLE = 1e-10
_FINE_INTERVALS = 240
_BINS = 1 << 15
_FEWEST_POINTS, _MOST_POINTS = 128, 768
_WORK, _MOST_WORK = 3e7, 1e9  # elements visited over all years


@dataclass(frozen=True)
class IdenticalLives:
    """``count`` identical lives, seen once a year. A limiting portfolio is one that never leaves.

    ``leaves`` is the probability of leaving in each year. ``stay`` and ``leave`` are the outgo of a
    life that does so, at the year's start and end, [year, 2]. ``future`` is the expected outgo
    given in force, [year, date]. ``in_force`` is the number of policies that a limiting portfolio
    stands for, by year.
    """

    count: int
    leaves: Floats
    stay: Floats
    leave: Floats
    future: Floats
    in_force: Floats | None = None

    @classmethod
    def limiting(cls, cash: CashFlowMoments) -> "IdenticalLives":
        """Describe a portfolio that has its expected cash flows for certain."""
        pay = cash.mean.reshape(-1, 2)
        future = np.tile(cash.mean, (len(pay), 1))
        return cls(1, np.zeros(len(pay)), pay, pay, future, cash.in_force)

    @classmethod
    def of(cls, exits: ExitDistribution) -> "IdenticalLives | None":
        """Summarise the exits by year, if that loses nothing, and otherwise give None.

        A year's payments must depend only on how many leave, and none may be paid late.
        """
        years, tolerance = exits.by_event.shape[1], 1e-12 * np.abs(exits.by_event).max()
        leaves, (stay, leave) = np.ones(years), np.zeros((2, years, 2))
        future = np.zeros((years, 2 * years))
        for year in range(int(exits.year.max()) + 1):
            here, pay = exits.year >= year, exits.by_event[:, year]
            weights = exits.probability * here / exits.probability[here].sum()
            future[year] = on_dates(np.tensordot(weights, exits.by_event, 1))
            leaves[year] = min(weights[exits.year == year].sum(), 1.0)
            for out, chosen in ((leave, pay[exits.year == year]), (stay, pay[exits.year > year])):
                if len(chosen):
                    out[year] = chosen[0, :2]
                    if np.abs(chosen - np.r_[out[year], 0, 0]).max() > tolerance:
                        return None
        return cls(exits.count, leaves, stay, leave, future)

    def is_settled(self, year: int) -> bool:
        """Whether all that is left after so many years is a known payment on that date."""
        stay, leave = self.stay[year:].ravel(), self.leave[year:].ravel()
        is_known = (self.leaves[year : year + 1] == 1) | (stay[:1] == leave[:1])
        return bool(is_known.all()) and not (stay[1:].any() or leave[1:].any())

    def changes(self, horizon: int) -> Iterator["_CountChanges"]:
        """Give each year's binomial changes in the number in force, without negligible ones."""
        numbers = np.array([self.count])
        mass: Floats = np.ones(1)
        for q in self.leaves[:horizon]:
            reach = 7 * math.sqrt(numbers[-1] * q * (1 - q)) + 8
            low, high = max(int(numbers[0] * q - reach), 0), int(numbers[-1] * q + reach)
            gone, lives = np.arange(low, high + 1), numbers[:, None]
            left = np.maximum(lives - gone, 0)
            ways = gammaln(lives + 1) - gammaln(gone + 1) - gammaln(left + 1)
            probability = np.exp(ways + xlogy(gone, q) + xlog1py(left, -q)) * (gone <= lives)
            source, k = np.nonzero(probability * mass[:, None] > _NEGLIGIBLE)
            numbers, target = np.unique(left[source, k], return_inverse=True)
            yield _CountChanges(source, target, probability[source, k], gone[k], numbers)
            mass = np.bincount(target, probability[source, k] * mass[source]).astype(np.float64)


@dataclass(frozen=True)
class _CountChanges:
    """The ways in which the number in force can change in one year.

    In each, ``gone`` lives leave, with a conditional ``probability``. ``target`` is a position in
    the ``numbers`` that are possible at the year's end, and ``source`` one in those of the year
    before.
    """

    source: Ints
    target: Ints
    probability: Floats
    gone: Ints
    numbers: Ints


def _forces(interest: InterestMoments, year: int) -> Floats:
    """Give the evenly spaced grid of a year's force of interest."""
    sd = interest.force_sd[year]
    half = math.ceil(_RANGE * max(2 * sd / interest.step.of_force[0], 8))
    return np.asarray(interest.forces[year] + np.linspace(-1, 1, 2 * half + 1) * _RANGE * sd)


def grid_points(interest: InterestMoments, lives: IdenticalLives) -> int | None:
    """The points in each grid of gains, or None if the recursion does not apply or is too slow."""
    if not (interest.step.is_autoregressive and interest.step.shocks.any()) or lives.count > 1e7:
        return None
    work = 0
    for year, changes in enumerate(lives.changes(interest.horizon), 1):
        work += len(changes.source) * (_FINE_INTERVALS + len(_forces(interest, year)))
        if work * _FEWEST_POINTS > _MOST_WORK:
            return None
    return int(np.clip(_WORK / work, _FEWEST_POINTS, _MOST_POINTS))


def recurse(
    lives: IdenticalLives,
    assets: float,
    margin: Margin,
    exact: Sequence[Spread],
    rounding: float,
    points: int,
) -> list[Histogram]:
    """The distribution at each year end from 1. A deficit is a surplus below -``rounding``.

    The ``exact`` moments only say where a histogram's bins should be finest.
    """
    interest = margin.interest
    means, discount = interest.forces, interest.discount
    persistence, volatility = interest.step.persistence, interest.step.of_force[0]
    forces, gains, widths = means[:1], np.array([[float(assets)]]), np.zeros((1, 1))
    # mass is [number in force, all paths or those without a deficit so far, force, gain].
    mass = np.ones((1, 2, 1, 1))
    out: list[Histogram] = []
    for year, changes in enumerate(lives.changes(interest.horizon), 1):
        outgo: Floats = lives.stay[year - 1] * changes.numbers[changes.target, None]
        outgo += lives.leave[year - 1] * changes.gone[:, None]
        outgo /= discount[year - 1 : year + 1]
        expected = means[year] + persistence * (forces - means[year - 1])
        forces = _forces(interest, year)
        fine = np.linspace(forces[0], forces[-1], _FINE_INTERVALS + 1)
        probabilities = np.diff(ndtr((fine[:, None] - expected) / volatility), axis=0)
        density = np.exp(-0.5 * ((forces[:, None] - expected) / volatility) ** 2)
        density *= (forces[1] - forces[0]) / (volatility * math.sqrt(2 * math.pi))
        transitions = (changes.source, changes.target, changes.probability, outgo, gains, widths)

        reserves = _reserves(interest, lives, margin, year, changes, fine) - rounding
        typical = margin.at(year, interest.forces[[year]], margin.in_force[[year]])[0]
        centre, scale = exact[year - 1].mean - typical, 3 * exact[year - 1].sd + rounding + 1e-50
        bins, sums = np.zeros(_BINS + 2), np.zeros(6)
        add_to_histogram(
            *transitions,
            np.exp(fine),
            reserves,
            probabilities @ mass,
            centre + rounding,
            scale,
            bins,
            sums,
        )
        out.append(_histogram(bins, sums, centre, scale, out[-1].probability_by_year if out else 0))
        if year > 1 and lives.is_settled(year - 1):
            # Interest alone changes no sign, but the grids would blur it.
            deficits = {n: getattr(out[-2], n) for n in ("probability", "probability_by_year")}
            out[-1] = replace(out[-1], **deficits)
        if year < interest.horizon:
            moved, growth = density @ mass, np.exp(forces)
            grids = _grids(changes, outgo, gains, growth, moved[:, 0], points, rounding)
            reserves = _reserves(interest, lives, margin, year, changes, forces) - rounding
            mass = np.zeros((len(grids), 2, len(forces), points))
            carry_to_grids(
                *transitions, growth, reserves, np.gradient(reserves, axis=1), moved, grids, mass
            )
            gains, widths = grids, np.asarray(np.gradient(grids, axis=1))
    return out


def _reserves(
    interest: InterestMoments,
    lives: IdenticalLives,
    margin: Margin,
    year: int,
    changes: _CountChanges,
    forces: Floats,
) -> Floats:
    """Give the book's reserve at a year end, with its margin, [number in force, force]."""
    numbers = changes.numbers[:, None].astype(np.float64)
    in_force = numbers if lives.in_force is None else numbers * lives.in_force[year]
    mean = numbers * (lives.future[year] @ interest.prices(year, forces))
    return np.asarray(mean + margin.at(year, forces, in_force))


def _grids(
    changes: _CountChanges,
    outgo: Floats,
    gains: Floats,
    growth: Floats,
    mass: Floats,
    points: int,
    rounding: float,
) -> Floats:
    """A grid for each number in force that spans its gains and is finest near their mean."""
    sums = [(growth**power @ mass)[changes.source] for power in range(3)]
    invested, end = gains[changes.source] - outgo[:, :1], outgo[:, 1]
    total = np.bincount(changes.target, changes.probability * sums[0].sum(axis=1))
    first = (sums[1] * invested - sums[0] * end[:, None]).sum(axis=1)
    mean = np.bincount(changes.target, changes.probability * first) / total
    less = (end + mean[changes.target])[:, None]
    second = (sums[2] * invested**2 - 2 * sums[1] * invested * less + sums[0] * less**2).sum(axis=1)
    variance = np.bincount(changes.target, changes.probability * second) / total
    sd = np.sqrt(np.maximum(variance, 0.0)) + 1e-7 * np.abs(mean) + 0.1 * rounding + 1e-50
    matters = np.abs(mass) > 1e-3 * _NEGLIGIBLE * mass.sum(axis=(1, 2), keepdims=True)
    extremes = (matters.argmax(axis=1), len(growth) - 1 - matters[:, ::-1].argmax(axis=1))
    reached = np.array([invested * growth[k][changes.source] - less for k in extremes])
    reached = np.where(matters.any(axis=1)[changes.source], reached, 0.0)
    low, high = -sd, sd.copy()
    np.minimum.at(low, changes.target, reached.min(axis=(0, 2)))
    np.maximum.at(high, changes.target, reached.max(axis=(0, 2)))
    warped = np.linspace(np.arcsinh(low / sd), np.arcsinh(high / sd), points, axis=1)
    return np.ascontiguousarray(mean[:, None] + sd[:, None] * np.sinh(warped))


def _histogram(bins: Floats, sums: Floats, centre: float, scale: float, ruined: float) -> Histogram:
    """Build a distribution from the results of ``add_to_histogram``.

    ``ruined`` is the probability of a deficit in an earlier year.
    """
    total, newly = sums[0], max(float(sums[5]), 0.0)
    shift, square, cube, short = (float(value) for value in sums[1:5] / total)
    variance = max(square - shift**2, 0.0)
    third = cube - 3 * shift * variance - shift**3
    probability = min(max(short, 0.0), 1.0)
    warped = np.linspace(-1, 1, _BINS + 1)[1:-1]
    cumulative = np.maximum.accumulate(np.cumsum(np.cumsum(bins))[: _BINS - 1] / total)
    return Histogram(
        centre + scale * shift,
        scale * math.sqrt(variance),
        third / variance**1.5 if variance > 1e-4 else 0.0,
        probability,
        min(max(ruined + newly, probability), 1.0),
        0.0,
        centre + scale * warped / (1 - np.abs(warped)),
        np.clip(cumulative, 0.0, 1.0),
    )
