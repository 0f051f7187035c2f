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
from ultimo.engine.grid.timing import Timing
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.dates import VALUATION, Dates, Moment, Window
from ultimo.engine.products.payments import LumpSum
from ultimo.engine.products.policies import AmountDriver, DriverKind, Policies
from ultimo.engine.products.transitions import TransitionKind
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.kolmogorov import Probabilities, solve_forward
from ultimo.engine.solver.markov_chain import EXIT
from ultimo.engine.solver.thiele import Reserves
from ultimo.engine.valuation.blocks import Block, blocks
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis
from ultimo.engine.valuation.model import Model
from ultimo.vocabulary import Category

Cause = Literal["death", "lapse", "other"]
_END, _SETTLES = "end of the period", "settles at its term"
_SHORT_STEP = 1e-6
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
    ``scheduled`` payments until then, and their ``scheduled_value`` at the start; and ``on_move``,
    the benefit on a transition to each state at the end. A key that a mapping lacks gives zeros.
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
    """Project each policy for its ``years``, with scheduled payments discounted at ``earned``.

    A policy that reaches its term and ``settles`` makes and gets the payments that are due then.
    With ``until_exit`` the period ends with the last day in force, so nothing that is due on the
    next day is paid, whatever the model's convention for values.
    """
    ends = [Dates(Moment(_END, -lead)) for lead in (0.0, _SHORT_STEP)[: 1 + until_exit]]
    bonus = bool(policies.bonus_units.any())
    due = model.instalments_in(Window(VALUATION, Moment(_END)))
    model = replace(model, extra_dates=(*model.extra_dates, *ends, *due), bonus=bonus)
    parameters = {_END: policies.duration + years, _SETTLES: np.ones(len(policies)) * settles}
    policies = replace(policies, parameters={**policies.parameters, **parameters})
    market, technical = _PeriodTotals(len(policies)), _PeriodTotals(len(policies))
    one_basis = model.has_one_value
    for block in blocks(model, policies):
        forward = solve_forward(block.technical.chain, block.start)
        solved = _BlockPeriod(block, block.technical, forward, earned, until_exit)
        solved.add_to(technical, block.technical_reserves)
        if not one_basis:
            drivers = dict.fromkeys(cash_flow.driver for cash_flow in block.market.cash_flows)
            solved = _BlockPeriod(block, block.market, block.probabilities, earned, until_exit)
            solved.add_to(market, {driver: block.market.reserves(driver) for driver in drivers})
    return Projection((technical if one_basis else market).result(), technical.result())


def _is_settled(cash_flow: CashFlow) -> bool:
    """Whether a cash flow, if due at the term, is an ordinary payment and no part of maturity."""
    is_maturity = (
        isinstance(cash_flow.payment, LumpSum) and cash_flow.driver.kind != DriverKind.STOPS
    )
    return cash_flow.timing == Timing.AFTER_VALUE and not is_maturity


class _PeriodTotals:
    """The arrays of a ``Period`` while they are added up: by field, then by key ("" if none)."""

    def __init__(self, size: int) -> None:
        self._parts: dict[str, dict[Any, Floats]] = {
            field.name: defaultdict(lambda: np.zeros(size)) for field in fields(Period)
        }

    def __getitem__(self, name: str) -> dict[Any, Floats]:
        return self._parts[name]

    def result(self) -> Period:
        """The totals so far as a ``Period``."""
        plain = ("interest", "staying", "maturity", "scheduled_value")
        parts: dict[str, Any] = {**self._parts, **{name: self[name][""] for name in plain}}
        return Period(**parts)


