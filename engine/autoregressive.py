"""The conditional AR(1) force of interest, as a discount function."""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.arrays import Floats
from ultimo.engine.guards import require
from ultimo.engine.interest import Interest


@dataclass(frozen=True)
class AutoRegressive(Interest):
    """delta(k) - mean = persistence (delta(k - 1) - mean) + volatility e(k), delta(0) = start.

    Lysenko, equation (2.1). delta(k) is the force of interest in the year that ends at time k,
    and the e(k) are independent and standard normal.
    """

    start: float
    mean: float
    persistence: float
    volatility: float

    def __post_init__(self) -> None:
        require("start", self.start, -0.5, 1)
        require("mean", self.mean, -0.5, 1)
        require("persistence", self.persistence, -0.9999, 0.9999)
        require("volatility", self.volatility, 0, 0.2)

    def discount(self, time: Floats) -> Floats:
        """The expected discount factor, E exp(-integral of delta), by equation (2.9)."""
        whole = np.maximum(time, 0.0).astype(np.int64)
        years = np.arange(1, whole.max(initial=0) + 2)
        forces = self.mean + (self.start - self.mean) * self.persistence**years
        response = np.tril(self.persistence ** np.abs(years[:, None] - years)) * self.volatility
        covariance = response @ response.T
        # With I the sum over the whole years and d the next force, the exponent is I + share * d.
        own, with_past = np.diag(covariance), np.tril(covariance, -1).sum(axis=1)
        past_mean = np.cumsum(forces) - forces
        past_variance = np.cumsum(own + 2 * with_past) - (own + 2 * with_past)
        share = time - whole
        slope = (with_past - forces)[whole] + share * (0.5 * own)[whole]
        return np.asarray(np.exp((0.5 * past_variance - past_mean)[whole] + share * slope))
