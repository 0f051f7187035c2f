"""Surplus on simulated paths, from life histories and interest that is common to the book."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments, on_dates
from ultimo.engine.surplus.distribution import Sample
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.moments import Margin
from ultimo.engine.surplus.simulated_lives import Histories

_MOST_ELEMENTS = 1_000_000


def path_blocks(interest: InterestMoments, paths: int) -> list[int]:
    """Give the sizes of the blocks in which paths are drawn, each with its own random numbers."""
    number = -(-paths // max(_MOST_ELEMENTS // interest.years, 10_000))
    return [paths // number + (k < paths % number) for k in range(number)]


def interest_paths(interest: InterestMoments, seed: int, block: int, paths: int) -> Floats:
    """The force of interest in the year that ends at each time from 0, [time, path]."""
    model = interest.process
    forces = np.full((interest.years + 1, paths), model.start)
    shocks = np.random.default_rng((seed, block)).standard_normal((interest.years, paths))
    for year, shock in enumerate(shocks):
        drawn = model.persistence * (forces[year] - model.mean) + model.volatility * shock
        forces[year + 1] = model.mean + drawn
    return forces


def _growth(forces: Floats) -> Floats:
    """Give what 1 at the start has grown to, [time, path]."""
    return np.asarray(np.exp(np.cumsum(forces, axis=0) - forces[0]))


@dataclass(frozen=True)
class SurplusPaths:
    """A book without opening assets on some paths. Books on the same interest paths add up.

    ``surplus`` (accounting, with the mean reserve) and ``in_force`` are [year from 1, path].
    ``loss`` is the present value of all outgo, [path].
    """

    surplus: Floats
    in_force: Floats
    loss: Floats

    @classmethod
    def of(
        cls, interest: InterestMoments, forces: Floats, lives: Histories | CashFlowMoments
    ) -> "SurplusPaths":
        """Accumulate drawn histories, or a limiting portfolio's means, at these ``forces``."""
        growth, shape = _growth(forces), (interest.horizon, forces.shape[1])
        factors = 1 / (growth * interest.discount[:, None])
        cash_flows = on_dates(lives.by_event).reshape(-1, 2 * interest.years).T
        paid = np.cumsum(cash_flows[0::2] * factors[:-1] + cash_flows[1::2] * factors[1:], axis=0)
        surplus, nodes = -paid[: shape[0]] * growth[1 : shape[0] + 1], len(interest.quadrature[0])
        for year in range(1, interest.horizon + 1):
            prices = interest.level_prices[year, :, :nodes]
            if isinstance(lives, CashFlowMoments):
                reserves = cash_flows.T @ prices
            else:
                outstanding = lives.by_event[:, year - 1, 2:] @ prices[2 * year : 2 * year + 2]
                reserves = lives.reserves[:, year - 1] + outstanding
            weights = interest.interpolation(year, forces[year])
            surplus[year - 1] -= np.einsum("...z,...z->...", weights, reserves)
        in_force = (
            lives.in_force[1:, None] if isinstance(lives, CashFlowMoments) else lives.in_force.T
        )
        return cls(surplus, np.broadcast_to(in_force, shape).copy(), paid[-1].copy())

    @classmethod
    def joined(cls, blocks: Sequence["SurplusPaths"]) -> "SurplusPaths":
        """Put the blocks of one book's paths side by side."""
        parts = zip(*((block.surplus, block.in_force, block.loss) for block in blocks), strict=True)
        return cls(*(np.concatenate(part, axis=-1) for part in parts))

    def __add__(self, other: "SurplusPaths") -> "SurplusPaths":
        """Combine two books on the same paths of interest."""
        return SurplusPaths(
            self.surplus + other.surplus, self.in_force + other.in_force, self.loss + other.loss
        )


@dataclass(frozen=True)
class Simulation:
    """The two kinds of surplus, and what 1 at the start has grown to: [year from 1, path].

    A deficit is a surplus below -``rounding`` times that growth.
    """

    accounting_surplus: Floats
    stochastic_surplus: Floats
    growth: Floats
    rounding: float

    @classmethod
    def of(
        cls, forces: Floats, paths: SurplusPaths, assets: float, margin: Margin, rounding: float
    ) -> "Simulation":
        """Add the opening ``assets``, with interest, and deduct the reserve's ``margin``."""
        growth = _growth(forces[: len(paths.surplus) + 1])[1:]
        accounting = paths.surplus + assets * growth
        for row, in_force in enumerate(paths.in_force if margin.multiple else ()):
            accounting[row] -= margin.at(row + 1, forces[row + 1], in_force)
        return cls(accounting, (assets - paths.loss) * growth, growth, rounding)

    def _samples(self, surplus: Floats) -> Iterator[Sample]:
        """Summarise a surplus year by year, counting the paths that have had a deficit."""
        ruined = np.zeros(surplus.shape[1], dtype=bool)
        for values, growth in zip(surplus, self.growth, strict=True):
            is_short = values < -self.rounding * growth
            ruined |= is_short
            yield Sample.of(values, int(is_short.sum()), int(ruined.sum()))

    def accounting(self) -> list[Sample]:
        """The distribution of accounting surplus at each year end from 1."""
        return list(self._samples(self.accounting_surplus))

    def stochastic(self) -> list[Sample]:
        """The distribution of stochastic surplus at each year end from 1."""
        return list(self._samples(self.stochastic_surplus))

    def needed(self, targets: Sequence[float], gain: Floats | None = None) -> Floats:
        """Find the further opening assets that limit the probability of a deficit to each target.

        The axes are [at the year end or at any so far, target, year from 1]. With ``gain``, what
        one unit of something else adds to the accounting surplus, the answer is in those units, and
        infinite where no number of them is enough.
        """
        surplus = self.accounting_surplus
        gain = self.growth if gain is None else gain * (gain > self.rounding)
        need = np.where(surplus < -self.rounding * self.growth, np.inf, -np.inf)
        np.divide(-surplus, gain, out=need, where=gain > 0)
        paths = need.shape[1]
        ranks = [paths - 1 - int(target * paths + 1e-6) for target in targets]
        both = (need, np.maximum.accumulate(need, axis=0))
        return np.array([np.sort(needs, axis=1)[:, ranks].T for needs in both])
