"""The conditional AR(1) force of interest, as a discount function."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ultimo.engine.errors import require
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.compiling import kernel


@dataclass(frozen=True)
class AutoRegressive(Interest):
    """A force of interest that is constant in each year and autoregressive from year to year.

        delta(k) - mean = persistence (delta(k - 1) - mean) + volatility e(k),    delta(0) = start

    Lysenko, equation (2.1). delta(k) is the force of interest in the year that ends at time k, and
    the e(k) are independent and standard normal.
    """

    start: float
    mean: float
    persistence: float
    volatility: float

    def __post_init__(self) -> None:
        """Refuse parameters that are out of range, or that make the process non-stationary."""
        require("start", self.start, -0.5, 1)
        require("mean", self.mean, -0.5, 1)
        require("persistence", self.persistence, -0.9999, 0.9999)
        require("volatility", self.volatility, 0, 0.2)

    def discount(self, time: Floats) -> Floats:
        """The expected discount factor, E exp(-integral of delta), by equation (2.9)."""
        exponents = _exponents(self, 256 * (int(np.max(time, initial=0.0)) // 256 + 1))
        logs = _logarithms(np.ravel(time).astype(np.float64, copy=False), *exponents)
        return np.asarray(np.exp(logs, out=logs).reshape(np.shape(time)))


@kernel
def _logarithms(time: Floats, level: Floats, slope: Floats, bend: Floats) -> Floats:
    """Evaluate at each ``time`` the polynomial of its year, as ``_exponents`` gives it."""
    out = np.empty(len(time))
    for k in range(len(time)):
        year = np.uint64(time[k] if time[k] > 0.0 else 0.0)
        share = time[k] - year
        out[k] = level[year] + share * (slope[year] + share * bend[year])
    return out


@lru_cache(maxsize=16)
def _exponents(model: AutoRegressive, length: int) -> tuple[Floats, Floats, Floats]:
    """For each year, the factor's logarithm as a polynomial in the share of the year gone."""
    years = np.arange(1, length + 1)
    forces = model.mean + (model.start - model.mean) * model.persistence**years
    response = np.tril(model.persistence ** np.abs(years[:, None] - years)) * model.volatility
    covariance = response @ response.T
    # With I the sum over the whole years and d the next force, the exponent is I + share * d.
    own, with_past = np.diag(covariance), np.tril(covariance, -1).sum(axis=1)
    yearly = 0.5 * own + with_past - forces
    return np.r_[0.0, np.cumsum(yearly)[:-1]], with_past - forces, 0.5 * own
