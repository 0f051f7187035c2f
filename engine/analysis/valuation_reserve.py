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
from ultimo.engine.analysis.sums_at_risk import Statewise, in_money
from ultimo.engine.errors import ModelError
from ultimo.engine.features.dependent_benefits import event_times
from ultimo.engine.features.reversionary_bonus import Bonus, bonus_years, participating
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import Stream
from ultimo.engine.solver.cash_flows import Flow
from ultimo.engine.solver.markov_chain import Chain
from ultimo.engine.solver.thiele import Reserves, solve_backward
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.discretised_basis import Layout

_KINDS = ("stops", "reduced", "kept", "bonus")
CARRIED = (_KINDS, ("kept", "bonus"), ("reduced",))
"""The kinds of stream in the paying states, the free ones and the weighted free ones."""


@dataclass(frozen=True, eq=False)
class Drift:
    """Benefits of one ``kind`` of stream, of which a valuation holds ``factor(duration)`` more."""

    kind: str
    flows: list[Flow]
    factor: Callable[[Floats], Floats]
    values: Statewise


@dataclass(frozen=True, eq=False)
class Liability:
    """A valuation of one policy of each lane, with these ``premiums`` ([2, lane]) valued."""

    block: Block
    valuation: Valuation
    premiums: Floats
    declared: Bonus

    @cached_property
    def _unit(self) -> Layout:
        block, basis = self.block, self.valuation.basis
        layout = block.technical if basis is block.model.technical else block.layout(basis)
        return replace(layout, flows=tuple(map(self.valuation.assumed, layout.flows)))

    @cached_property
    def layout(self) -> Layout:
        """The flows that today's valuation assumes, in money."""
        grid, valuation = self.block.grid, self.valuation
        flows = [*self._unit.flows, *valuation.bonus.additions(self._unit.flows, grid)]
        if not valuation.is_net:
            flows = [
                replace(f, amount=f.amount * valuation.fraction) if f.category == "premium" else f
                for f in flows
            ]
            return replace(self._unit, flows=tuple(in_money(flows, grid.policies)))
        first, later = self.premiums * (grid.policies.free_factor >= 1)
        premium = np.where(in_first_year(grid), first, later)
        net = [replace(flow, amount=flow.amount * premium) for flow in flows if is_replaced(flow)]
        kept = (f for f in flows if f.category in ("benefit", "premium") and not is_replaced(f))
        return replace(self._unit, flows=(*net, *in_money(kept, grid.policies)))

    def _solve(self, flows: Iterable[Flow]) -> Reserves:
        return solve_backward(self._unit.chain, self._unit.discounts, flows)

    @cached_property
    def today(self) -> Statewise:
        """The values of the assumed flows."""
        return Statewise.of(self._solve(self.layout.flows))

    @cached_property
    def drifts(self) -> list[Drift]:
        anticipated, grid = self.valuation.bonus, self.block.grid
        if replace(self.declared, cash_share=0.0, terminal_share=0.0) == anticipated:
            return []
        drifts, earning = [], in_money(participating(self._unit.flows), grid.policies)
        for kind in ("reduced", "bonus"):
            flows = [flow for flow in earning if flow.stream.kind == kind]
            if force := anticipated.compound_force:
                grown = (np.exp(force * bonus_years(event_times(f, grid), grid)) for f in flows)
                flows = [replace(f, amount=f.amount * g) for f, g in zip(flows, grown, strict=True)]
            if flows:
                factor = partial(_departure, self.declared, anticipated, grid, flows[0].stream)
                drifts.append(Drift(kind, flows, factor, Statewise.of(self._solve(flows))))
        return drifts

    def flows(self, kinds: tuple[str, ...] = _KINDS) -> list[Flow]:
        """What the valuation of each time assumes to be paid at that time."""
        grid = self.block.grid
        flows = [flow for flow in self.layout.flows if flow.stream.kind in kinds]
        for drift in (drift for drift in self.drifts if drift.kind in kinds):
            flows += (
                replace(flow, amount=flow.amount * drift.factor(event_times(flow, grid)))
                for flow in drift.flows
            )
        return flows

    def _part(self, kinds: tuple[str, ...]) -> Statewise:
        grid, own = self.block.grid, (f for f in self.layout.flows if f.stream.kind in kinds)
        values = self.today if kinds == _KINDS else Statewise.of(self._solve(own))
        for drift in (drift for drift in self.drifts if drift.kind in kinds):
            nodes, points = drift.factor(grid.start), drift.factor(grid.points)[:, None]
            values += Statewise.combine(
                np.multiply, drift.values, Statewise(nodes, nodes, nodes, points)
            )
        return values

    @cached_property
    def _free(self) -> tuple[Statewise, Statewise]:
        return self._part(CARRIED[1]), self._part(CARRIED[2])

    @cached_property
    def values(self) -> Statewise:
        """The policy values at each time, given the bonus declared by then."""
        if self.valuation.premium != "paid_up":
            return self._part(_KINDS)
        kept, reduced = self._free
        return kept + Statewise.combine(np.multiply, self._paid_up_factor(), reduced)

    def on(self, chain: Chain) -> Statewise:
        """The same in the states of a chain, which may have free copies of them."""
        if len(chain.states) == len(self._unit.chain.states):
            return self.values
        parts = (self.values, *self._free)
        return Statewise.combine(lambda *sides: np.concatenate(sides, axis=-3), *parts)

    def _paid_up_factor(self) -> Statewise:
        """Equation (96), on the technical basis and in each state."""
        if not self.block.model.product.is_linear:
            raise ModelError("a payment above an amount rules out a paid_up valuation")
        technical = self.block.technical
        flows = in_money(technical.flows, self.block.grid.policies)
        lowest = 0.0 if self.block.model.product.options.floor else -np.inf

        def part(kind: str) -> Statewise:
            own = (flow for flow in flows if flow.stream.kind == kind)
            return Statewise.of(solve_backward(technical.chain, technical.discounts, own))

        def factor(premiums: Floats, benefits: Floats) -> Floats:
            change = np.divide(premiums, benefits, out=np.zeros_like(benefits), where=benefits > 0)
            return np.asarray(np.maximum(1 + change, lowest))

        return Statewise.combine(factor, part("stops"), part("reduced"))


def _departure(
    declared: Bonus, anticipated: Bonus, grid: Grid, stream: Stream, durations: Floats
) -> Floats:
    # Not a method: a drift that held its liability would keep a block's arrays in a cycle.
    years = bonus_years(durations, grid)
    actual, assumed = (bonus.level(years, stream) for bonus in (declared, anticipated))
    return actual / assumed - 1 if anticipated.compound_force else actual - assumed
