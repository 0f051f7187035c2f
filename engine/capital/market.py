"""Market risk in Solvency II: the shocked yield curves, and the falls of equity and of bonds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bases.stresses import WHOLE_TERMS, relative_shifts, spot_rates
from ultimo.engine.interest.curves import Interest, YieldCurve
from ultimo.engine.interest.smoothing_point import SmoothedCurve
from ultimo.engine.numerics.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class InterestShocks:
    """Shocks to effective spot rates, linear between the ``maturities`` and level outside them.

    The rules of 2015 raise a rate by the share ``up`` but by at least ``least_rise``, and lower a
    positive one by the share ``down``. Rules that shock ``liquid_rates`` give r (1 + ``up``) +
    ``up_added`` and r (1 - ``down``) - ``down_added``, extrapolate those to the ultimate forward
    rate ± ``ufr_change``, and keep the lower curve above its ``floor``.
    """

    liquid_rates: bool
    maturities: Sequence[float]
    up: Sequence[float]
    down: Sequence[float]
    least_rise: float = 0.0
    up_added: Sequence[float] = ()
    down_added: Sequence[float] = ()
    floor: Sequence[float] = ()
    ufr_change: float = 0.0

    def is_exact_on(self, basic: Interest) -> bool:
        """Whether a curve has all that the shocks need; if not, all its rates count as liquid."""
        return not self.liquid_rates or isinstance(basic, SmoothedCurve)

    def shifts(self, basic: Interest, sign: int) -> Floats:
        """The shifts of a curve's spot rates at the ``WHOLE_TERMS``: up for 1, and down for -1."""
        spot = spot_rates(basic)
        if not self.liquid_rates:
            changes = sign * self._at(WHOLE_TERMS, self.up if sign > 0 else self.down)
            return relative_shifts(spot, changes, self.least_rise if sign > 0 else 0.0)
        shocked = self._shocked(WHOLE_TERMS, spot, sign)
        if isinstance(basic, SmoothedCurve):
            terms = basic.liquid.terms[basic.liquid.terms > 0]
            quoted = self._shocked(terms, spot_rates(basic.liquid, terms), sign)
            liquid, ufr = YieldCurve(terms, quoted, "effective"), basic.ufr + sign * self.ufr_change
            beyond = spot_rates(replace(basic, liquid=liquid, ufr=ufr))
            shocked[basic.first_smoothing_point :] = beyond[basic.first_smoothing_point :]
        if sign < 0:
            shocked = np.maximum(shocked, self._at(WHOLE_TERMS, self.floor))
        return shocked - spot

    def _shocked(self, terms: Floats, spot: Floats, sign: int) -> Floats:
        shares, added = (self.up, self.up_added) if sign > 0 else (self.down, self.down_added)
        return spot + sign * (spot * self._at(terms, shares) + self._at(terms, added))

    def _at(self, terms: Floats, values: Sequence[float]) -> Floats:
        return np.asarray(np.interp(terms, self.maturities, values))


def spread_falls(
    table: Mapping[str, Mapping[str, Sequence[float]]], steps: Sequence[str], durations: Floats
) -> Floats:
    """The share by which each bond falls, from its credit quality step and modified duration.

    For each step the ``table`` has bands that start at a ``duration_above``, in which the fall is
    ``a`` + ``b`` × (duration - that start). A duration is at least 1, and a fall at most 1.
    """
    falls = np.empty(len(steps))
    for k, (step, duration) in enumerate(zip(steps, np.maximum(durations, 1.0), strict=True)):
        bands = table[step]
        band = int(np.searchsorted(bands["duration_above"], duration)) - 1
        falls[k] = bands["a"][band] + bands["b"][band] * (duration - bands["duration_above"][band])
    return np.minimum(falls, 1.0)
