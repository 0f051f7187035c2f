"""What a fund's board decides each year, and how its policyholders respond.

The *liability* is the greater of the technical reserve and the market value of all that is
guaranteed, and the *buffer* is the excess of the assets over it, as a share of it. All rates here
are yearly effective rates. The methods work on arrays over scenarios.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from ultimo.engine.errors import ModelError, require
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.scenarios.hull_white import LONGEST_BOND

ByYear = float | tuple[float, ...]
"""One number, or one for each of the fund's years from the current one; the last goes on."""


def in_year(values: ByYear, year: int) -> float:
    """Give the number for one of the fund's years, of which the current one is 0."""
    return values[min(year, len(values) - 1)] if isinstance(values, tuple) else values


def require_by_year(name: str, values: ByYear, low: float, high: float) -> None:
    """Refuse an empty sequence, and any number outside the bounds."""
    if not np.size(values):
        raise ModelError(f"{name} needs a value for at least one year")
    for value in np.atleast_1d(values):
        require(name, float(value), low, high)


@dataclass(frozen=True)
class Smoothed:
    """Declare at each year end the second-order rate for the coming year.

    The rates of the first years have been ``announced``. After those the board aims at the zero
    rate for ``term`` years, plus ``speed`` times the buffer's excess over the ``target_buffer``. It
    moves at most ``largest_change`` from the last rate, and then keeps within ``floor`` and
    ``cap``.
    """

    announced: ByYear
    _: KW_ONLY
    target_buffer: float = 0.1
    speed: float = 0.2
    floor: ByYear = 0.0
    cap: ByYear = 0.08
    largest_change: float = 0.01
    term: float = 10.0

    def __post_init__(self) -> None:
        """Refuse numbers out of range, and a floor above the cap."""
        for name in ("announced", "floor", "cap"):
            require_by_year(name, getattr(self, name), -0.3, 1)
        for name in ("target_buffer", "speed", "largest_change"):
            require(name, getattr(self, name), 0, 1)
        require("term", self.term, 0.25, LONGEST_BOND)
        years = range(max(np.size(self.floor), np.size(self.cap)))
        if any(in_year(self.floor, year) > in_year(self.cap, year) for year in years):
            raise ModelError("the floor of the declared rate must not be above its cap")

    def declared(self, year: int, last: Floats, market: Floats, buffer: Floats) -> Floats:
        """Give the rate for a ``year``, from the ``last`` one, the market's and the buffer."""
        if year < np.size(self.announced):
            return np.full_like(last, in_year(self.announced, year))
        aim = market + self.speed * (buffer - self.target_buffer)
        rate = np.clip(aim, last - self.largest_change, last + self.largest_change)
        return np.clip(rate, in_year(self.floor, year), in_year(self.cap, year))


@dataclass(frozen=True)
class TerminalBonus:
    """Add to with-profit claims the ``share`` of the buffer ``above`` a level, up to a ``cap``.

    The addition is a share of the claim. It is set today and at each year end.
    """

    share: float
    above: float = 0.0
    cap: float = 0.5

    def __post_init__(self) -> None:
        """Refuse a share or a level outside 0 to 1, and a cap outside 0 to 10."""
        require("share", self.share, 0, 1)
        require("above", self.above, 0, 1)
        require("cap", self.cap, 0, 10)

    def rate(self, buffer: Floats) -> Floats:
        """Give the share that is added to claims."""
        return np.clip(self.share * (buffer - self.above), 0.0, self.cap)


@dataclass(frozen=True)
class DeRisking:
    """Hold all of the mix's equity and property from a buffer of ``full_at``, none at ``none_at``.

    In between the holding is linear in the buffer. What is sold goes into bonds.
    """

    full_at: float
    none_at: float = 0.0

    def __post_init__(self) -> None:
        """Refuse buffers outside -1 to 10, or in the wrong order."""
        require("none_at", self.none_at, -1, 10)
        require("full_at", self.full_at, -1, 10)
        if self.full_at <= self.none_at:
            raise ModelError("full_at must be a higher buffer than none_at")

    def kept(self, buffer: Floats) -> Floats:
        """Give the share of the mix's equity and property that is held."""
        return np.clip((buffer - self.none_at) / (self.full_at - self.none_at), 0.0, 1.0)


@dataclass(frozen=True)
class Owners:
    """What the owners take from the fund and put into it, at each year end.

    They take their ``share`` of the year's ``result`` before bonus if it is a profit, or of its
    ``bonus`` and their own part together; never more than the assets above the liability. With
    ``injections`` they then restore the buffer to ``least_buffer``.
    """

    share: float = 0.0
    of: Literal["result", "bonus"] = "result"
    injections: bool = True
    least_buffer: float = 0.0

    def __post_init__(self) -> None:
        """Refuse shares out of range, and an unknown base for them."""
        require("share", self.share, 0, 1 if self.of == "result" else 0.99)
        require("least_buffer", self.least_buffer, 0, 1)
        if self.of not in ("result", "bonus"):
            raise ModelError(f"the owners' share is of 'result' or 'bonus', not of '{self.of}'")

    def taken(self, result: Floats, bonus: Floats, surplus: Floats) -> Floats:
        """Give the owners' part of a year, when the assets exceed the liability by ``surplus``."""
        base = result if self.of == "result" else bonus / (1 - self.share)
        return np.maximum(np.minimum(self.share * base, surplus), 0.0)

    def injected(self, assets: Floats, liability: Floats) -> Floats:
        """Give what the owners must pay in."""
        needed = liability + self.least_buffer * np.maximum(liability, 0.0)
        return np.maximum(needed - assets, 0.0) * self.injections


@dataclass(frozen=True)
class DynamicSurrender:
    """Surrenders beyond the basis's, when the market pays more than the fund credits.

    The gap is the zero rate for ``term`` years less the credited rate. The further intensity of
    surrender is ``sensitivity`` times the gap ``above`` a threshold, and at most ``cap``.
    """

    sensitivity: float
    above: float = 0.0
    cap: float = 0.3
    term: float = 10.0

    def __post_init__(self) -> None:
        """Refuse numbers out of range."""
        require("sensitivity", self.sensitivity, 0, 100)
        require("above", self.above, -0.2, 0.2)
        require("cap", self.cap, 0, 2)
        require("term", self.term, 0.25, LONGEST_BOND)

    def intensity(self, gap: Floats) -> Floats:
        """Give the further yearly intensity of surrender."""
        return np.clip(self.sensitivity * (gap - self.above), 0.0, self.cap)
