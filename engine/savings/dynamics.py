"""The dynamics of a block's savings accounts and surplus, as terms of an affine process.

*Retrospective reserves and bonus*, equations (7) to (9). The savings account is X = V1 + Q V2: the
technical reserves of the contract's own payments and of the Q units that dividends have bought.
With A the premiums less benefits and expenses accumulated at market interest, the surplus is Y = A
- X. The process that is projected is (Q, v A), v being the market discount factor:

    dQ = dividend / V2 dt,    d(v A) = -v dB1 - v Q dB2.

That is (X, Y) in other coordinates, and needs no derivative of a reserve. The policies of a model
point share the slopes of these equations, so their sum obeys them too.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import AmountDriver, DriverKind, Policies
from ultimo.engine.rates.base import CERTAIN
from ultimo.engine.savings.affine_solver import ONE, Term, Variable, target_of
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import EXIT, Edge
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.solver.thiele import Reserves
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.model import Model

UNITS, ASSETS = 1, 2
"""The positions of the components Q, in money of benefit, and v A."""

# Below this a unit's only payments lie beyond the technical basis's last age. A dividend would buy
# them for nothing, and without bound.
_WORTHLESS = 1e-9


def bonus_size(model: Model, policies: Policies) -> Floats:
    """The benefit that one bonus unit of each policy stands for."""
    drivers = [driver for driver in model.technical_drivers if driver.kind == DriverKind.BONUS]
    amounts = (np.abs(policies.weight(replace(driver, kind=DriverKind.KEPT))) for driver in drivers)
    return np.asarray(sum(amounts, np.zeros(len(policies))))


def bonus_mix(model: Model, policies: Policies) -> dict[AmountDriver, Floats]:
    """Give each bonus driver's share of ``bonus_size``, which is common to a model point."""
    size = bonus_size(model, policies)
    return {
        driver: policies.weight(replace(driver, kind=DriverKind.KEPT))
        / np.where(size > 0, size, 1.0)
        for driver in model.technical_drivers
        if driver.kind == DriverKind.BONUS
    }


