"""The terms by which dividends buy bonus units: dQ = dividend / V2 dt."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import DriverKind
from ultimo.engine.savings.dividends import Coefficients
from ultimo.engine.savings.dynamics import ASSETS, UNITS, AccountDynamics
from ultimo.engine.savings.sawtooth import Sawteeth
from ultimo.engine.savings.terms import ONE, Term, Variable


def dividend_terms(dynamics: AccountDynamics, by_state: Sequence[Coefficients]) -> list[Term]:
    """Give the terms of a dividend that has these coefficients in each of the product's states.

    Those onto ASSETS correct the bonus that is paid in summed instalments: see ``sawtooth``.
    """
    mix = {d: weight for d, weight in dynamics.weights.items() if d.kind == DriverKind.BONUS}
    sawteeth, terms = Sawteeth.of(dynamics.block, mix), list[Term]()
    covariances = dynamics.by_variable(sawteeth.true)
    uses_surplus = any(own.of_surplus.any() for own in by_state)
    equivalent = dynamics.by_variable(sawteeth.equivalent) if uses_surplus else {}
    for state, own in enumerate(by_state):
        if (state, UNITS) in dynamics.at_points:
            purchases = _Purchases(dynamics, state, own)
            at_the_line = list(purchases.at_the_line())
            terms += at_the_line
            if (state, UNITS) in covariances:
                terms += purchases.for_sawtooth(at_the_line, covariances)
                terms += purchases.for_equivalents(equivalent)
    return terms


@dataclass(frozen=True, eq=False)
class _Purchases:
    """The purchases in one ``state`` of the product and in its copies."""

    dynamics: AccountDynamics
    state: int
    dividend: Coefficients

    @property
    def _bought(self) -> Floats:
        """The units that a dividend of 1 buys, [point, step, model point]."""
        return self.dynamics.units_per_dividend[self.state]

    @property
    def _discount(self) -> Floats:
        return self.dynamics.block.market.discounts.points

    def _terms(self, values: Mapping[Variable, Floats], onto: int, *rate: Floats) -> Iterator[Term]:
        """Add to a component a rate times ``values``, which are per unit of each variable."""
        space = self.dynamics.space
        for (j, of), value in values.items():
            if space.original(j) == self.state:
                yield Term(Timing.WITHIN_STEP, j, space.holder(j), of, onto, (value, *rate))

    def at_the_line(self) -> Iterator[Term]:
        """Buy with fixed + (of_savings - of_surplus) X + of_surplus A, with V2 at its line."""
        own, dynamics = self.dividend, self.dynamics
        lives = dynamics.space.with_lives
        if own.fixed.any():
            rate = own.fixed * dynamics.count * self._bought
            yield from self._terms({(j, ONE): rate for j in lives}, UNITS)
        if own.of_surplus.any():
            rate = own.of_surplus * self._bought / self._discount
            yield from self._terms({(j, ASSETS): rate for j in lives}, UNITS)
        if (per_savings := own.of_savings - own.of_surplus).any():
            yield from self._terms(dynamics.at_points, UNITS, per_savings * self._bought)

    def for_sawtooth(
        self, at_the_line: Sequence[Term], covariances: Mapping[Variable, Floats]
    ) -> Iterator[Term]:
        """Add the further units that the sawtooth of V2 buys, and the payments that it spares.

        ``covariances`` are those of V2 with X. The surplus has none, as an instalment takes the
        same from the assets as from the savings account.
        """
        own, bought = self.dividend, self._bought
        share, rate = covariances[self.state, UNITS] * bought, -own.of_savings * bought
        by_component = (
            (UNITS, share * bought, bought),
            (ASSETS, share * self._discount, self._discount),
        )
        for onto, of_variance, of_covariance in by_component:
            terms = [t._replace(onto=onto, factors=(*t.factors, of_variance)) for t in at_the_line]
            if own.of_savings.any():
                terms += self._terms(covariances, onto, rate, of_covariance)
            # A share of the units' own value buys the same units at any price: those terms cancel.
            yield from (term for term in terms if term.of != UNITS or own.of_surplus.any())

    def for_equivalents(self, covariances: Mapping[Variable, Floats]) -> Iterator[Term]:
        """Take back the payments that come of the assets' bending under the equivalent cash flows.

        The savings account is taken at its line, so a share of the surplus would count that bend.
        """
        if self.dividend.of_surplus.any():
            rate = self.dividend.of_surplus * self._bought
            yield from self._terms(covariances, ASSETS, rate, self._discount)
