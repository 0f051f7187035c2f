"""The cash flows that pay out an account, and the exit of a policy whose account runs out.

The account of a policy in force is a known function of time on each basis, so its payments are
ordinary cash flows for the solver. They are not linear in the policy's amounts: each is for one
whole policy, and policies share a model point only if all their amounts agree.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.features.account_periods import (
    AccountTerms,
    Periods,
    account_terms,
    guaranteed,
    insured_deaths,
)
from ultimo.engine.features.account_recursion import AccountPath, project_account
from ultimo.engine.interest.curves import Interest
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.accounts import RUNS_OUT, Account
from ultimo.engine.products.payments import OnTransition
from ultimo.engine.products.product import Product
from ultimo.engine.products.transitions import Transition, TransitionKind
from ultimo.engine.solver.cash_flows import CashFlow, Flow, discretise_payments, written_out
from ultimo.engine.solver.discounts import Discounts
from ultimo.engine.solver.markov_chain import EXIT, Chain, Edge


@dataclass(frozen=True, eq=False)
class ProjectedAccount:
    """A product's account on one basis, for one policy of each model point of a ``chain``."""

    product: Product
    chain: Chain
    discounts: Discounts
    returns: Interest
    periods: Periods
    terms: AccountTerms

    @classmethod
    def of(
        cls,
        product: Product,
        bases: tuple[Basis, Basis],
        chain: Chain,
        discounts: Discounts,
        flows: Iterable[Flow],
    ) -> "ProjectedAccount":
        """Project on the first of the ``bases``, whose other ``flows`` are given.

        The second is the technical basis, which has the rates for the cost of insurance.
        """
        assert product.account
        periods = Periods(chain.grid, product.account.frequency)
        terms = account_terms(product, *bases, periods, written_out(flows))
        return cls(product, chain, discounts, bases[0].returns_on_accounts, periods, terms)

    @property
    def account(self) -> Account:
        """The terms of the contract."""
        assert self.product.account
        return self.product.account

    @cached_property
    def path(self) -> AccountPath:
        """The account and its charges by period."""
        return project_account(self.terms)

    @cached_property
    def pays_at_end(self) -> bool:
        """Whether those who leave in a period are paid at its end, and not at its start."""
        return next(iter(insured_deaths(self.product).values())).paid == "period_end"

    @property
    def leavers_return(self) -> float:
        """The share of a period's return that those who leave in it get."""
        share = self.account.leavers_return
        return float(self.pays_at_end) if share is None else share

    @cached_property
    def of_leavers(self) -> Floats:
        """The account of a policy that leaves in each period, [period, model point]."""
        return self.path.after + self.leavers_return * (self.path.closing - self.path.after)

    @cached_property
    def on_death(self) -> Floats:
        """The death benefit in each period, [period, model point]."""
        terms = self.terms
        return np.maximum(terms.multiple * self.of_leavers, terms.floor) + terms.added

    @cached_property
    def at_nodes(self) -> Floats:
        """The account at each node, before any premium and charges then, [step, model point]."""
        on_nodes, time = self.periods.on_nodes, self.chain.grid.time
        start = on_nodes(self.periods.times[:-1])
        held = np.where(time > start + NUDGE, on_nodes(self.path.after), on_nodes(self.path.before))
        return np.asarray(held * self.returns.discount(start) / self.returns.discount(time))

    @cached_property
    def ends(self) -> Flags:
        """The periods at whose end the policy ends, as their charges were not paid."""
        is_early = self.periods.dates[1:] < self.chain.grid.policies.term - NUDGE
        return np.asarray((self.path.unpaid > 0) & is_early & (not self.account.no_lapse))

    @cached_property
    def lasts(self) -> Flags:
        """The periods that a policy reaches before its account ends it."""
        return np.asarray(np.cumsum(self.ends, axis=0) == self.ends)

    @cached_property
    def shares(self) -> list[CashFlow]:
        """The cash flows of the payments of the account, for an account of 1 and no guarantee."""
        out = []
        kept = self.periods.on_steps(1 - self.periods.by_year(self.account.surrender_charge))
        payments = self.product.linked_to("account")
        for flow in discretise_payments(payments, self.chain, self.discounts):
            is_charged = flow.edge is not None and flow.edge.transition.is_withdrawal
            out.append(replace(flow, amount=flow.amount * kept) if is_charged else flow)
        return out

    def cash_flows(self) -> Iterator[CashFlow]:
        """The benefits that depend on the account, with their guarantees."""
        grid, on_steps = self.chain.grid, self.periods.on_steps
        leaving = on_steps(self.of_leavers)
        for flow in self.shares:
            if not isinstance(flow.payment, OnTransition):
                least = guaranteed(grid.policies, self.account.maturity_guarantee)
                is_due = np.arange(len(grid.start))[:, None] == grid.steps - 1
                amount = np.maximum(flow.amount * self.path.closing[-1], least) * is_due
            elif flow.edge and flow.edge.transition.is_death:
                amount = on_steps(self.on_death) * grid.open
            else:
                amount = flow.amount * leaving
                # A mass lapse on the valuation date comes before the premium and the charges.
                at = 0, grid.shocked
                amount[at] = flow.amount[at] * self.opening[grid.shocked] / flow.discount[at]
            yield replace(flow, amount=amount)

    @property
    def opening(self) -> Floats:
        """The account at the valuation date, [model point]."""
        return self.chain.grid.policies.amounts[self.account.column] * self.account.shock

    @cached_property
    def chain_with_exit(self) -> Chain:
        """The chain, with a certain exit at the end of each period whose charges were not paid."""
        grid, periods, chain = self.chain.grid, self.periods, self.chain
        if not self.ends.any():
            return chain
        date = periods.on_steps(periods.dates[1:]) - NUDGE
        is_due = (periods.on_steps(self.ends) > 0) & (grid.start < date) & (grid.end > date)
        edges = list(chain.edges)
        for source, state in enumerate(self.product.live_states):
            earlier = (e.mass for e in chain.edges if e.source == source and e.mass is not None)
            mass = is_due * (1.0 - sum(earlier, np.zeros(1)))
            leaves = Transition(state, RUNS_OUT, RUNS_OUT, kind=TransitionKind.LAPSE)
            edges.append(Edge(leaves, source, EXIT, None, mass))
        return replace(chain, edges=tuple(edges))
