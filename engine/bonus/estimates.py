"""From the outcomes of scenarios to values with standard errors, tests and percentiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ultimo.engine.bonus.checks import ARITHMETIC, Check
from ultimo.engine.bonus.fund_values import KnownValues, cash_flows, measures
from ultimo.engine.bonus.outcomes import (
    BASE,
    DECISIONS,
    MARTINGALES,
    QUANTITIES,
    RATE,
    ScenarioOutcomes,
)
from ultimo.engine.numerics.arrays import Floats

LEVELS = (5, 25, 50, 75, 95)
"""The percentiles of a path."""

_FEWEST = 30  # independent scenarios, below which fitting controls would bias more than it helps


@dataclass(frozen=True)
class Estimate:
    """A mean over scenarios and its standard error, which is NaN for a single scenario or pair."""

    value: float
    error: float


@dataclass(frozen=True)
class Path:
    """By year: a quantity's ``mean``, and its 5th, 25th, 50th, 75th and 95th ``percentiles``."""

    mean: Floats
    percentiles: Floats

    @classmethod
    def of(cls, values: Floats) -> "Path":
        """Summarise values that are [year, scenario]."""
        # Sorting is vectorised, and so much quicker than NumPy's selection of percentiles.
        ordered, place = np.sort(values, axis=1), np.array(LEVELS) / 100 * (values.shape[1] - 1)
        low, high = (ordered[:, own(place).astype(np.int64)] for own in (np.floor, np.ceil))
        return cls(values.mean(axis=1), (low + place % 1 * (high - low)).T)


@dataclass(frozen=True)
class CohortValue:
    """A cohort's guaranteed value and bonus value, and its paths by name."""

    guaranteed: float
    bonus: Estimate
    paths: dict[str, Path]


@dataclass(frozen=True)
class BonusValue:
    """A fund's market values.

    ``remaining`` is that of the assets left at the end, and ``shortfall`` that of their negative
    part. The ``raw`` estimates use no control variates, and ``leakage`` is the assets less the
    exact ``guaranteed`` value, those two, and the raw values of any behaviour and of what the
    owners take and put in. ``martingales`` are deflated prices over today's, by year: their means
    should be 1. ``checks`` has the test of ``leakage``, and those of each martingale by year. If
    one fails the controls do not have mean 0, so all estimates are raw.

    ``values`` is the balance sheet by measure, and ``cash_flows`` are the deflated cash flows by
    kind and year that add up to it. ``granted`` is the bonus value by the year of declaration.
    ``samples`` has the independent numbers whose mean is each
    measure, and each cohort's bonus under its position. The same scenarios in two valuations give
    the standard error of their difference.
    """

    assets: float
    guaranteed: float
    bonus: Estimate
    remaining: Estimate
    shortfall: Estimate
    shortfall_probability: float
    raw_bonus: Estimate
    raw_remaining: Estimate
    leakage: Estimate
    paths: dict[str, Path]
    cohorts: tuple[CohortValue, ...]
    martingales: dict[str, tuple[Estimate, ...]]
    checks: dict[str, tuple[Check, ...]] = field(default_factory=dict)
    values: dict[str, Estimate] = field(default_factory=dict)
    cash_flows: dict[str, Floats] = field(default_factory=dict)
    granted: Floats | None = None
    samples: dict[str | int, Floats] = field(default_factory=dict, repr=False)


class _Estimator:
    """Means over independent scenarios or pairs, less their regression on control variates.

    The controls must have mean 0. One whose standard deviation is at most ``noise`` is left out.
    """

    def __init__(self, antithetic: bool, controls: Sequence[Floats] = (), noise: float = 0.0):
        self._sides = 2 if antithetic else 1
        samples = map(self._independent, controls)
        kept = [x / x.std() for x in samples if len(x) >= _FEWEST and x.std() > noise]
        self._controls = np.array(kept).T

    def _independent(self, values: Floats) -> Floats:
        """Average each antithetic pair on the last axis."""
        return np.asarray(values.reshape(*values.shape[:-1], -1, self._sides).mean(axis=-1))

    def _fitted(self, values: Floats) -> tuple[Floats, int]:
        """Give the independent values less their regression, and how many numbers were fitted."""
        y, x = self._independent(values), self._controls
        if not x.size:
            return y, 1
        centred = (y - y.mean(axis=-1, keepdims=True)).T
        slopes, _, rank, _ = np.linalg.lstsq(x - x.mean(axis=0), centred, rcond=1e-8)
        return y - (x @ slopes).T, 1 + int(rank)

    def samples(self, values: Floats) -> Floats:
        """Give the independent numbers whose mean is the estimate, for values [..., scenario]."""
        return self._fitted(values)[0]

    def __call__(self, values: Floats) -> Estimate:
        """Estimate the mean of values that are given by scenario."""
        y, fitted = self._fitted(values)
        error = y.std(ddof=fitted) / math.sqrt(len(y)) if len(y) > 1 else math.nan
        return Estimate(float(y.mean()), float(error))


