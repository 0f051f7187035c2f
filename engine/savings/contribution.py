"""The contribution: the rate at which a policy adds to the surplus, and dividends that share it.

*Retrospective reserves and bonus*, equation (9). With r the force of interest, μ an intensity, R a
sum at risk and b the payments in a state, and a star for the technical basis,

    dC = (r - r*) X dt + Σ (μ* R* - μ R) dt + db* - db.

The paper has the first two terms. Here options are among the transitions, with μ* = 0, and the last
term is the margin on expenses. Transitions and payments at fixed dates contribute on those dates.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import AmountDriver
from ultimo.engine.savings.dividends import excess_forces
from ultimo.engine.savings.dynamics import ACCRUED, UNITS, AccountDynamics, component_of
from ultimo.engine.savings.terms import ONE, Term, Variable
from ultimo.engine.solver.markov_chain import EXIT, Edge

_Parts = Iterator[tuple[Timing, Variable, Floats]]
"""Parts of the contribution, in money of their own time and per unit of a variable."""


def contribution_terms(dynamics: AccountDynamics, share: float, *, accrues: bool) -> list[Term]:
    """Give the terms that spend a ``share`` of the contribution on bonus units as it arises.

    If it ``accrues``, it is put aside with market interest instead, for a lump sum to pay out.
    Instalments must be on nodes.
    """
    totals: dict[Timing, dict[Variable, Floats]] = defaultdict(dict)
    for timing, variable, part in (*_assumed(dynamics), *_expected(dynamics)):
        totals[timing][variable] = totals[timing].get(variable, 0.0) + part
    space, terms = dynamics.space, []
    for timing, by_variable in totals.items():
        if accrues:
            factors = [dynamics.block.market.discounts.at(timing)] * dynamics.states
        else:
            factors = dynamics.units_bought(timing)
        if timing == Timing.AT_MASSES:
            factors = [own * _some_stay(dynamics, j) for j, own in enumerate(factors)]
        for (j, of), rate in by_variable.items():
            place = timing, j, space.holder(j), of, ACCRUED if accrues else UNITS
            terms.append(Term(*place, (rate * factors[space.original(j)],), share))
    return terms


def _some_stay(dynamics: AccountDynamics, state: int) -> Floats:
    """1 where a date's transitions leave lives in a state, who then get its contribution."""
    edges = dynamics.block.market.chain.edges
    masses = (e.mass for e in edges if e.source == state and e.is_decrement and e.mass is not None)
    return np.asarray(sum(masses, np.zeros_like(dynamics.block.grid.start)) < 1 - 1e-9, dtype=float)


def _assumed(dynamics: AccountDynamics) -> _Parts:
    """The excess interest, and all that the technical basis charges to the savings account."""
    block = dynamics.block
    technical, excess = (
        block.technical,
        excess_forces(block.market.discounts, block.technical.discounts),
    )
    yield from ((Timing.WITHIN_STEP, key, excess * x) for key, x in dynamics.at_points.items())
    paid: dict[Timing, dict[AmountDriver, Floats]] = defaultdict(dict)
    for own in technical.cash_flows:
        discount = technical.discounts.at(own.timing)
        if own.driver not in paid[own.timing]:
            shape = *discount.shape[:-2], dynamics.states, *discount.shape[-2:]
            paid[own.timing][own.driver] = np.zeros(shape)
        paid[own.timing][own.driver][..., own.state, :, :] += own.value / discount
    for timing, by_driver in paid.items():
        yield from ((timing, *item) for item in dynamics.by_variable(by_driver).items())
    for copy in dynamics.space.copies:
        for edge in technical.chain.edges:
            yield from _rises(dynamics, edge, copy.first, 1.0)


def _expected(dynamics: AccountDynamics) -> _Parts:
    """What the market basis expects payments and transitions to cost, with a negative sign."""
    market = dynamics.block.market
    for own in market.cash_flows:
        cost = own.value / market.discounts.at(own.timing) * dynamics.weights[own.driver]
        yield own.timing, (own.state, component_of(own.driver)), -cost
    for edge in market.chain.edges:
        yield from _rises(dynamics, edge, 0, -1.0)


def _rises(dynamics: AccountDynamics, edge: Edge, shift: int, sign: float) -> _Parts:
    """An edge's rates times the rise in the savings account, in the states ``shift`` further on."""
    source = edge.source + shift
    ends = [(edge.target + shift, sign)] * (edge.target != EXIT)
    ends += [(source, -sign)] * edge.is_decrement
    for timing, rate in edge.rates.items():
        savings = dynamics.savings_after(timing)
        for of in (ONE, UNITS) if edge.is_decrement else (ONE,):
            for state, own in ends:
                if (state, of) in savings:
                    yield timing, (source, of), own * rate * savings[state, of]