class _BlockPeriod:
    """One basis of a block, read from the valuation date to the end of each model point's period.

    ``node`` is the node at which the period ends, ``years`` its time and ``discount`` its discount
    factor, all [model point]. ``ends`` marks the periods that reach the term. ``steps`` is the
    slice of the grid that any period needs. On it, ``inside`` marks a period's steps and
    ``reached`` the nodes whose payments before the value belong to it, both [step, model point].
    """

    def __init__(
        self,
        block: Block,
        discretised: DiscretisedBasis,
        forward: Probabilities,
        earned: Interest,
        until_exit: bool,
    ):
        grid = block.grid
        self.block, self.discretised, self.forward = block, discretised, forward
        self.states = discretised.chain.states
        self.model_points = np.arange(len(grid.policies))
        end = Moment(_END).duration(grid.policies)
        self.ends = end > grid.policies.term - TOLERANCE
        self.settles = self.ends & (grid.policies.parameters[_SETTLES] > 0)
        before_end = (grid.start < end - NUDGE).sum(axis=0)
        self.node: Ints = np.where(self.ends, grid.steps - 1, before_end)
        self.steps = slice(int(self.node.max()) + 1)
        steps = np.arange(self.steps.stop)[:, None]
        self.inside, self.reached = steps < self.node, (steps > 0) & (steps <= self.node)
        self.at_term = self.settles & (steps == self.node)
        if until_exit:
            self.reached &= self.inside | self.at_term
        self.years = grid.time[self.node, self.model_points]
        self.discount = discretised.discounts.nodes[self.node, self.model_points]
        time, length = grid.time[self.steps], grid.length[self.steps]
        self.half_length = 0.5 * length
        self.earned_nodes = earned.discount(time)
        self.earned_points = earned.discount(time + GAUSS[:, None, None] * length)

    def add_to(self, sums: _PeriodTotals, reserves: Mapping[AmountDriver, Reserves]) -> None:
        """Compute the period for a unit of each amount driver, and add each policy's multiple."""
        block, exits = self.block, self._exits()
        cash_flows_if_staying = self.discretised.cash_flows_if_staying
        for driver, unit_reserves in reserves.items():
            unit: dict[tuple[str, str], Floats] = defaultdict(
                lambda: np.zeros(len(self.model_points))
            )
            cash_flows = [
                cash_flow for cash_flow in self.discretised.cash_flows if cash_flow.driver == driver
            ]
            if_staying = [own for own in cash_flows_if_staying if own.driver == driver]
            own = self.discretised.reserves_if_staying(driver, unit_reserves.discounted)
            staying = self._closing(own, if_staying)[block.start, self.model_points]
            self._add_values(unit, unit_reserves, cash_flows, staying, exits)
            for cash_flow in cash_flows:
                self._add_expected(unit, cash_flow)
            for cash_flow in if_staying:
                self._add_scheduled(unit, cash_flow)
            held = block.held(driver)
            for (name, key), values in unit.items():
                sums[name][key][block.rows] += values[block.model_points] * held

    def _counted(self, cash_flow: CashFlow) -> Flags:
        """Where a cash flow's payments belong to the period, [step, model point]."""
        if cash_flow.timing == Timing.BEFORE_VALUE:
            return np.asarray(self.reached)
        return np.asarray(self.inside | self.at_term if _is_settled(cash_flow) else self.inside)

    def _total(self, values: Floats, counted: Flags | Floats) -> Floats:
        """Sum the ``counted`` ones of ``values`` over steps and Gauss points, [model point]."""
        return np.asarray((values * counted).reshape(-1, len(self.model_points)).sum(axis=0))

    def _exits(self) -> dict[Cause, Floats]:
        """The probability of leaving in the period: Kolmogorov's total, split by cause."""
        by_cause: dict[Cause, Floats] = defaultdict(lambda: np.zeros(len(self.model_points)))
        for edge in self.discretised.chain.edges:
            if edge.target == EXIT and edge.source in self.states.with_lives:
                for timing, rate in edge.rates.items():
                    exposure = self.forward.exposure(timing, edge.source)
                    leaving = exposure[..., self.steps, :] * rate[..., self.steps, :]
                    by_cause[cause_of(edge.transition.kind)] += self._total(leaving, self.inside)
        at_end = self.forward.at_nodes[:, self.node, self.model_points]
        left = 1 - at_end[self.states.with_lives].sum(axis=0)
        total = sum(by_cause.values(), np.zeros(len(self.model_points)))
        scale = np.divide(left, total, out=np.zeros_like(left), where=total > 0)
        return {cause: share * scale for cause, share in by_cause.items()}

    def _closing(self, discounted: Floats, cash_flows: list[CashFlow]) -> Floats:
        """The values at the period's end, [state, model point], after what is settled then."""
        values: Floats = discounted[:, self.node, self.model_points] / self.discount
        for cash_flow in filter(_is_settled, cash_flows):
            values[cash_flow.state] -= self.settles * cash_flow.amount[self.node, self.model_points]
        return values

    def _add_values(
        self,
        unit: dict[tuple[str, str], Floats],
        reserves: Reserves,
        cash_flows: list[CashFlow],
        staying: Floats,
        exits: dict[Cause, Floats],
    ) -> None:
        """Add the closing value, the interest on the opening value, and the expected changes."""
        start, product = self.block.start, self.block.model.product
        live = product.live_states
        values = self._closing(reserves.discounted, cash_flows)
        unit["staying", ""] += staying
        opening = reserves.discounted[start, 0, self.model_points]
        unit["interest", ""] += opening * (1 / self.discount - 1)
        for j, probability in enumerate(self.forward.at_nodes[:, self.node, self.model_points]):
            gain = values[j] - staying if j in self.states.with_lives else values[j]
            cause = cause_of(product.kind_of_entry(live[self.states.original(j)]))
            unit["changes", cause] += probability * gain
        for cause, probability in exits.items():
            unit["changes", cause] -= probability * staying

    def _add_expected(self, unit: dict[tuple[str, str], Floats], cash_flow: CashFlow) -> None:
        """Add a cash flow's expected payments and claims, and the interest that they forgo."""
        steps, counted = self.steps, self._counted(cash_flow)
        paid = self.forward.exposure(cash_flow.timing, cash_flow.state)[..., steps, :]
        paid = paid * cash_flow.amount[..., steps, :]
        if cash_flow.rate is not None:
            paid = paid * cash_flow.rate[..., steps, :]
        at_end = paid * cash_flow.discount[..., steps, :] / self.discount
        if cash_flow.paid is not None:
            paid = np.where(cash_flow.paid[steps] > self.years, at_end, paid)
        total = self._total(paid, counted)
        unit["payments", cash_flow.category] += total
        unit["interest", ""] += total - self._total(at_end, counted)
        if cash_flow.edge is not None and cash_flow.category == "benefit":
            unit["claims", cause_of(cash_flow.edge.transition.kind)] += total

    def _add_scheduled(self, unit: dict[tuple[str, str], Floats], cash_flow: CashFlow) -> None:
        """Add what a cash flow pays to a policy that keeps its state until the period's end."""
        in_state, amount = self.block.start == cash_flow.state, cash_flow.amount[..., self.steps, :]
        if not in_state.any():
            return
        if cash_flow.edge is not None:
            is_main = cash_flow.timing == Timing.WITHIN_STEP or cash_flow.edge.intensity is None
            if cash_flow.category == "benefit" and is_main:
                last = amount[..., np.maximum(self.node - 1, 0), self.model_points]
                if last.ndim == 2:  # from the Gauss points on to the end of the step
                    last = last[1] + (last[1] - last[0]) * GAUSS[0] / (GAUSS[1] - GAUSS[0])
                unit["on_move", cash_flow.edge.transition.target] += in_state * last
            return
        if cash_flow.timing == Timing.AFTER_VALUE and cash_flow.category in ("benefit", "premium"):
            is_left = self.ends & ~(self.settles & _is_settled(cash_flow))
            unit["maturity", ""] += in_state * is_left * amount[self.node, self.model_points]
        discount = self.earned_nodes
        if cash_flow.timing == Timing.WITHIN_STEP:
            discount = self.earned_points
            amount = np.broadcast_to(amount * self.half_length, discount.shape)
        counted = in_state * self._counted(cash_flow)
        unit["scheduled", cash_flow.category] += self._total(amount, counted)
        unit["scheduled_value", ""] += self._total(amount * discount, counted)