@dataclass(frozen=True, eq=False)
class AccountDynamics:
    """The equations of a block's accounts, in totals by model point.

    With ``pooled_risk`` a transition leaves Y as it is, and all who are in its source state pay its
    expected sum at risk: equation (9) without its martingale.
    """

    block: Block
    pooled_risk: bool

    @cached_property
    def states(self) -> int:
        """The number of the product's live states."""
        return len(self.block.model.product.live_states)

    @cached_property
    def count(self) -> Floats:
        """The number of policies of each model point."""
        return self.block.by_model_point(self.block.policies.count)

    @cached_property
    def space(self) -> StateSpace:
        """The states of the market chain, with any copies for conversion."""
        return self.block.market.chain.states

    def _target(self, edge: Edge) -> int | str:
        """Give the state that has a life's accounts after a transition along an edge."""
        target = target_of(edge)
        return target if isinstance(target, str) else self.space.holder(target)

    @cached_property
    def weights(self) -> Mapping[AmountDriver, Floats]:
        """Each model point's amount of each amount driver; for a bonus driver, per unit of Q."""
        block = self.block
        drivers = {
            *block.technical_reserves,
            *(cash_flow.driver for cash_flow in block.market.cash_flows),
        }
        mix = bonus_mix(block.model, block.grid.policies)
        return {
            driver: mix[driver] if driver in mix else block.by_model_point(block.held(driver))
            for driver in drivers
        }

    def _savings(self, sampled: Callable[[Reserves], Floats]) -> dict[Variable, Floats]:
        """Give X per unit of each variable, from the technical reserves as ``sampled``."""
        out: dict[Variable, Floats] = {}
        for driver, reserves in self.block.technical_reserves.items():
            values = sampled(reserves) * self.weights[driver]
            for copy in self.space.copies_paying(driver):
                for j in range(self.states):
                    key = (copy.first + j, _component(driver))
                    out[key] = out.get(key, 0.0) + values[..., j, :, :]
        return out

    @cached_property
    def at_nodes(self) -> dict[Variable, Floats]:
        """What X is per unit of each variable at the nodes: V1 for ONE, and V2 for UNITS."""
        return self._savings(lambda reserves: reserves.at_nodes)

    @cached_property
    def at_points(self) -> dict[Variable, Floats]:
        """The same as ``at_nodes`` at the Gauss points, each [point, step, model point]."""
        return self._savings(lambda reserves: reserves.at_points)

    @cached_property
    def _after_masses(self) -> dict[Variable, Floats]:
        return self._savings(lambda reserves: reserves.after_masses)

    def opening(self, share: float, amount: float) -> dict[Variable, Floats]:
        """The variables at the valuation date, with a surplus of ``share`` X + ``amount`` a policy.

        A policy that starts later has no assets yet.
        """
        block, policies = self.block, self.block.policies
        size = bonus_size(block.model, policies)
        units = block.by_model_point(policies.count * policies.bonus_units * size)
        started, out = block.grid.policies.duration > -TOLERANCE, {}
        for j in range(self.states):
            here = (block.start == j).astype(np.float64)
            out[j, ONE], out[j, UNITS] = here, here * units
            savings = sum(x[0] * out[key] for key, x in self.at_nodes.items() if key[0] == j)
            out[j, ASSETS] = here * started * ((1 + share) * savings + amount * self.count)
        return out

    def _paid(self, cash_flow: CashFlow) -> Term:
        """A payment, taken from the assets of the life that it is paid to, or of the pool."""
        timing: Timing = cash_flow.timing
        target: int | str = self.space.holder(cash_flow.state)
        if cash_flow.edge and not self.pooled_risk:
            target = self._target(cash_flow.edge)
        elif timing == Timing.AT_MASSES:
            timing = Timing.BEFORE_MASSES
        rate = cash_flow.value * -self.weights[cash_flow.driver]
        return Term(timing, cash_flow.state, target, _component(cash_flow.driver), ASSETS, rate)

    @cached_property
    def payments(self) -> list[Term]:
        """The terms that take the market cash flows from the discounted assets."""
        return [self._paid(cash_flow) for cash_flow in self.block.market.cash_flows]

    @cached_property
    def asset_terms(self) -> list[Term]:
        """All that changes the discounted assets."""
        terms = list(self.payments)
        if self.pooled_risk:
            terms += (term for edge in self.block.market.chain.edges for term in self._pooled(edge))
        return terms

    def _pooled(self, edge: Edge) -> Iterator[Term]:
        """Let the pool pay the change in the savings account of a life that makes a transition."""
        discounts, source = self.block.market.discounts, edge.source
        for timing, rate in edge.rates.items():
            is_smooth = timing == Timing.WITHIN_STEP
            savings = self.at_points if is_smooth else self._after_masses
            weight = rate * (discounts.points if is_smooth else discounts.ends)
            for of in (ONE, UNITS) if edge.is_decrement else (ONE,):
                new = 0.0 if edge.target == EXIT else savings.get((edge.target, of), 0.0)
                given = weight * (
                    new - (savings.get((source, of), 0.0) if edge.is_decrement else 0.0)
                )
                if given.any():
                    yield Term(timing, source, self._target(edge), of, ASSETS, given)
                    charged: Timing = Timing.WITHIN_STEP if is_smooth else Timing.BEFORE_MASSES
                    yield Term(charged, source, self.space.holder(source), of, ASSETS, -given)

    @cached_property
    def units_per_dividend(self) -> Floats:
        """1 / V2, [point, state, step, model point], or 0 where no dividend is paid.

        None is paid before issue, where there is no benefit left to buy, or where the technical
        basis has closed.
        """
        grid = self.block.grid
        out = np.zeros((2, self.states, *grid.start.shape))
        for j in range(self.states):
            if (price := self.at_points.get((j, UNITS))) is not None:
                is_open = grid.open & (price > _WORTHLESS)
                for edge in self.block.technical.chain.edges:
                    if edge.source == j and edge.intensity is not None:
                        is_open &= edge.intensity < 0.1 * CERTAIN
                np.divide(1.0, price, out=out[:, j], where=is_open)
        return out

    def dividend_terms(self, fixed: Floats, of_savings: Floats, of_surplus: Floats) -> list[Term]:
        """Give the terms by which dividends buy units.

        The coefficients are those of one policy, [point, state, step, model point].
        """
        bought, terms = self.units_per_dividend, []
        per_savings = (of_savings - of_surplus) * bought
        if per_savings.any():
            for (state, of), savings in self.at_points.items():
                rate = per_savings[:, self.space.original(state)] * savings
                terms.append(
                    Term(Timing.WITHIN_STEP, state, self.space.holder(state), of, UNITS, rate)
                )
        real = self.space.with_lives
        factors = {ONE: self.count, ASSETS: 1 / self.block.market.discounts.points[:, None]}
        for of, coefficient in ((ONE, fixed), (ASSETS, of_surplus)):
            if coefficient.any():
                rate = coefficient * bought * factors[of]
                terms += (
                    Term(Timing.WITHIN_STEP, j, j, of, UNITS, rate[:, self.space.original(j)])
                    for j in real
                )
        return terms


def _component(driver: AmountDriver) -> int:
    """Give the component of the process that a driver's payments are in proportion to."""
    return UNITS if driver.kind == DriverKind.BONUS else ONE