def estimate(
    blocks: Sequence[ScenarioOutcomes],
    opening: KnownValues,
    *,
    antithetic: bool,
    control_variates: bool,
    has_equity: bool,
    rounding: Sequence[float],
) -> BonusValue:
    """Sum up a fund's blocks of scenarios, in order.

    The controls are the deflated investment gains, and the deflated guaranteed payments of the
    market basis less their known value. They are used only if the leakage and martingale tests
    pass. Those allow for the scenarios' ``rounding``, which is by year.
    """

    def joined(name: str, *place: int | slice) -> Floats:
        return np.concatenate([getattr(block, name)[place] for block in blocks], axis=-1)

    assets, guaranteed = opening.assets, opening.guaranteed
    every, known = slice(None), math.fsum(guaranteed)
    by_cohort, left, measured = joined("bonus"), joined("left"), measures(blocks, opening)
    bonus, paid = by_cohort.sum(axis=0), joined("guaranteed")
    others = measured["behaviour"] + measured["owners_value"]
    controls = (others + bonus + paid - assets, paid - known)
    noise = 1e-10 * max(abs(assets), *map(abs, guaranteed), float(np.abs(bonus).max()))
    raw = _Estimator(antithetic)
    leakage = raw(assets - known - bonus - others)
    martingales = {
        name: tuple(map(raw, joined("martingales", every, row)))
        for row, name in enumerate(MARTINGALES[: blocks[0].martingales.shape[1]])
        if has_equity or name != "equity"
    }
    size = max(map(abs, (assets, float(bonus.mean()), *guaranteed)))
    checks = _checks(leakage, martingales, size, len(left) // (2 if antithetic else 1), rounding)
    is_sound = all(check.passed for group in checks.values() for check in group)
    best = _Estimator(antithetic, controls, noise) if control_variates and is_sound else raw

    cohorts, totals = [], np.zeros((BASE + 1, *joined("assets").shape))
    lowest_rate = np.full(totals.shape[1:], np.inf)
    for k, value in enumerate(guaranteed):
        records = joined("cohorts", every, k).swapaxes(0, 1)
        cohorts.append(CohortValue(value, best(by_cohort[k]), _paths(records)))
        np.minimum(lowest_rate, records[RATE], out=lowest_rate)
        records[RATE] *= records[BASE]
        totals += records
    base = totals[BASE]
    totals[RATE] = np.divide(totals[RATE], base, out=lowest_rate, where=base > 0)

    decisions = map(Path.of, joined("decisions").swapaxes(0, 1))
    samples: dict[str | int, Floats] = {name: best.samples(own) for name, own in measured.items()}
    samples.update(enumerate(best.samples(by_cohort)))
    shortfall = best(np.maximum(-left, 0.0))
    return BonusValue(
        assets=assets,
        guaranteed=known,
        bonus=best(bonus),
        remaining=best(left),
        shortfall=Estimate(max(shortfall.value, 0.0), shortfall.error),
        shortfall_probability=float(np.mean(left < -noise)),
        raw_bonus=raw(bonus),
        raw_remaining=raw(left),
        leakage=leakage,
        paths={
            "assets": Path.of(joined("assets")),
            **_paths(totals),
            **dict(zip(DECISIONS, decisions, strict=False)),
        },
        cohorts=tuple(cohorts),
        martingales=martingales,
        checks=checks,
        values={name: best(own) for name, own in measured.items()},
        cash_flows=cash_flows(blocks, opening, lambda own: best.samples(own).mean(axis=1)),
        granted=best.samples(joined("granted")).mean(axis=1),
        samples=samples,
    )


def _checks(
    leakage: Estimate,
    martingales: dict[str, tuple[Estimate, ...]],
    size: float,
    independent: int,
    rounding: Sequence[float],
) -> dict[str, tuple[Check, ...]]:
    """Test the leakage of a fund of this ``size``, and each martingale at each year."""
    # A fund's value falls due over the years, and little of it late, when rounding counts most.
    allowed = size * (ARITHMETIC + float(np.median(rounding)))
    checks = {
        name: tuple(
            Check.of(year.value - 1, year.error, independent, ARITHMETIC + digits)
            for year, digits in zip(by_year, rounding, strict=True)
        )
        for name, by_year in martingales.items()
    }
    return {"leakage": (Check.of(leakage.value, leakage.error, independent, allowed),), **checks}


def _paths(records: Floats) -> dict[str, Path]:
    return {name: Path.of(values) for name, values in zip(QUANTITIES, records, strict=False)}
