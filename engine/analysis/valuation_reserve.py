"""The reserve that a valuation basis gives a policy, now and at each later time.

Hacariz, Kleinow and Macdonald, sections 11 to 13. Later valuations recognise the bonus that has
been declared by then. So the reserve at t is the reserve on today's bonus assumption, plus the
value of the participating benefits times the excess of declared over anticipated bonus up to t.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ultimo.engine.analysis.bases import Valuation
from ultimo.engine.analysis.premiums import in_first_year, is_replaced
from ultimo.engine.analysis.sums_at_risk import StateValues, in_money
from ultimo.engine.errors import ModelError
from ultimo.engine.features.dependent_benefits import event_times
from ultimo.engine.features.free_policy_factor import share_kept
from ultimo.engine.features.reversionary_bonus import Bonus, bonus_years, participating
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.thiele import solve_backward, solve_together
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis

_KINDS = tuple(DriverKind)


@dataclass(frozen=True, eq=False)
class BonusDeviation:
    """What the reserve gains where the declared bonus differs from the anticipated one.

    ``cash_flows`` are the participating benefits whose amount drivers are of one ``kind``, and
    ``values`` are their reserves. The valuation at a duration adds ``factor(duration)`` times them,
    a factor that is 0 at the valuation date.
    """

    kind: DriverKind
    cash_flows: list[CashFlow]
    factor: Callable[[Floats], Floats]
    values: StateValues


@dataclass(frozen=True, eq=False)
class ValuationReserve:
    """The reserves that a ``valuation`` gives one policy of each of a block's model points.

    ``premiums`` are the yearly premiums that it values in the first policy year and after it,
    [2, model point]. ``declared`` is the bonus that later valuations will recognise.
    """

    block: Block
    valuation: Valuation
    premiums: Floats
    declared: Bonus

    @cached_property
    def _unit(self) -> DiscretisedBasis:
        """The valuation basis with its benefit factors, for one unit of each amount driver."""
        block, basis = self.block, self.valuation.basis
        discretised = block.technical if basis is block.model.technical else block.discretise(basis)
        return replace(
            discretised, flows=tuple(map(self.valuation.assumed, discretised.cash_flows))
        )

    @cached_property
    def discretised(self) -> DiscretisedBasis:
        """The valuation basis with the cash flows that it assumes today, in money."""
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
            return replace(self._unit, flows=tuple(in_money(cash_flows, grid.policies)))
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
        return replace(self._unit, flows=(*net, *in_money(kept, grid.policies)))

    def _solve(self, *sets: Iterable[CashFlow]) -> list[StateValues]:
        """The reserves of each of some sets of cash flows on the valuation basis."""
        unit, steps = self._unit, len(self.block.grid.start)
        solved = solve_together(unit.chain, unit.discounts, sets, point_steps=steps)
        return [StateValues.of(reserves) for reserves in solved]

    @cached_property
    def _by_kinds(self) -> dict[tuple[DriverKind, ...], StateValues]:
        """The same as ``today``, and where conversion matters its parts, by kinds of driver."""
        states, wanted = self._unit.chain.states, list[tuple[DriverKind, ...]]([_KINDS])
        if self.block.model.product.options.free_policy or self.valuation.premium == "paid_up":
            wanted += [states.free.pays, states.weighted.pays]
        cash_flows = self.discretised.cash_flows
        sets = [[own for own in cash_flows if own.driver.kind in kinds] for kinds in wanted]
        return dict(zip(wanted, self._solve(*sets), strict=True))

    @cached_property
    def today(self) -> StateValues:
        """The reserves at each time if the bonus that is anticipated today is declared."""
        return self._by_kinds[_KINDS]

    @cached_property
    def deviations(self) -> list[BonusDeviation]:
        """The corrections to ``today`` for the declared bonus; none if that is as anticipated."""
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
                (values,) = self._solve(cash_flows)
                deviations.append(BonusDeviation(kind, cash_flows, factor, values))
        return deviations

    def deviations_of(self, kinds: tuple[DriverKind, ...]) -> list[BonusDeviation]:
        """The ``deviations`` of the benefits whose amount drivers are of these kinds."""
        return [deviation for deviation in self.deviations if deviation.kind in kinds]

    def cash_flows(self, kinds: tuple[DriverKind, ...] = _KINDS) -> list[CashFlow]:
        """What the valuation of each time assumes to be paid then, for drivers of these kinds."""
        grid = self.block.grid
        cash_flows = [
            cash_flow for cash_flow in self.discretised.cash_flows if cash_flow.driver.kind in kinds
        ]
        for deviation in self.deviations_of(kinds):
            cash_flows += (
                replace(
                    cash_flow,
                    amount=cash_flow.amount * deviation.factor(event_times(cash_flow, grid)),
                )
                for cash_flow in deviation.cash_flows
            )
        return cash_flows

    def _values_of(self, kinds: tuple[DriverKind, ...]) -> StateValues:
        """The reserves, with declared bonus, of the cash flows whose drivers are of these kinds."""
        grid, values = self.block.grid, self._by_kinds[kinds]
        for deviation in self.deviations_of(kinds):
            values += deviation.values.times(*map(deviation.factor, (grid.start, grid.points)))
        return values

    @cached_property
    def _kept_and_reduced(self) -> tuple[StateValues, StateValues]:
        """The reserves of what a free policy keeps in full, and of what its factor reduces."""
        states = self._unit.chain.states
        return self._values_of(states.free.pays), self._values_of(states.weighted.pays)

    @cached_property
    def values(self) -> StateValues:
        """The policy values at each time, given the bonus declared by then."""
        if self.valuation.premium != "paid_up":
            return self._values_of(_KINDS)
        kept, reduced = self._kept_and_reduced
        return kept + StateValues.combine(np.multiply, self._paid_up_factor(), reduced)

    def on(self, chain: Chain) -> StateValues:
        """The ``values`` for each state of a chain, which may have free and weighted copies."""
        if not chain.states.converts:
            return self.values
        parts = (self.values, *self._kept_and_reduced)
        return StateValues.combine(lambda *sides: np.concatenate(sides, axis=-3), *parts)

    def _paid_up_factor(self) -> StateValues:
        """The share of the benefits that each state's technical reserve buys: equation (96)."""
        if not self.block.model.product.is_linear:
            raise ModelError("a payment above an amount rules out a paid_up valuation")
        technical = self.block.technical
        cash_flows = in_money(technical.cash_flows, self.block.grid.policies)
        factor = partial(share_kept, has_floor=self.block.model.product.options.floor)

        def part(kind: DriverKind) -> StateValues:
            own = (cash_flow for cash_flow in cash_flows if cash_flow.driver.kind == kind)
            return StateValues.of(solve_backward(technical.chain, technical.discounts, own))

        return StateValues.combine(factor, part(DriverKind.STOPS), part(DriverKind.REDUCED))


def _departure(
    declared: Bonus, anticipated: Bonus, grid: Grid, driver: AmountDriver, durations: Floats
) -> Floats:
    """The excess of declared over anticipated bonus at these durations.

    It is per unit of the original benefit, or of the anticipated one if that compounds.
    """
    # As a method, this would tie a deviation to its reserve in a cycle that keeps arrays alive.
    years = bonus_years(durations, grid)
    actual, assumed = (bonus.level(years, driver) for bonus in (declared, anticipated))
    return actual / assumed - 1 if anticipated.compound_force else actual - assumed
