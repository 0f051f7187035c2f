"""Lives of the paper's pension, simulated one by one without any of Ultimo.

Each life carries its savings account X and surplus Y by equations (7) to (9) of *Retrospective
reserves and bonus*, as they stand. Transitions come at random times within a step.
"""

from dataclasses import dataclass
from functools import cache

import numba
import numpy as np

from support import pension
from support.pension import BENEFIT, ENDS, RETIRES, TECHNICAL_FORCE

STATES = ("active", "disabled", "free active", "free disabled", "dead", "surrendered", "expired")
TIMES = np.array([0.0, 10.0, 20.0, 30.0, 45.0, ENDS])
_STEP, _FINE = 0.125, 100


@dataclass(frozen=True)
class Lives:
    """[time, life]. ``benefits`` and ``premiums`` are the present values of those still to come."""

    state: np.ndarray
    savings: np.ndarray
    surplus: np.ndarray
    units: np.ndarray
    benefits: np.ndarray
    premiums: np.ndarray


@cache
def _table():
    """Smooth functions at each 1/_FINE of a year: reserves, the forward rate and discount."""
    t = np.arange(ENDS * _FINE + 2) / _FINE
    reserves = np.array([pension.unit_reserves(min(s, ENDS)).ravel() for s in t])
    growth = np.cumsum(pension.forward_rate(t + 0.5 / _FINE)) / _FINE
    return np.column_stack([reserves, pension.forward_rate(t), np.exp(-np.r_[0, growth[:-1]])])


def simulate(count, dividend, pooled=False, seed=1):
    """``dividend`` holds the three coefficients; each may be a function of time."""
    middle = (np.arange(ENDS / _STEP) + 0.5) * _STEP
    working = (middle < RETIRES).astype(float)
    rates = [*pension.technical_rates(middle, working), *pension.market_rates(middle, working)]
    rates += [part(middle) if callable(part) else np.full_like(middle, part) for part in dividend]
    out = np.zeros((6, len(TIMES), count))
    random = np.random.default_rng(seed)
    _live(_table(), np.column_stack(rates), pension.fair_premium(), pooled, random, out)
    discount = _table()[(TIMES * _FINE).astype(int), 7][:, None]
    state, savings, surplus, units, benefits, premiums = out
    to_come = [(paid[-1] - paid) / discount for paid in (benefits, premiums)]
    return Lives(state.astype(int), savings, surplus / discount, units, *to_come)


@numba.njit(inline="always")
def _at(table, t, column):
    k = int(t * _FINE)
    return table[k, column] + (t * _FINE - k) * (table[k + 1, column] - table[k, column])


@numba.njit(inline="always")
def _terms(table, t, z, factor, premium, x):
    """The units Q that X holds in state z, and what X would be in the other state."""
    own = factor * BENEFIT * _at(table, t, z) - premium * _at(table, t, 2 + z)
    price = BENEFIT * _at(table, t, 4 + z)
    units = (x - own) / price if price > 1e-3 else 0.0
    other = factor * BENEFIT * _at(table, t, 1 - z) - premium * _at(table, t, 3 - z)
    return units, other + units * BENEFIT * _at(table, t, 5 - z)


@numba.njit
def _live(table, rates, full_premium, pooled, random, out):
    for life in range(out.shape[2]):
        z, free, factor, premium, ended = 0, 0, 1.0, full_premium, 0
        x = y = benefits = premiums = t = 0.0
        n, seen, clock = 0, 1, random.exponential()
        while not ended:
            working, stop = t < RETIRES, (n + 1) * _STEP
            move, death = rates[n, 4 + z], rates[n, 6 + z]
            surrender, convert = rates[n, 8] * (z == 0), rates[n, 9] * (z == 0 and not free)
            total = move + death + surrender + convert
            jumps = clock < total * (stop - t)
            h = clock / total if jumps else stop - t
            dx = dy = paid = 0.0
            for lead in (0.0, 0.5 * h):  # the midpoint rule
                s, xs, ys = t + lead, x + lead * dx, y + lead * dy
                units, other = _terms(table, s, z, factor, premium, xs)
                paid = BENEFIT * (factor * z if working else factor + units)
                dividend = rates[n, 10] + rates[n, 11] * xs + rates[n, 12] * ys
                charged = rates[n, z] * (other - xs) - rates[n, 2 + z] * xs
                expected = move * (other - xs) - death * xs
                r = _at(table, s, 6)
                dx = TECHNICAL_FORCE * xs + dividend - charged - paid
                dx += premium * (working and z == 0)
                dy = r * ys + (r - TECHNICAL_FORCE) * xs + charged - dividend - pooled * expected
            benefits += h * _at(table, t + 0.5 * h, 7) * paid
            premiums += h * _at(table, t + 0.5 * h, 7) * premium * (working and z == 0)
            x, y, clock = x + h * dx, y + h * dy, clock - h * total
            if jumps:
                t, clock, pick = t + h, random.exponential(), random.random() * total
                if pick < move:
                    other = _terms(table, t, z, factor, premium, x)[1]
                    x, y, z = other, y - (not pooled) * (other - x), 1 - z
                elif pick < move + death:
                    y, ended = y + (not pooled) * x, 4
                elif pick < move + death + surrender:
                    benefits, ended = benefits + _at(table, t, 7) * x, 5
                else:
                    factor = 1 - premium * _at(table, t, 2) / (BENEFIT * _at(table, t, 0))
                    free, premium = 1, 0.0
            else:
                t, n = stop, n + 1
                ended = 6 * (t == ENDS)
                if t == TIMES[seen] and not ended:
                    out[0, seen, life], out[1, seen, life] = z + 2 * free, x
                    out[2, seen, life] = y * _at(table, t, 7)
                    out[3, seen, life] = _terms(table, t, z, factor, premium, x)[0]
                    out[4, seen, life], out[5, seen, life] = benefits, premiums
                    seen += 1
        for k in range(seen, len(TIMES)):
            out[0, k, life], out[2, k, life] = ended, y * _at(table, t, 7)
            out[4, k, life], out[5, k, life] = benefits, premiums


def errors(samples, expected):
    """How many standard errors the mean of ``samples``, [time, life], is from ``expected``."""
    error = samples.std(axis=-1) / np.sqrt(samples.shape[-1])
    return (samples.mean(axis=-1) - expected) / np.maximum(error, 1e-6)
