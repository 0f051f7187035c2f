"""A product discretised on one basis: for each model point, or once for each shared schedule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.account_payments import ProjectedAccount
from ultimo.engine.features.refunds import with_refunds
from ultimo.engine.grid.broadcast import Broadcast
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.payments import Annuity, Payment
from ultimo.engine.products.policies import AmountDriver, Policies
from ultimo.engine.solver.cash_flows import CashFlow, Flow, written_out
from ultimo.engine.solver.discounts import Discounts, SharedDiscounts
from ultimo.engine.solver.markov_chain import Chain, discretise_chain
from ultimo.engine.solver.thiele import Reserves, solve_backward, solve_together
from ultimo.engine.valuation.model import Model

Held = Callable[[AmountDriver], Floats | float]
"""Gives the units of each amount driver, by model point."""


@dataclass(frozen=True, eq=False)
class DiscretisedBasis:
    """All that the solver needs of one basis on a grid: chain, discount factors and cash flows."""

    chain: Chain
    discounts: Discounts
    flows: tuple[Flow, ...]
    account: ProjectedAccount | None = None

    @cached_property
    def cash_flows(self) -> tuple[CashFlow, ...]:
        """The ``flows``, with summed instalments written out as arrays."""
        return written_out(self.flows)

    @classmethod
    def of(cls, model: Model, basis: Basis, grid: Grid) -> "DiscretisedBasis":
        """Discretise the model's product, without its options and its payments of the reserve."""
        if model.timed_states:
            from ultimo.engine.valuation.semi_markov import SemiMarkovBasis

            return SemiMarkovBasis.solved(model, basis, grid)
        return cls.on(model, basis, discretise_chain(model.product, basis, grid))

    @classmethod
    def on(cls, model: Model, basis: Basis, chain: Chain) -> "DiscretisedBasis":
        """The same as ``of``, where the basis's chain has been discretised already."""
        discounts = Discounts(basis.interest, chain.grid)
        cash_flows = _discretise_known(model, model.payments(basis), chain, discounts)
        return cls(chain, discounts, cash_flows)

    def reserves(self, driver: AmountDriver) -> Reserves:
        """Solve Thiele's equation for the cash flows of one unit of an amount driver."""
        cash_flows = (cash_flow for cash_flow in self.flows if cash_flow.driver == driver)
        return solve_backward(self.chain, self.discounts, cash_flows)

    @property
    def cash_flows_if_staying(self) -> tuple[CashFlow, ...]:
        """The ``cash_flows`` as a life gets them that never leaves its state."""
        return self.cash_flows

    def reserves_if_staying(self, driver: AmountDriver, reserves: Floats) -> Floats:
        """A driver's discounted ``reserves`` as they are for a life that never left its state."""
        return reserves

    def mean_reserves(self, held: Held, lives: "DiscretisedBasis", at: Flags) -> Floats:
        """The mean discounted reserve of the ``lives`` in each state, for the units ``held``.

        It is [state, step, model point], and is needed only ``at`` some nodes, [step, model point].
        """
        drivers = dict.fromkeys(own.driver for own in self.flows)
        nothing = np.zeros((len(self.chain.states), *at.shape))
        return sum((self.reserves(own).discounted * held(own) for own in drivers), nothing)

    def reserves_by_driver(
        self, drivers: Sequence[AmountDriver], *, point_steps: int = 0
    ) -> dict[AmountDriver, Reserves]:
        """The ``reserves`` of several drivers; ``point_steps`` is as in ``solve_together``."""
        sets = [[own for own in self.flows if own.driver == driver] for driver in drivers]
        solved = solve_together(self.chain, self.discounts, sets, point_steps=point_steps)
        return dict(zip(drivers, solved, strict=True))


@dataclass(frozen=True, eq=False)
class Schedules:
    """A grid with one column for each schedule, on which each basis is discretised only once."""

    model: Model
    grid: Grid
    _discretised: dict[int, tuple[Basis, DiscretisedBasis]] = field(default_factory=dict)

    def discretise(self, basis: Basis) -> DiscretisedBasis:
        """The basis on the schedules' grid, which is kept for the other blocks that share it."""
        if id(basis) not in self._discretised:
            self._discretised[id(basis)] = basis, DiscretisedBasis.of(self.model, basis, self.grid)
        return self._discretised[id(basis)][1]


@dataclass(frozen=True, eq=False)
class SharedSchedule:
    """Model points that copy their grid, cash flows and discount factors from their schedules.

    ``policies`` has one policy for each model point, and ``columns`` its column in ``schedules``.
    """

    schedules: Schedules
    columns: Ints
    policies: Policies

    @cached_property
    def broadcast(self) -> Broadcast:
        """What copies an array from the schedules to the model points."""
        return Broadcast.of(self.schedules.grid, self.columns)

    @cached_property
    def grid(self) -> Grid:
        """The grid with a column for each model point."""
        return self.broadcast.grid(self.schedules.grid, self.policies)

    def discretise(self, basis: Basis) -> DiscretisedBasis:
        """The same as ``DiscretisedBasis.of``, but copying what a schedule has in common."""
        common, product = self.schedules.discretise(basis), self.schedules.model.product
        chain = discretise_chain(product, basis, self.grid, shared=(common.chain, self.broadcast))
        model = self.schedules.model
        own = [
            p
            for p in model.payments(basis)
            if product.is_sized_by_policy(p) or (isinstance(p, Annuity) and p.summed)
        ]
        edges, copies = dict(zip(common.chain.edges, chain.edges, strict=True)), dict[int, Floats]()

        def by_model_point(values: Floats) -> Floats:
            if id(values) not in copies:
                copies[id(values)] = self.broadcast(values)
            return copies[id(values)]

        cash_flows = (
            replace(
                cash_flow,
                amount=by_model_point(cash_flow.amount),
                discount=by_model_point(cash_flow.discount),
                edge=cash_flow.edge and edges[cash_flow.edge],
                paid=None if cash_flow.paid is None else by_model_point(cash_flow.paid),
            )
            for cash_flow in common.flows
            if isinstance(cash_flow, CashFlow) and cash_flow.payment not in own
        )
        discounts = SharedDiscounts(
            basis.interest, self.grid, common=common.discounts, copy=by_model_point
        )
        sized = _discretise_known(model, own, chain, discounts)
        return DiscretisedBasis(chain, discounts, (*cash_flows, *sized))


def _discretise_known(
    model: Model, payments: Sequence[Payment], chain: Chain, discounts: Discounts
) -> tuple[Flow, ...]:
    """The cash flows of those ``payments`` whose size does not depend on the reserve."""
    paid = model.benefits_paid
    return with_refunds(model.product, payments, chain, discounts, benefits_paid=paid)
