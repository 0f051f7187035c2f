"""A fund's assets in a block of scenarios: the returns of a mix, and holdings that run off.

All values are deflated, so cash gains nothing and every other gain has mean 0.
"""

from dataclasses import dataclass

import numpy as np

from ultimo.engine.bonus.holdings import EQUITIES, Holdings
from ultimo.engine.bonus.rules import Investment
from ultimo.engine.bonus.unit_equations import UnitEquations
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.scenarios.prices import Prices


def excess_returns(
    last: Prices, prices: Prices, equations: UnitEquations, bond_term: float
) -> tuple[Floats, Floats, Floats]:
    """Give the returns above cash of bonds, equity and property, each [date, scenario].

    They are for the step to each date of ``prices``, the first of which follows ``last``. The bonds
    have no coupon, and ``bond_term`` years to run at the start of each step.
    """
    times, factor_loadings = equations.timeline.times, equations.maturities.factor_loadings
    elapsed = np.diff(times[prices.nodes], prepend=times[last.first])
    sold = np.einsum("dc,dcs->ds", factor_loadings(bond_term - elapsed), prices.bonds)
    earlier = np.concatenate([last.bonds, prices.bonds[:-1]])
    bought = np.einsum("c,dcs->ds", factor_loadings(np.array(bond_term)), earlier)
    equity = prices.index / np.concatenate([last.index, prices.index[:-1]])
    land = prices.property_index / np.concatenate([last.property_index, prices.property_index[:-1]])
    return sold / bought - 1, equity - 1, land - 1


@dataclass(frozen=True, eq=False)
class OpeningAssets:
    """A fund's holdings on its timeline: today's ``equity`` and ``land``, and its bonds.

    The bonds pay ``due`` at each node, discounted on today's curve. ``later``, [node, term], are
    the coefficients that value their payments after each node on any curve.
    """

    equity: float
    land: float
    due: Floats
    later: Floats

    @classmethod
    def of(cls, holdings: Holdings, equations: UnitEquations, curve: Interest) -> "OpeningAssets":
        """Share each payment between the two nodes around it, the nearer one getting more."""
        times, maturities = equations.timeline.times, equations.maturities
        _, when, amount = holdings.payments()
        value, is_inside = amount * curve.discount(when), when < times[-1]
        place = np.interp(when[is_inside], times, np.arange(len(times)))
        node, onward = place.astype(np.int64), place % 1 * value[is_inside]
        due = np.zeros(len(times) + 1)
        np.add.at(due, node, value[is_inside] - onward)
        np.add.at(due, node + 1, onward)
        later = np.zeros((len(times), maturities.terms))
        later[-1] = value[~is_inside] @ maturities.factor_loadings(when[~is_inside] - times[-1])
        for n, shift in reversed(list(enumerate(maturities.shift(np.diff(times))))):
            later[n] = shift @ later[n + 1] + shift[:, 0] * due[n + 1]
        equity, land = (
            holdings.amount[holdings.are(*own)].sum() for own in (EQUITIES, ["property"])
        )
        return cls(float(equity), float(land), due, later)


class AssetPortfolio:
    """The holdings of a fund as they develop. What they do not account for is cash.

    ``kept`` is the share of the opening bonds that has not been sold. ``new_bonds``, ``equity`` and
    ``land`` are values. Each has one number for each scenario.
    """

    def __init__(self, opening: OpeningAssets, equations: UnitEquations, width: int) -> None:
        """Start ``width`` scenarios from the opening holdings."""
        self._opening, self._equations, self._bond_term = opening, equations, 1.0
        self.kept, self.new_bonds = np.ones(width), np.zeros(width)
        self.equity, self.land = np.full(width, opening.equity), np.full(width, opening.land)

    def _opening_bonds(self, now: Prices) -> Floats:
        """Value all that the opening bonds pay after this date."""
        return np.asarray(np.einsum("c,cs->s", self._opening.later[now.first], now.bonds[0]))

    def gain(self, last: Prices, now: Prices) -> Floats:
        """Revalue the holdings from the ``last`` node to the next, and give their gain."""
        paid = self._opening.due[now.first] * now.bonds[0, 0]
        total = self.kept * (paid + self._opening_bonds(now) - self._opening_bonds(last))
        returns = excess_returns(last, now, self._equations, self._bond_term)
        for held, (excess,) in zip((self.new_bonds, self.equity, self.land), returns, strict=True):
            total += held * excess
            held += held * excess
        return np.asarray(total)

    def rebalance(self, now: Prices, assets: Floats, mix: Investment) -> None:
        """Move to the target ``mix`` of the ``assets``, with new bonds for what the old ones lack.

        The opening bonds are sold only as far as the fund would otherwise have to borrow.
        """
        assets, whole = np.maximum(assets, 0.0), self._opening_bonds(now)
        self.equity, self.land = mix.equity * assets, mix.property * assets
        room = np.maximum(assets - self.equity - self.land, 0.0)
        self.kept = np.minimum(self.kept, np.divide(room, whole, self.kept.copy(), where=whole > 0))
        self.new_bonds = np.maximum(mix.bonds * assets - self.kept * whole, 0.0)
        self._bond_term = mix.bond_term
