"""A fund's holdings of bonds, equity, property and cash, and their revaluation under a shock.

A bond's spread is taken to pay for its expected losses and nothing else, as it must under the
pricing measure. So a payment due in t years is expected in the share (1 + spread)^-t, and the
expected payments are discounted on the market curve.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ultimo.engine.errors import ModelError, require
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.tolerances import TOLERANCE

BONDS = ("bond", "government_bond")
EQUITIES = ("equity", "unlisted_equity")
KINDS = (*BONDS, *EQUITIES, "property", "cash")

_NEWTON_STEPS = 60


@dataclass(frozen=True)
class AssetShock:
    """A sudden fall in the shares ``equity`` and ``property``, and a rise in ``spread``.

    A negative fall is a rise. The spreads of government bonds do not move.
    """

    equity: float = 0.0
    property: float = 0.0
    spread: float = 0.0

    def __post_init__(self) -> None:
        """Refuse a fall of more than the whole value."""
        require("the fall in equity", self.equity, -10, 1)
        require("the fall in property", self.property, -10, 1)
        require("the shift in spreads", self.spread, -0.5, 1)


@dataclass(frozen=True, eq=False)
class Holdings:
    """What a fund owns at the valuation date, as columns with one entry for each holding.

    ``kind`` is one of ``KINDS``. ``amount`` is a bond's nominal, and the market value of anything
    else. A bond has ``term`` years to run, and pays its yearly ``coupon`` rate in ``frequency``
    instalments that are counted back from its maturity. Its ``spread`` is a yearly effective rate.
    """

    kind: NDArray[np.str_]
    amount: Floats
    term: Floats
    coupon: Floats
    frequency: Floats
    spread: Floats

    @classmethod
    def of(
        cls,
        kind: object,
        amount: object,
        *,
        term: object = 0.0,
        coupon: object = 0.0,
        frequency: object = 1,
        spread: object = 0.0,
    ) -> "Holdings":
        """Make holdings from sequences, or from single values that apply to all of them."""
        kinds = np.atleast_1d(np.asarray(kind, dtype=np.str_))
        numbers = (
            np.asarray(own, dtype=float) for own in (amount, term, coupon, frequency, spread)
        )
        return cls(*map(np.array, np.broadcast_arrays(kinds, *numbers)))

    def __post_init__(self) -> None:
        """Refuse an unknown kind, and numbers with which a holding cannot be valued."""
        if unknown := set(self.kind.tolist()) - set(KINDS):
            raise ModelError(f"a holding's kind is one of {', '.join(KINDS)}, not '{min(unknown)}'")
        numbers = self.amount, self.term, self.coupon, self.frequency, self.spread
        if not np.isfinite(numbers).all():
            raise ModelError("the holdings' amounts, terms, coupons and spreads must be finite")
        if (self.term < 0).any() or (self.frequency < 1).any() or (self.spread <= -1).any():
            raise ModelError("a bond needs a term from 0, a frequency from 1 and a spread above -1")

    def are(self, *kinds: str) -> Flags:
        """Tell for each holding whether it is of one of these kinds."""
        return np.isin(self.kind, kinds)

    def payments(self) -> tuple[Ints, Floats, Floats]:
        """Give each payment that the bonds are expected to make: its holding, time and amount."""
        number = np.maximum(np.ceil(self.term * self.frequency - TOLERANCE), 1) * self.are(*BONDS)
        counts = np.where(self.coupon != 0, number, number > 0).astype(np.int64)
        row = np.repeat(np.arange(len(counts)), counts)
        back = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
        time = self.term[row] - back / self.frequency[row]
        promised = self.amount[row] * (self.coupon[row] / self.frequency[row] + (back == 0))
        return row, time, promised * (1 + self.spread[row]) ** -time

    def _discounted(self, curve: Interest, power: int) -> Floats:
        """Sum each bond's discounted payments, times that power of their times."""
        row, time, amount = self.payments()
        weights = amount * curve.discount(time) * time**power
        return np.bincount(row, weights, len(self.kind)).astype(np.float64)

    def values(self, curve: Interest) -> Floats:
        """Give the market value of each holding on a curve, accrued interest included."""
        return np.where(self.are(*BONDS), self._discounted(curve, 0), self.amount)

    def durations(self, curve: Interest) -> Floats:
        """Give each bond's mean time of payment, weighted by value; 0 for other holdings."""
        value = self._discounted(curve, 0)
        return np.asarray(self._discounted(curve, 1) / np.where(value != 0, value, np.inf))

    def priced_at(self, prices: Floats, curve: Interest) -> "Holdings":
        """Give each bond the spread at which it is worth its price, unless that is NaN.

        The logarithm of a bond's value is convex in the force of its spread, so Newton's method
        converges from any start. A bond that is due at once has no such spread, and takes its
        price as a factor on its nominal.
        """
        is_priced = self.are(*BONDS) & ~np.isnan(prices) & (self.amount != 0)
        is_solved, found = is_priced & (self.term > 1e-3), self
        for _ in range(_NEWTON_STEPS):
            ratio = np.divide(found.values(curve), prices, np.ones_like(prices), where=is_priced)
            step = np.log(ratio) / np.where(is_solved, found.durations(curve), np.inf)
            if not np.abs(step).max(initial=0.0) > 1e-13:
                break
            found = replace(found, spread=np.expm1(np.log1p(found.spread) + step))
        return found.scaled(1 / ratio)

    def scaled(self, factors: Floats) -> "Holdings":
        """Multiply each holding, and so its value on any curve, by a factor."""
        return replace(self, amount=self.amount * factors)

    def shocked(self, shock: AssetShock) -> "Holdings":
        """Give the holdings after a shock. A move in interest is in the curve that values them."""
        falls = shock.equity * self.are(*EQUITIES) + shock.property * self.are("property")
        spread = self.spread + shock.spread * self.are("bond")
        return replace(self, spread=spread).scaled(1 - falls)
