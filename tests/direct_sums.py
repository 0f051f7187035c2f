"""The Standard Select Survival Model by direct summation, without any of Ultimo."""

import math

import numpy as np


def select_survival(age, start, end):
    """The probability that a life selected at ``age`` survives from one duration to others."""

    def hazard(t):
        s, k, c = np.minimum(t, 2), -math.log(0.9), math.log(1.124)
        b = 2.7e-6 * 1.124**age
        select = 0.81 * (0.00022 * np.expm1(k * s) / k + b * np.expm1((k + c) * s) / (k + c))
        return select + 0.00022 * (t - s) + b * (np.exp(c * t) - np.exp(c * s)) / c

    return np.exp(hazard(start) - hazard(np.asarray(end, dtype=float)))


def textbook_values(product, age, term, duration):
    """Present values at 5% of a benefit of 1 and of a yearly premium of 1."""
    term = term or 150 - int(age)
    due = np.arange(math.ceil(duration - 1e-9), term)
    annuity = (select_survival(age, duration, due) * 1.05 ** (duration - due)).sum()
    ends = np.arange(math.floor(duration + 1e-9) + 1, term + 1)
    alive = np.r_[1, select_survival(age, duration, ends)]
    insurance = (-np.diff(alive) * 1.05 ** (duration - ends)).sum()
    maturity = alive[-1] * 1.05 ** (duration - term) if product == "endowment" else 0
    return insurance + maturity, annuity
