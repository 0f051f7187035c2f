"""The value that a valuation puts on a policy, now and at each later time.

Hacariz, Kleinow and Macdonald, sections 11 to 13. Later valuations recognise the bonus that has
been declared by then. So a value is that of today's assumed flows, plus some flows times a factor
that is 0 today and moves as the bonus declared departs from the bonus anticipated.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ultimo.engine.analysis.bases import Valuation
from ultimo.engine.analysis.premiums import in_first_year, is_replaced
from ultimo.engine.analysis.sums_at_risk import StateValues, in_money
from ultimo.engine.errors import ModelError
from ultimo.engine.features.dependent_benefits import event_times
from ultimo.engine.features.reversionary_bonus import Bonus, bonus_years, participating
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.thiele import Reserves, solve_backward
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis

_KINDS = tuple(DriverKind)


@dataclass(frozen=True, eq=False)
class BonusDeviation:
    """Benefits of one ``kind`` of stream, of which a valuation holds ``factor(duration)`` more."""

    kind: DriverKind
    cash_flows: list[CashFlow]
    factor: Callable[[Floats], Floats]
    values: StateValues


@dataclass(frozen=True, eq=False)
class ValuationReserve:
    """A valuation of one policy of each lane, with these ``premiums`` ([2, lane]) valued."""

    block: Block
    valuation: Valuation
    premiums: Floats
    declared: Bonus

    @cached_property
    def _unit(self) -> DiscretisedBasis:
        block, basis = self.block, self.valuation.basis
        discretised = block.technical if basis is block.model.technical else block.discretise(basis)
        return replace(
            discretised, cash_flows=tuple(map(self.valuation.assumed, discretised.cash_flows))
        )

    @cached_property
    def discretised(self) -> DiscretisedBasis:
        """The flows that today's valuation assumes, in money."""
        grid, valuation = self.block.grid, self.valuation
        cash_flows = [
            *self._unit.cash_flows,
            *valuation.bonus.additions(self._unit.cash_flows, grid),
        ]
        if not valuation.is_net:
            cash_flows = [
                replace(f, amount=f.amount * valuation.fraction) if f.category == "premium" else f
                for f in cash_flows
            ]
            return replace(self._unit, cash_flows=tuple(in_money(cash_flows, grid.policies)))
        first, later = self.premiums * (grid.policies.free_policy_factor >= 1)
        premium = np.where(in_first_year(grid), first, later)
        net = [
            replace(cash_flow, amount=cash_flow.amount * premium)
            for cash_flow in cash_flows
            if is_replaced(cash_flow)
        ]
        kept = (
            f for f in cash_flows if f.category in ("benefit", "premium") and not is_replaced(f)
        )
        return replace(self._unit, cash_flows=(*net, *in_money(kept, grid.policies)))

    def _solve(self, cash_flows: Iterable[CashFlow]) -> Reserves:
        return solve_backward(self._unit.chain, self._unit.discounts, cash_flows)

    @cached_property
    def today(self) -> StateValues:
        """The values of the assumed flows."""
        return StateValues.of(self._solve(self.discretised.cash_flows))

    @cached_property
    def deviations(self) -> list[BonusDeviation]:
        anticipated, grid = self.valuation.bonus, self.block.grid
        if replace(self.declared, cash_share=0.0, terminal_share=0.0) == anticipated:
            return []
        deviations, earning = [], in_money(participating(self._unit.cash_flows), grid.policies)
        for kind in (DriverKind.REDUCED, DriverKind.BONUS):
            cash_flows = [cash_flow for cash_flow in earning if cash_flow.driver.kind == kind]
            if force := anticipated.compound_force:
                grown = (
                    np.exp(force * bonus_years(event_times(f, grid), grid)) for f in cash_flows
                )
                cash_flows = [
                    replace(f, amount=f.amount * g) for f, g in zip(cash_flows, grown, strict=True)
                ]
            if cash_flows:
                factor = partial(_departure, self.declared, anticipated, grid, cash_flows[0].driver)
                deviations.append(
                    BonusDeviation(
                        kind, cash_flows, factor, StateValues.of(self._solve(cash_flows))
                    )
                )
        return deviations

    def cash_flows(self, kinds: tuple[DriverKind, ...] = _KINDS) -> list[CashFlow]:
        """What the valuation of each time assumes to be paid at that time."""
        grid = self.block.grid
        cash_flows = [
            cash_flow for cash_flow in self.discretised.cash_flows if cash_flow.driver.kind in kinds
        ]
        for deviation in (deviation for deviation in self.deviations if deviation.kind in kinds):
            cash_flows += (
                replace(
                    cash_flow,
                    amount=cash_flow.amount * deviation.factor(event_times(cash_flow, grid)),
                )
                for cash_flow in deviation.cash_flows
            )
        return cash_flows

    def _part(self, kinds: tuple[DriverKind, ...]) -> StateValues:
        grid, own = (
            self.block.grid,
            (f for f in self.discretised.cash_flows if f.driver.kind in kinds),
        )
        values = self.today if kinds == _KINDS else StateValues.of(self._solve(own))
        for deviation in (deviation for deviation in self.deviations if deviation.kind in kinds):
            nodes, points = deviation.factor(grid.start), deviation.factor(grid.points)[:, None]
            values += StateValues.combine(
                np.multiply, deviation.values, StateValues(nodes, nodes, nodes, points)
            )
        return values

    @cached_property
    def _free(self) -> tuple[StateValues, StateValues]:
        states = self._unit.chain.states
        return self._part(states.free.pays), self._part(states.weighted.pays)

    @cached_property
    def values(self) -> StateValues:
        """The policy values at each time, given the bonus declared by then."""
        if self.valuation.premium != "paid_up":
            return self._part(_KINDS)
        kept, reduced = self._free
        return kept + StateValues.combine(np.multiply, self._paid_up_factor(), reduced)

    def on(self, chain: Chain) -> StateValues:
        """The same in the states of a chain, which may have free copies of them."""
        if not chain.states.converts:
            return self.values
        parts = (self.values, *self._free)
        return StateValues.combine(lambda *sides: np.concatenate(sides, axis=-3), *parts)

    def _paid_up_factor(self) -> StateValues:
        """Equation (96), on the technical basis and in each state."""
        if not self.block.model.product.is_linear:
            raise ModelError("a payment above an amount rules out a paid_up valuation")
        technical = self.block.technical
        cash_flows = in_money(technical.cash_flows, self.block.grid.policies)
        lowest = 0.0 if self.block.model.product.options.floor else -np.inf

        def part(kind: DriverKind) -> StateValues:
            own = (cash_flow for cash_flow in cash_flows if cash_flow.driver.kind == kind)
            return StateValues.of(solve_backward(technical.chain, technical.discounts, own))

        def factor(premiums: Floats, benefits: Floats) -> Floats:
            change = np.divide(premiums, benefits, out=np.zeros_like(benefits), where=benefits > 0)
            return np.asarray(np.maximum(1 + change, lowest))

        return StateValues.combine(factor, part(DriverKind.STOPS), part(DriverKind.REDUCED))


def _departure(
    declared: Bonus, anticipated: Bonus, grid: Grid, driver: AmountDriver, durations: Floats
) -> Floats:
    # Not a method: a drift that held its liability would keep a block's arrays in a cycle.
    years = bonus_years(durations, grid)
    actual, assumed = (bonus.level(years, driver) for bonus in (declared, anticipated))
    return actual / assumed - 1 if anticipated.compound_force else actual - assumed
