"""A reserve's margin above the mean loss: Lysenko, section 4.3.1.

The margin is a multiple of the standard deviation of the prospective loss, given the policies in
force and the force of interest. The multiple is given, or else it is the one that makes the reserve
a percentile of the loss.
"""

from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.surplus.cash_flow_moments import CashFlowMoments
from ultimo.engine.surplus.distribution import Sample
from ultimo.engine.surplus.interest_moments import InterestMoments
from ultimo.engine.surplus.paths import InterestPaths, SurplusPaths


@dataclass(frozen=True)
class Margin:
    """A reserve's margin: each year's entry of ``multiples`` times the loss's standard deviation.

    ``insurance`` and ``investment`` are the variances for the expected number ``in_force``, given
    the force of interest at the quadrature's nodes, [year, node]. They are scaled by the share of
    those policies that remains, which is exact for identical policies with one state in force.
    """

    interest: InterestMoments
    multiples: Floats
    insurance: Floats
    investment: Floats
    in_force: Floats

    @classmethod
    def of(cls, interest: InterestMoments, cash: CashFlowMoments, multiples: Floats) -> "Margin":
        """Work out the variances of a book's prospective loss, unless all ``multiples`` are 0."""
        nodes = len(interest.quadrature[0])
        insurance, investment = np.zeros((2, interest.horizon + 1, nodes))
        for year in range(interest.horizon + 1 if multiples.any() else 0):
            future = slice(2 * year, None)
            ahead, prices = (
                interest.times[future] - year,
                interest.level_prices[year, future, :nodes],
            )
            excess = np.expm1(interest.covariance[ahead][:, ahead])
            cash_flows = cash.mean[future, None] * prices
            investment[year] = (cash_flows * (excess @ cash_flows)).sum(axis=0)
            whole = (prices * ((cash.covariance[future, future] * (excess + 1)) @ prices)).sum(
                axis=0
            )
            insurance[year] = whole - cash.reserve_variance[year, :nodes]
            # That still contains the investment risk of random differences in the number in force.
            insurance[year] -= (
                investment[year] * cash.count_variance[year] / (cash.in_force[year] ** 2 or 1.0)
            )
        return cls(interest, multiples, np.maximum(insurance, 0.0), investment, cash.in_force)

    def at(self, year: int, forces: Floats, in_force: Floats) -> Floats:
        """The margin given the force and the number in force, which broadcast together."""
        share = in_force / (self.in_force[year] or 1.0)
        if not self.multiples[year]:
            return np.zeros(np.broadcast_shapes(forces.shape, share.shape))
        weights = self.interest.interpolation(year, forces)
        variance = share * (
            weights @ self.insurance[year] + share * (weights @ self.investment[year])
        )
        return np.asarray(self.multiples[year] * np.sqrt(np.maximum(variance, 0.0)))

    def for_percentile(
        self, level: float, interest: InterestPaths, paths: SurplusPaths, mean: float, noise: float
    ) -> Floats:
        """Find the multiples at which the reserve covers the loss with the probability ``level``.

        The result is [multiple or its standard error, year from 0]. On each path, the loss to come
        exceeds its ``mean`` by the accounting surplus less the stochastic one. Divided by its own
        standard deviation, that excess has nearly the same distribution whatever the force and the
        number in force, so its quantile is taken over all the paths. Those whose standard
        deviation is no more than the rounding ``noise`` have nothing to cover, and are left out.
        """
        unit, out = replace(self, multiples=np.ones_like(self.multiples)), []
        for year in range(len(self.multiples)):
            growth, forces = interest.growth[year], interest.forces[year]
            in_force = paths.in_force[year - 1] if year else np.full(len(forces), self.in_force[0])
            excess = paths.loss * growth + (paths.surplus[year - 1] if year else -mean)
            sd = unit.at(year, forces, in_force)
            if (is_random := sd > noise * growth).sum() < 2:
                out.append((0.0, 0.0))
                continue
            sample = Sample.of(excess[is_random] / sd[is_random], 0, 0)
            out.append((sample.quantile(level), sample.quantile_error(level)))
        return np.array(out).T
