"""Reading a block's solution: its accounts in each state at the reporting times."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from enum import Enum

import numpy as np

from ultimo.engine.grid.time_grid import at_nodes
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.policies import DriverKind
from ultimo.engine.savings.affine_solver import ONE, AffineSolution
from ultimo.engine.savings.dynamics import ASSETS, UNITS, AccountDynamics
from ultimo.engine.solver.thiele import solve_backward

NOT_STARTED, EXPIRED = "not started", "expired"


@dataclass(frozen=True)
class Accounts:
    """Expected values by time, each in money of its own time.

    ``policies`` is their number. ``savings_account`` is the technical reserve of all that is
    guaranteed by then, and ``surplus`` the assets beyond it. ``bonus_benefit`` is the benefit that
    dividends have bought. The last three are market values of the future: of the benefits
    guaranteed by then, of those and the benefits that later dividends buy, and of the guaranteed
    benefits and expenses less premiums.
    """

    policies: Floats
    savings_account: Floats
    surplus: Floats
    bonus_benefit: Floats
    guaranteed_benefits: Floats
    total_benefits: Floats
    guaranteed_value: Floats

    @property
    def retrospective_reserve(self) -> Floats:
        """The opening assets and premiums less benefits and expenses, with market interest."""
        return self.savings_account + self.surplus


_FIELDS = tuple(field.name for field in fields(Accounts))


class _Payments(Enum):
    """The kinds of future payments that are valued apart."""

    BENEFITS = "the contract's own benefits"
    BONUS = "the payments of bonus units"
    OTHERS = "premiums and expenses"


def in_force(
    dynamics: AccountDynamics, solution: AffineSolution, times: Floats
) -> Iterator[tuple[str, Floats]]:
    """Give each state in force with the block's totals in it, [field of ``Accounts``, time]."""
    block, market = dynamics.block, dynamics.block.market
    nodes, discount = block.grid.nodes_at(times), block.model.market.interest.discount(times)
    live, states = block.model.product.live_states, market.chain.states
    expected = {
        (j, c): at_nodes(solution.at_nodes(j, c), nodes)
        for j in states
        for c in (ONE, UNITS, ASSETS)
    }
    savings = np.zeros((len(states), *nodes.shape))
    for variable, values in dynamics.at_nodes.items():
        savings[variable[0]] += at_nodes(values, nodes) * expected[variable]

    def valued(kind: _Payments) -> Floats:
        """Give the market value of one kind of future payments, [state, time, model point]."""
        cash_flows = [
            replace(cash_flow, amount=cash_flow.amount * dynamics.weights[cash_flow.driver])
            for cash_flow in market.cash_flows
            if kind == _kind(cash_flow.driver.kind, cash_flow.category)
        ]
        reserves = solve_backward(market.chain, market.discounts, cash_flows).discounted
        weights = [expected[j, UNITS if kind == _Payments.BONUS else ONE] for j in states]
        return np.asarray(at_nodes(reserves, nodes) * weights / discount[:, None])

    benefits, bonus, others = map(valued, _Payments)
    all_bonus = solution.future(term for term in dynamics.payments if term.of == UNITS)
    model_points = block.grid.policies
    started, was_free = (
        times[:, None] + model_points.duration > -TOLERANCE,
        model_points.free_policy_factor < 1,
    )
    for j in states:
        with_future = -at_nodes(all_bonus[j], nodes) / discount[:, None] if j in all_bonus else 0.0
        values = np.array(
            [
                expected[j, ONE] * dynamics.count * (j in states.with_lives),
                savings[j],
                expected[j, ASSETS] / discount[:, None] - savings[j],
                expected[j, UNITS],
                benefits[j] + bonus[j],
                benefits[j] + with_future,
                benefits[j] + bonus[j] + others[j],
            ]
        )
        name, is_free = live[states.original(j)], was_free | states.is_converted(j)
        labels = (
            (name, started & ~is_free),
            (f"free {name}", started & is_free),
            (NOT_STARTED, ~started),
        )
        for label, chosen in labels:
            if chosen.any():
                yield label, (values * chosen).sum(axis=2)


def _kind(driver: DriverKind, category: str) -> _Payments:
    """Classify a cash flow by its amount driver and its category."""
    if driver == DriverKind.BONUS:
        return _Payments.BONUS
    return _Payments.BENEFITS if category == "benefit" else _Payments.OTHERS


def ended(
    dynamics: AccountDynamics, solution: AffineSolution, times: Floats
) -> Iterator[tuple[str, Floats]]:
    """Give each way of ending with the block's totals, [field of ``Accounts``, time].

    Only two fields are not 0: the number of policies, and the surplus that they have left, which
    earns market interest.
    """
    block = dynamics.block
    every = range(len(block.market.chain.states))
    real = block.market.chain.states.with_lives
    first_seen = np.searchsorted(times, block.grid.time + NUDGE, side="right").ravel()
    totals: dict[str, Floats] = {}
    for component, field in ((ONE, "policies"), (ASSETS, "surplus")):
        left = solution.leaving(component, real if component == ONE else every)
        at_term = np.sum([solution.at_term(j, component) for j in real], axis=0)
        left[EXPIRED] = left.get(EXPIRED, 0.0) + at_term
        for state, steps in left.items():
            weighted = steps * dynamics.count if component == ONE else steps
            so_far = np.bincount(first_seen, weighted.ravel(), len(times) + 1).cumsum()[:-1]
            totals.setdefault(state, np.zeros((len(_FIELDS), len(times))))[_FIELDS.index(field)] = (
                so_far
            )
    for state, values in totals.items():
        values[_FIELDS.index("surplus")] /= block.model.market.interest.discount(times)
        yield state, values
