"""The Vasicek short rate, as a discount function."""

from dataclasses import dataclass

from ultimo.engine.errors import require
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.vector_math import exp


@dataclass(frozen=True)
class Vasicek(Interest):
    """The short rate r of Vasicek's model, which under the pricing measure has the dynamics

        dr = (drift - reversion r) dt + volatility dW,    r(0) = start.

    Ahmad, Buchardt and Furrer, section 5.1, where drift is beta and reversion alpha.
    """

    start: float
    drift: float
    reversion: float
    volatility: float

    def __post_init__(self) -> None:
        """Refuse parameters that are out of range."""
        require("start", self.start, -0.5, 1)
        require("drift", self.drift, -1, 1)
        require("reversion", self.reversion, 1e-3, 10)
        require("volatility", self.volatility, 0, 0.2)

    def discount(self, time: Floats) -> Floats:
        """The prices at time 0 of zero-coupon bonds that pay 1 at each ``time``."""
        speed, variance = self.reversion, self.volatility**2
        exposure = (1 - exp(time, -speed)) / speed
        long_rate = self.drift / speed - variance / (2 * speed**2)
        bend = (long_rate - self.start) - exposure * (variance / (4 * speed))
        return exp(exposure * bend - long_rate * time)
