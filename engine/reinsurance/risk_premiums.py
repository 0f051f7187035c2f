"""Cash flows on risk-premium terms: the sums at risk that are recovered, and their premiums.

They are for a policy that is wholly ceded. Arrays have the axes [step, model point], after an axis
of Gauss points for sums that vary within a step.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.grid.back_to_issue import extend_back, pick
from ultimo.engine.grid.time_grid import GAUSS, Grid
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.policies import AmountDriver, DriverKind
from ultimo.engine.products.transitions import Transition
from ultimo.engine.reinsurance.cash_flows import scaled
from ultimo.engine.reinsurance.model import CededModel, insured_rates, is_insured_event
from ultimo.engine.reinsurance.treaties import RiskPremium
from ultimo.engine.solver.cash_flows import CashFlow, Flow, flows_of, with_nodes_apart
from ultimo.engine.solver.markov_chain import EXIT, Edge, discretise_transition
from ultimo.engine.valuation.blocks import Block
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis


@dataclass(frozen=True, eq=False)
class RiskPremiumFlows:
    """Works out the recoveries and risk premiums of a ``gross`` block of a ceded ``model``."""

    model: CededModel
    terms: RiskPremium
    gross: Block

    def of(self, basis: DiscretisedBasis) -> Iterator[Flow]:
        """The recoveries and the premiums, given the gross cash flows on one basis."""
        claims: dict[tuple[Edge, Timing], list[CashFlow]] = defaultdict(list)
        for flow in basis.flows:
            edge = flow.edge if flow.category == "benefit" else None
            if isinstance(flow, CashFlow) and edge and is_insured_event(edge.transition):
                claims[edge, flow.timing].append(flow)
        assert self.model.premium_unit
        unit = flows_of(self.model.premium_unit, basis.chain, basis.discounts, benefits_paid=True)
        instalments, priced = list(with_nodes_apart(unit)), set[tuple[int, Transition]]()
        for (edge, _), sums in claims.items():
            if self.terms.less_reserve and edge.target == EXIT:
                sums = self._less_reserve(sums, basis)
            yield from sums
            # A rate that has both an intensity and masses carries the same sums twice.
            if (edge.source, edge.transition) in priced or edge.transition not in self._rates:
                continue
            priced.add((edge.source, edge.transition))
            for driver, at_risk in _by_driver(sums).items():
                yearly = -self._rates[edge.transition] * at_risk
                for flow in (scaled(own, yearly) for own in instalments):
                    yield replace(flow, category="premium", driver=driver, state=edge.source)

    @cached_property
    def _rates(self) -> dict[Transition, Floats]:
        """The yearly rate of premium for each insured event in each step's policy year.

        It is the probability of the transition within that year if no other competed, with the
        loading. A last year that is cut short has its own probability, spread over its instalments.
        """
        grid, frequency = self.gross.grid, self.terms.frequency
        first = np.maximum(np.floor(grid.start[0] + TOLERANCE), 0.0)
        whole = extend_back(grid, self.model.dates, first).grid
        year, points = _policy_year(grid), np.arange(len(grid.policies))
        covered = np.ceil((grid.policies.term - year - TOLERANCE) * frequency) / frequency
        factor = (1 + self.terms.loading) / np.clip(covered, 1 / frequency, 1.0)
        cells, rates = year.astype(np.int64) * len(points) + points, {}
        whole_cells = (_policy_year(whole).astype(np.int64) * len(points) + points).ravel()
        product = self.model.product
        for transition, rate in insured_rates(product, self.terms.basis).items():
            edge = discretise_transition(product, transition, rate, whole, 0, EXIT, ())
            hazard = np.zeros_like(whole.length)
            if edge.intensity is not None:
                hazard += edge.intensity.mean(axis=0) * whole.length
            if edge.mass is not None:
                hazard -= np.log(np.maximum(1 - edge.mass, 1e-300))
            by_year = np.bincount(whole_cells, hazard.ravel(), cells.max() + 1)
            rates[transition] = -np.expm1(-by_year[cells]) * factor
        return rates

    @cached_property
    def _year_end_reserves(self) -> dict[AmountDriver, Floats]:
        """The technical reserves just before the end of each step's policy year, by state."""
        grid = self.gross.grid
        node = np.arange(len(grid.start))[:, None]
        is_end = np.abs(grid.start - np.round(grid.start)) < TOLERANCE
        is_end |= grid.start > grid.policies.term - TOLERANCE
        ends = np.minimum.accumulate(np.where(is_end, node, len(node) - 1)[::-1])[::-1]
        ends = ends[np.minimum(node[:, 0] + 1, len(node) - 1)]
        reserves = self.gross.technical_reserves
        return {driver: pick(own.just_before, ends) for driver, own in reserves.items()}

    def _less_reserve(self, sums: list[CashFlow], basis: DiscretisedBasis) -> list[CashFlow]:
        """The sums on one transition less the reserve that it releases, between 0 and those sums.

        Once a policy has become free, its reserve for expenses per policy is left out, as that
        does not fall with its benefits. A policy that has an account releases that instead.
        """
        first, chain = sums[0], basis.chain
        states, policies = chain.states, chain.grid.policies
        kinds = set(states.copies[first.state // len(states.product_states)].pays)
        kinds -= {DriverKind.KEPT} if states.is_converted(first.state) else set()
        if account := basis.account:
            held = account.periods.on_steps(account.of_leavers) * chain.grid.open
            reserves = {account.shares[0].driver: held}
        else:
            by_state = self._year_end_reserves.items()
            state = states.original(first.state)
            reserves = {driver: own[state] for driver, own in by_state if driver.kind in kinds}

        def in_money(parts: Mapping[AmountDriver, Floats]) -> Floats:
            own = (part * policies.weight(d) for d, part in parts.items() if d.kind != _BONUS)
            return sum(own, np.zeros_like(chain.grid.start))

        reserve, gross = in_money(reserves), in_money(_by_driver(sums))
        # Where the two are equal, as in an endowment's last year, rounding must not decide.
        is_at_risk = gross - reserve >= -1e-11 * gross
        is_held = is_at_risk & (reserve >= -1e-11 * gross)
        return [
            *(replace(flow, amount=flow.amount * is_at_risk) for flow in sums),
            *(replace(first, driver=d, amount=-own * is_held) for d, own in reserves.items()),
        ]


_BONUS = DriverKind.BONUS


def _policy_year(grid: Grid) -> Floats:
    """The completed policy years at the start of each step."""
    return np.floor(np.maximum(grid.start + NUDGE, 0.0))


def _by_driver(sums: list[CashFlow]) -> dict[AmountDriver, Floats]:
    """The total of some sums at the start of each step, per unit of each amount driver."""
    totals: dict[AmountDriver, Floats] = {}
    for flow in sums:
        amount = flow.amount
        if amount.ndim == 3:
            amount = amount[0] - (amount[1] - amount[0]) * GAUSS[0] / (GAUSS[1] - GAUSS[0])
        totals[flow.driver] = totals.get(flow.driver, 0.0) + amount
    return totals
