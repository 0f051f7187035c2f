"""Reading a block's solution: its accounts in each state at the reporting times."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from enum import Enum

import numpy as np

from ultimo.engine.grid.time_grid import at_nodes
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.savings.affine_solver import AffineSolution
from ultimo.engine.savings.dynamics import ASSETS, UNITS, AccountDynamics
from ultimo.engine.savings.terms import ONE, Term, Variable
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.solver.thiele import solve_together

NOT_STARTED = "not started"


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
    dynamics: AccountDynamics, solution: AffineSolution, dividends: Sequence[Term], times: Floats
) -> Iterator[tuple[str, Floats]]:
    """Give each state in force with the block's totals in it, [field of ``Accounts``, time].

    ``dividends`` are the terms of the dividend among those that were solved.
    """
    block, market = dynamics.block, dynamics.block.market
    live, states = block.model.product.live_states, market.chain.states
    count = len(times)
    times = times[times <= block.grid.time[-1].max() + NUDGE]
    nodes, discount = block.grid.nodes_at(times), block.model.market.interest.discount(times)
    expected = defaultdict[Variable, Floats](lambda: np.zeros(nodes.shape))
    expected.update({key: at_nodes(values, nodes) for key, values in solution.at_nodes.items()})
    savings, all_bonus = np.zeros((2, len(states), *nodes.shape))
    for variable, values in dynamics.savings_at(nodes).items():
        savings[variable[0]] += values * expected[variable]
    paid = [term for term in dynamics.payments if term.of == UNITS]
    paid += (term for term in dividends if term.onto == ASSETS)
    for variable, values in solution.future(paid).items():
        all_bonus[variable[0]] -= at_nodes(values, nodes) * expected[variable]
    all_bonus /= discount[:, None]
    benefits, bonus, others = (
        at_nodes(reserves, nodes) * [expected[j, of] for j in states] / discount[:, None]
        for reserves, of in zip(_market_values(dynamics), (ONE, UNITS, ONE), strict=True)
    )
    model_points = block.grid.policies
    started, was_free = (
        times[:, None] + model_points.duration > -TOLERANCE,
        model_points.free_policy_factor < 1,
    )
    for j in states:
        values = np.array(
            [
                expected[j, ONE] * dynamics.count * (j in states.with_lives),
                savings[j],
                expected[j, ASSETS] / discount[:, None] - savings[j],
                expected[j, UNITS],
                benefits[j] + bonus[j],
                benefits[j] + all_bonus[j],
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
                totals = np.zeros((len(_FIELDS), count))
                totals[:, : len(times)] = np.einsum("ftm,tm->ft", values, chosen.astype(float))
                yield label, totals


def _market_values(dynamics: AccountDynamics) -> list[Floats]:
    """Give the discounted market value of each kind of payments, [state, step, model point]."""
    market = dynamics.block.market
    sets: dict[_Payments, list[CashFlow]] = {kind: [] for kind in _Payments}
    weighted: dict[tuple[int, AmountDriver], Floats] = {}
    for own in market.cash_flows:
        # Many cash flows share their discount factors, so those take the weights.
        if (key := (id(own.discount), own.driver)) not in weighted:
            weighted[key] = own.discount * dynamics.weights[own.driver]
        sets[_kind(own.driver.kind, own.category)].append(replace(own, discount=weighted[key]))
    solved = solve_together(market.chain, market.discounts, list(sets.values()))
    return [reserves.discounted for reserves in solved]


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
    first_seen = np.searchsorted(times, block.grid.time + NUDGE, side="right").ravel()
    totals: dict[str, Floats] = {}
    for (state, component), steps in solution.leaving.items():
        weighted = steps * dynamics.count if component == ONE else steps
        so_far = np.bincount(first_seen, weighted.ravel(), len(times) + 1).cumsum()[:-1]
        field = _FIELDS.index("policies" if component == ONE else "surplus")
        totals.setdefault(state, np.zeros((len(_FIELDS), len(times))))[field] = so_far
    for state, values in totals.items():
        values[_FIELDS.index("surplus")] /= block.model.market.interest.discount(times)
        yield state, values


def ended_surplus(dynamics: AccountDynamics, solution: AffineSolution, times: Floats) -> Floats:
    """Give the surplus that a block's policies have left by each time, however they ended."""
    parts = (values[_FIELDS.index("surplus")] for _, values in ended(dynamics, solution, times))
    return np.asarray(sum(parts, np.zeros(len(times))))
