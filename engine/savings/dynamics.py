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
from functools import reduce
from itertools import product
from operator import iadd

import numpy as np

from ultimo.engine.grid.time_grid import at_nodes
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import AmountDriver, DriverKind, Policies
from ultimo.engine.rates.base import CERTAIN
from ultimo.engine.savings.terms import ONE, Term, Variable, target_of
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import Chain, Edge
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.solver.thiele import Reserves
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.model import Model

UNITS, ASSETS, ACCRUED = 1, 2, 3
"""The positions of Q, in money of benefit, of v A, and of v times a dividend not yet paid."""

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
        reserves = self.block.technical_reserves
        return self.by_variable({driver: sampled(own) for driver, own in reserves.items()})

    def by_variable(self, values: Mapping[AmountDriver, Floats]) -> dict[Variable, Floats]:
        """Weight values per unit of each driver, and add them up for the variables that pay them.

        They have the axes [..., product's state, step or time, model point]. Copies of a state that
        pay the same drivers share one array.
        """
        out: dict[Variable, Floats] = {}
        sums: dict[tuple[AmountDriver, ...], list[Floats]] = {}
        for copy, of in product(self.space.copies, (ONE, UNITS)):
            paid = tuple(d for d in values if d.kind in copy.pays and component_of(d) == of)
            if paid and paid not in sums:
                sums[paid] = [
                    reduce(iadd, (values[d][..., j, :, :] * self.weights[d] for d in paid))
                    for j in range(self.states)
                ]
            out |= {(j, of): own for j, own in enumerate(sums.get(paid, ()), copy.first)}
        return out

    def savings_at(self, nodes: Ints) -> dict[Variable, Floats]:
        """Give X per unit of each variable, which is V1 for ONE and V2 for UNITS, at some nodes.

        The nodes are as ``Grid.nodes_at`` gives them, and each array is [time, model point].
        """
        discount = np.where(nodes < 0, 1.0, at_nodes(self.block.technical.discounts.nodes, nodes))
        return self._savings(lambda reserves: at_nodes(reserves.discounted, nodes) / discount)

    @cached_property
    def at_points(self) -> dict[Variable, Floats]:
        """The same as ``savings_at`` at the Gauss points, each [point, step, model point].

        For a life that has outlasted the technical table, the next instalment is worth nothing
        until it is due. So the reserve keeps through the step the value that it begins with.
        """
        market = _has_closed(self.block.market.chain, self.states)
        outlives = (self._technical_has_closed & ~market).any(axis=1)
        if not outlives.any():
            return self._savings(lambda reserves: reserves.at_points)
        return self._savings(lambda own: np.where(outlives, own.just_after, own.at_points))

    @cached_property
    def _technical_has_closed(self) -> Flags:
        return _has_closed(self.block.technical.chain, self.states)

    @cached_property
    def _after_masses(self) -> dict[Variable, Floats]:
        return self._savings(lambda reserves: reserves.after_masses)

    def savings_after(self, timing: Timing) -> dict[Variable, Floats]:
        """The same as ``savings_at`` in every step, just after the payments of a timing."""
        if timing == Timing.WITHIN_STEP:
            return self.at_points
        if timing.is_at_end:
            return self._after_masses
        return self._just_after if timing == Timing.AFTER_VALUE else self._at_nodes

    @cached_property
    def _at_nodes(self) -> dict[Variable, Floats]:
        return self._savings(lambda reserves: reserves.at_nodes)

    @cached_property
    def _just_after(self) -> dict[Variable, Floats]:
        return self._savings(lambda reserves: reserves.just_after)

    def opening(self, share: float, amount: float) -> dict[Variable, Floats]:
        """The variables at the valuation date, with a surplus of ``share`` X + ``amount`` a policy.

        A policy that starts later has no assets yet.
        """
        block, policies = self.block, self.block.policies
        size = bonus_size(block.model, policies)
        units = block.by_model_point(policies.count * policies.bonus_units * size)
        started, out = block.grid.policies.duration > -TOLERANCE, {}
        today = self.savings_at(np.zeros((1, len(units)), dtype=np.int64))
        for j in range(self.states):
            here = (block.start == j).astype(np.float64)
            out[j, ONE], out[j, UNITS] = here, here * units
            savings = sum(x[0] * out[key] for key, x in today.items() if key[0] == j)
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
        factors = cash_flow.amount, cash_flow.discount
        rate = () if cash_flow.rate is None else (cash_flow.rate,)
        of, weight = component_of(cash_flow.driver), self._outgo[cash_flow.driver]
        return Term(timing, cash_flow.state, target, of, ASSETS, (*factors, *rate), weight)

    @cached_property
    def _outgo(self) -> dict[AmountDriver, Floats]:
        """The ``weights`` with the sign that a payment has for the assets."""
        return {driver: -weight for driver, weight in self.weights.items()}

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
        target, pool = self._target(edge), self.space.holder(source)
        for timing, rate in edge.rates.items():
            is_smooth = timing == Timing.WITHIN_STEP
            savings = self.at_points if is_smooth else self._after_masses
            discount = discounts.points if is_smooth else discounts.ends
            for of in (ONE, UNITS) if edge.is_decrement else (ONE,):
                new = savings.get((edge.target, of))
                old = savings.get((source, of)) if edge.is_decrement else None
                for account, sign in ((new, 1.0), (old, -1.0)) if new is not old else ():
                    if account is None:
                        continue
                    term = Term(timing, source, target, of, ASSETS, (rate, discount, account), sign)
                    if is_smooth:
                        yield term._replace(payer=pool)
                    else:
                        # Those who make the transition pay their share of its cost too.
                        yield term
                        yield term._replace(timing=Timing.BEFORE_MASSES, target=pool, weight=-sign)

    @cached_property
    def units_per_dividend(self) -> list[Floats]:
        """What ``units_bought`` gives within the steps."""
        return self.units_bought(Timing.WITHIN_STEP)

    def units_bought(self, timing: Timing) -> list[Floats]:
        """1 / V2 just after a timing by state, [(point,) step, model point]; or 0 if none is paid.

        No dividend is paid before issue, where there is no benefit left to buy, or where the
        technical basis has closed.
        """
        is_open = self.block.grid.open & ~self._technical_has_closed
        if timing != Timing.WITHIN_STEP:
            is_open = np.asarray(is_open.all(axis=1))
        if timing == Timing.BEFORE_VALUE:  # which belongs to the step that ends at its node
            is_open = np.roll(is_open, 1, axis=1)
        out, savings = np.zeros(is_open.shape), self.savings_after(timing)
        for j in range(self.states):
            if (price := savings.get((j, UNITS))) is not None:
                np.divide(1.0, price, out=out[j], where=is_open[j] & (price > _WORTHLESS))
        return list(out)


def _has_closed(chain: Chain, states: int) -> Flags:
    """Mark where leaving each of the first states is certain: [state, point, step, model point]."""
    closed = np.zeros((states, 2, *chain.grid.start.shape), dtype=bool)
    for edge in chain.edges:
        if edge.source < states and edge.intensity is not None:
            closed[edge.source] |= edge.intensity >= 0.1 * CERTAIN
    return closed


def component_of(driver: AmountDriver) -> int:
    """Give the component of the process that a driver's payments are in proportion to."""
    return UNITS if driver.kind == DriverKind.BONUS else ONE
