"""One accounting period as a basis expects it, policy by policy.

With V the value in the opening state s, v the discount factor, and p_j the probability of being
in state j at the period's end h, the recursion for policy values (Dhaene, section 7.2.4) reads

    V(0) + interest - expected net outgo = sum_j p_j V_j(h) = V(h) + expected changes,

where the changes are p_j (V_j(h) - V(h)) for each other state in force, and -V(h) times the
probability of each exit. The left side comes from Kolmogorov's equation, the right from Thiele's.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np

from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import TOLERANCE, Flags, Floats, Ints
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.products.payments import Category, LumpSum
from ultimo.engine.products.policies import Policies, Stream
from ultimo.engine.products.product import TransitionKind
from ultimo.engine.solver.cash_flows import Flow, Slot
from ultimo.engine.solver.kolmogorov import Probabilities, solve_forward
from ultimo.engine.solver.markov_chain import EXIT
from ultimo.engine.solver.thiele import Reserves
from ultimo.engine.valuation.blocks import Block, blocks
from ultimo.engine.valuation.discretised_basis import Layout
from ultimo.engine.valuation.model import Model

Cause = Literal["death", "lapse", "other"]
_END, _SETTLES = "end of the period", "settles at its term"
_LAST_MOMENT = 1e-6
"""A step this short before an exit lets the Gauss points see the sum that is due at the exit."""


def cause_of(kind: str | None) -> Cause:
    """The source of the movement that a kind of transition belongs to."""
    if kind == TransitionKind.DEATH:
        return "death"
    return "lapse" if kind in (TransitionKind.LAPSE, TransitionKind.SURRENDER) else "other"


@dataclass(frozen=True)
class Period:
    """A period on one basis: an element for each policy, ``count`` included, outgo positive.

    The period of a policy stops at its term. Then ``staying`` is the maturity benefit with its
    expense, and ``maturity`` the benefit alone; neither is among the payments. Premiums and
    instalments that are due at the term are among the payments if the policy settles then, and are
    otherwise still part of those two.

    Expected on the basis: the ``interest``; the ``payments`` by category; the ``claims``, which
    are those of the benefits that are paid on a transition; and the ``changes`` of value. A claim
    that is incurred in the period and paid after it counts at its value at the period's end.

    For a policy that stays in its state: its value ``staying`` at the period's end; the
    ``scheduled`` payments until then, and their ``scheduled_value`` at the start; and the benefit
    ``on_move`` to each state at the end. A key that a mapping lacks gives zeros.
    """

    interest: Floats
    staying: Floats
    maturity: Floats
    scheduled_value: Floats
    payments: Mapping[Category, Floats]
    scheduled: Mapping[Category, Floats]
    claims: Mapping[Cause, Floats]
    changes: Mapping[Cause, Floats]
    on_move: Mapping[str, Floats]


@dataclass(frozen=True)
class Projection:
    """The same period on the market basis, options included, and on the technical basis."""

    market: Period
    technical: Period


def project(
    model: Model,
    policies: Policies,
    years: Floats,
    earned: Interest,
    settles: Flags | bool = False,
    *,
    until_exit: bool = False,
) -> Projection:
    """Follow each policy for its ``years``. Scheduled payments are discounted at ``earned``.

    A policy that reaches its term and ``settles`` makes and gets the payments that are due then.
    With ``until_exit`` the period ends with the last day in force, so nothing that is due on the
    next day is paid, whatever the model's convention for values.
    """
    ends = [Dates(Moment(_END, -lead)) for lead in (0.0, _LAST_MOMENT)[: 1 + until_exit]]
    bonus = bool(policies.bonus_units.any())
    model = replace(model, extra_dates=(*model.extra_dates, *ends), bonus=bonus)
    marks = {_END: policies.duration + years, _SETTLES: np.ones(len(policies)) * settles}
    policies = replace(policies, marks={**policies.marks, **marks})
    market, technical = _Sums(len(policies)), _Sums(len(policies))
    one_basis = model.market is model.technical and not model.option_rates
    for block in blocks(model, policies):
        forward = solve_forward(block.technical.chain, block.start)
        solved = _Solved(block, block.technical, forward, earned, until_exit)
        solved.add_to(technical, block.technical_reserves)
        if not one_basis:
            streams = dict.fromkeys(flow.stream for flow in block.market.flows)
            solved = _Solved(block, block.market, block.probabilities, earned, until_exit)
            solved.add_to(market, {stream: block.market.reserves(stream) for stream in streams})
    return Projection((technical if one_basis else market).result(), technical.result())


def _is_settled(flow: Flow) -> bool:
    """Whether a flow that is due at the term is an ordinary payment, and no part of maturity."""
    is_maturity = isinstance(flow.payment, LumpSum) and flow.stream.kind != "stops"
    return flow.slot == "after" and not is_maturity


class _Sums:
    """A ``Period`` in the making: its arrays by field, and by key ("" in a plain field)."""

    def __init__(self, size: int) -> None:
        self._parts: dict[str, dict[Any, Floats]] = {
            field.name: defaultdict(lambda: np.zeros(size)) for field in fields(Period)
        }

    def __getitem__(self, name: str) -> dict[Any, Floats]:
        return self._parts[name]

    def result(self) -> Period:
        plain = ("interest", "staying", "maturity", "scheduled_value")
        parts: dict[str, Any] = {**self._parts, **{name: self[name][""] for name in plain}}
        return Period(**parts)


class _Solved:
    """One basis of a block, read up to each lane's node at the end of the period."""

    def __init__(
        self,
        block: Block,
        layout: Layout,
        forward: Probabilities,
        earned: Interest,
        until_exit: bool,
    ):
        grid = block.grid
        self.block, self.layout, self.forward = block, layout, forward
        self.lanes = np.arange(len(grid.policies))
        end = Moment(_END).duration(grid.policies)
        self.ends = end > grid.policies.term - TOLERANCE
        self.settles = self.ends & (grid.policies.marks[_SETTLES] > 0)
        before_end = (grid.start < end - 2 * TOLERANCE).sum(axis=0)
        self.node: Ints = np.where(self.ends, grid.steps - 1, before_end)
        self.rows = slice(int(self.node.max()) + 1)
        steps = np.arange(self.rows.stop)[:, None]
        self.inside, self.reached = steps < self.node, (steps > 0) & (steps <= self.node)
        self.at_term = self.settles & (steps == self.node)
        if until_exit:
            self.reached &= self.inside | self.at_term
        self.years = grid.time[self.node, self.lanes]
        self.discount = layout.discounts.nodes[self.node, self.lanes]
        time, length = grid.time[self.rows], grid.length[self.rows]
        self.half_length = 0.5 * length
        self.earned_nodes = earned.discount(time)
        self.earned_points = earned.discount(time + GAUSS[:, None, None] * length)

    def add_to(self, sums: _Sums, reserves: Mapping[Stream, Reserves]) -> None:
        block, exits = self.block, self._exits()
        for stream, own in reserves.items():
            unit: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(len(self.lanes)))
            flows = [flow for flow in self.layout.flows if flow.stream == stream]
            self._values(unit, own, flows, exits)
            for flow in flows:
                self._expected(unit, flow)
                self._scheduled(unit, flow)
            held = block.held(stream)
            for (name, key), values in unit.items():
                sums[name][key][block.rows] += values[block.lanes] * held

    def _counted(self, flow: Flow) -> Flags:
        """The steps or nodes at which a flow's payments belong to the period, [step, lane]."""
        if flow.slot == "before":
            return np.asarray(self.reached)
        return np.asarray(self.inside | self.at_term if _is_settled(flow) else self.inside)

    def _total(self, values: Floats, counted: Floats) -> Floats:
        return np.asarray((values * counted).reshape(-1, len(self.lanes)).sum(axis=0))

    @property
    def _counted_states(self) -> int:
        """The states that hold policies: the last third of a chain with conversion is a copy."""
        return min(len(self.layout.chain.states), 2 * len(self.block.model.product.live_states))

    def _exits(self) -> dict[Cause, Floats]:
        """The probability of leaving in the period: Kolmogorov's total, split by the rates."""
        by_cause: dict[Cause, Floats] = defaultdict(lambda: np.zeros(len(self.lanes)))
        for edge in self.layout.chain.edges:
            if edge.target == EXIT and edge.source < self._counted_states:
                rates: dict[Slot, Floats | None] = {"during": edge.intensity, "mass": edge.mass}
                for slot, rate in rates.items():
                    if rate is not None:
                        exposure = self.forward.exposure(slot, edge.source)
                        moved = exposure[..., self.rows, :] * rate[..., self.rows, :]
                        by_cause[cause_of(edge.transition.kind)] += self._total(moved, self.inside)
        left = 1 - self.forward.at_nodes[: self._counted_states, self.node, self.lanes].sum(axis=0)
        total = sum(by_cause.values(), np.zeros(len(self.lanes)))
        scale = np.divide(left, total, out=np.zeros_like(left), where=total > 0)
        return {cause: share * scale for cause, share in by_cause.items()}

    def _values(
        self,
        unit: dict[tuple[str, str], Floats],
        reserves: Reserves,
        flows: list[Flow],
        exits: dict[Cause, Floats],
    ) -> None:
        start, product = self.block.start, self.block.model.product
        live = product.live_states
        values = reserves.discounted[:, self.node, self.lanes] / self.discount
        for flow in filter(_is_settled, flows):
            values[flow.state] -= self.settles * flow.amount[self.node, self.lanes]
        staying = values[start, self.lanes]
        unit["staying", ""] += staying
        unit["interest", ""] += reserves.discounted[start, 0, self.lanes] * (1 / self.discount - 1)
        for j, chance in enumerate(self.forward.at_nodes[:, self.node, self.lanes]):
            gain = values[j] - staying if j < self._counted_states else values[j]
            unit["changes", cause_of(product.kind_of_entry(live[j % len(live)]))] += chance * gain
        for cause, chance in exits.items():
            unit["changes", cause] -= chance * staying

    def _expected(self, unit: dict[tuple[str, str], Floats], flow: Flow) -> None:
        rows, counted = self.rows, self._counted(flow)
        paid = self.forward.exposure(flow.slot, flow.state)[..., rows, :]
        paid = paid * flow.amount[..., rows, :]
        if flow.rate is not None:
            paid = paid * flow.rate[..., rows, :]
        at_end = paid * flow.discount[..., rows, :] / self.discount
        if flow.paid is not None:
            paid = np.where(flow.paid[rows] > self.years, at_end, paid)
        total = self._total(paid, counted)
        unit["payments", flow.category] += total
        unit["interest", ""] += total - self._total(at_end, counted)
        if flow.edge is not None and flow.category == "benefit":
            unit["claims", cause_of(flow.edge.transition.kind)] += total

    def _scheduled(self, unit: dict[tuple[str, str], Floats], flow: Flow) -> None:
        own, amount = self.block.start == flow.state, flow.amount[..., self.rows, :]
        if not own.any():
            return
        if flow.edge is not None:
            is_main = flow.slot == "during" or flow.edge.intensity is None
            if flow.category == "benefit" and is_main:
                last = amount[..., np.maximum(self.node - 1, 0), self.lanes]
                if last.ndim == 2:  # from the Gauss points on to the end of the step
                    last = last[1] + (last[1] - last[0]) * GAUSS[0] / (GAUSS[1] - GAUSS[0])
                unit["on_move", flow.edge.transition.target] += own * last
            return
        if flow.slot == "after" and flow.category in ("benefit", "premium"):
            is_left = self.ends & ~(self.settles & _is_settled(flow))
            unit["maturity", ""] += own * is_left * amount[self.node, self.lanes]
        discount = self.earned_nodes
        if flow.slot == "during":
            discount = self.earned_points
            amount = np.broadcast_to(amount * self.half_length, discount.shape)
        counted = own * self._counted(flow)
        unit["scheduled", flow.category] += self._total(amount, counted)
        unit["scheduled_value", ""] += self._total(amount * discount, counted)
