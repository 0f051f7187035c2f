"""What it costs the insurer if a policy makes a transition: the sums paid and the change of value.

The sign of that *strain* selects the dates at which a lapse rate is shocked. At the whole years it
gives the loss of a mass lapse, and at the valuation date the capital at risk.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ultimo.engine.capital.position import Position, is_option
from ultimo.engine.features.free_policy_factor import free_policy_factor
from ultimo.engine.features.surrender_values import SurrenderValues
from ultimo.engine.grid.time_grid import GAUSS
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.transitions import FREE, Transition
from ultimo.engine.solver.cash_flows import CashFlow, Flow
from ultimo.engine.solver.markov_chain import EXIT, Edge

_BACK_TO_START = GAUSS[0] / (GAUSS[1] - GAUSS[0])
"""How far a step's start lies before its first Gauss point, in distances between the two."""


def _sums_on(flows: Iterable[Flow], edge: Edge, timing: Timing) -> Iterator[CashFlow]:
    """The cash flows of a timing that are paid on an edge."""
    for flow in flows:
        if not isinstance(flow, CashFlow) or flow.edge is None or flow.state != edge.source:
            continue
        if (flow.edge.transition, flow.timing) == (edge.transition, timing):
            yield flow


def _at_step_start(amount: Floats) -> Floats:
    """A sum at the start of each step, on the line through its values at the Gauss points."""
    return amount if amount.ndim == 2 else amount[0] - _BACK_TO_START * (amount[1] - amount[0])


@dataclass(frozen=True, eq=False)
class Strains:
    """The strains of the transitions of a ``position``."""

    position: Position
    _signs: dict[tuple[Transition, int, Timing], Floats] = field(default_factory=dict)

    def raises_value(self, edge: Edge, timing: Timing) -> Flags:
        """When taking an option raises the best estimate, in the shape of the edge's rates."""
        return self._of_life(edge, timing) > 0

    def lowers_value(self, edge: Edge, timing: Timing) -> Flags:
        """When taking an option lowers the best estimate, in the shape of the edge's rates."""
        return self._of_life(edge, timing) < 0

    def _of_life(self, edge: Edge, timing: Timing) -> Floats:
        """An array with the sign of the strain of a life that takes an option.

        A free policy is taken to have the mean free-policy factor of those in its state.
        """
        position, states = self.position, self.position.chain.states
        holder = states.holder(edge.source)
        if (key := (edge.transition, holder, timing)) not in self._signs:
            copies = {
                own.source: self._in_steps(own, timing)
                for own in position.chain.edges
                if own.is_decrement and (own.transition, states.holder(own.source)) == key[:2]
            }
            strain = copies[holder]
            if len(copies) > 1:
                lives = position.block.probabilities.exposure
                steps = strain.shape[-2]
                free, weighted = (x * lives(timing, j)[..., :steps, :] for j, x in copies.items())
                strain = free + weighted
            self._signs[key] = position.grid.padded(strain)
        return self._signs[key]

    def _in_steps(self, edge: Edge, timing: Timing) -> Floats:
        """The strain of an edge at the Gauss points or the steps' ends, in money of that time."""
        position = self.position
        if timing == Timing.WITHIN_STEP:
            head = slice(position.option_steps)
            values = position.reserves.at_points_of(position.option_steps).swapaxes(0, 1)
        else:
            head, values = slice(None), position.reserves.after_masses
        strain = -values[edge.source]
        if edge.target != EXIT:
            strain += values[edge.target]
        for other in position.chain.edges:
            if other.transition == edge.transition and not other.is_decrement:
                weighted, rate = (own.rates[timing][..., head, :] for own in (other, edge))
                strain += values[other.target] * weighted / np.maximum(rate, 1e-300)
        for flow in _sums_on(position.flows, edge, timing):
            delay = 1.0 if flow.paid is None else flow.discount / position.discounts.at(timing)
            strain += (flow.amount if flow.paid is None else flow.amount * delay)[..., head, :]
        return np.asarray(strain)

    def _sums_at_nodes(self, edge: Edge) -> Iterator[tuple[CashFlow, Floats]]:
        """The sums that are paid on an edge, each with its amount at the start of every step."""
        timing = Timing.AT_MASSES if edge.intensity is None else Timing.WITHIN_STEP
        for flow in _sums_on(self.position.flows, edge, timing):
            yield flow, _at_step_start(flow.amount)

    @cached_property
    def _surrender_values(self) -> Floats | None:
        """What the option to surrender pays by year, unless that is a share of the asset share."""
        position, block = self.position, self.position.block
        product, states = block.model.product, position.chain.states
        if not product.options.surrender or product.options.uses_asset_share:
            return None
        head = position.grid.head(position.option_steps or len(position.grid.start))
        terms = SurrenderValues(product, head, block.technical_reserves)
        parts = terms.parts(Timing.AFTER_VALUE)
        paid = np.zeros((len(states), *position.grid.start.shape))
        for driver, amount in terms.while_paying(Timing.AFTER_VALUE, parts).items():
            paid[0, : len(amount)] += amount * head.policies.weight(driver)
        for driver, amount in terms.once_free(parts).items() if states.converts else ():
            for copy in states.copies_paying(driver)[1:]:
                paid[copy.first, : len(amount)] += amount * head.policies.weight(driver)
        return position.by_year(paid) * position.by_year(position.discounts.nodes)

    def _account_paid(self, edge: Edge) -> Floats | float:
        """What a policy gets of its account if it leaves by an edge at once, by year."""
        position, account = self.position, self.position.block.market.account
        if account is None:
            return 0.0
        timing = Timing.AT_MASSES if edge.intensity is None else Timing.WITHIN_STEP
        share = sum(_at_step_start(own.amount) for own in _sums_on(account.shares, edge, timing))
        return position.by_year(share * account.at_nodes * position.discounts.nodes)

    def _leaving(self, transition: Transition) -> tuple[Floats, Floats]:
        """The benefit and the strain by year of taking an option at once; 0 where none is open.

        The policy leaves before the payments due at that date. Only if its sum is built up from
        past payments, other than as the technical reserve or an account, does it leave just after
        them.
        """
        position, block, grid = self.position, self.position.block, self.position.grid
        states, values = position.chain.states, position.values
        benefit, strain = np.zeros((2, *values.shape))
        known = self._surrender_values if transition in block.model.option_rates else None
        if transition.target == FREE:
            factor = free_policy_factor(
                block.model.product, grid, block.technical_reserves, Timing.AFTER_VALUE
            )
            free = (
                values[states.free.first] + position.by_year(factor) * values[states.weighted.first]
            )
            strain[0] = free - values[0]
        for edge in (own for own in position.chain.edges if own.transition == transition):
            if transition.target == FREE:
                break
            before, j = values, edge.source
            if known is not None:
                benefit[j] = known[j] * position.retained
            benefit[j] += self._account_paid(edge) * position.retained
            for flow, amount in self._sums_at_nodes(edge):
                if flow.payment.of == "account" if flow.payment else known is not None:
                    continue
                if flow.payment is None or flow.payment.of != "amount":
                    before = self._after_payments
                discount = position.discounts.nodes if flow.paid is None else flow.discount
                paid = benefit if flow.category == "benefit" else strain
                paid[j] += position.by_year(amount * discount)
            strain[j] += (
                benefit[j] - before[j] + (0.0 if edge.target == EXIT else before[edge.target])
            )
        window = (own.duration(grid.policies) for own in (transition.since, transition.until))
        is_open = position.by_year(grid.between(*window).open.astype(np.float64))
        return benefit * is_open, strain * is_open

    @cached_property
    def _after_payments(self) -> Floats:
        """The best estimate by year, after all the payments that are due then."""
        position = self.position
        return position.by_year(position.reserves.just_after * position.discounts.nodes)

    def discontinuance(self) -> tuple[float, Floats]:
        """The policies' surrender values now, and by year the loss if all leave who cause one.

        Each policy takes the option that costs the insurer most.
        """
        position = self.position
        value, loss = np.zeros(len(position.count)), position.of_lives(0 * position.values)
        edges = position.chain.edges
        for option in dict.fromkeys(e.transition for e in edges if is_option(e.transition)):
            benefit, strain = self._leaving(option)
            value = np.maximum(value, position.at_start(benefit))
            np.maximum(loss, position.of_lives(strain), out=loss)
        return float(value @ position.count), loss.sum(axis=(0, 2))

    def capital_at_risk(self, insured: Collection[str]) -> float:
        """The total of each policy's largest strain today on a transition at an ``insured`` rate.

        A sum counts in full even if it is paid later, and a policy's capital at risk is at least 0.
        """
        position, start = self.position, self.position.block.start
        values, largest = position.values[:, 0], np.zeros(len(position.count))
        for edge in position.chain.edges:
            if edge.transition.rate in insured and (is_there := start == edge.source).any():
                strain = (0.0 if edge.target == EXIT else values[edge.target]) - values[edge.source]
                timing = Timing.AT_MASSES if edge.intensity is None else Timing.WITHIN_STEP
                for flow in _sums_on(position.flows, edge, timing):
                    if flow.category == "benefit":
                        strain = strain + _at_step_start(flow.amount[..., :1, :])[0]
                window = edge.transition.since, edge.transition.until
                head = position.grid.head(1)
                is_open = head.between(*(own.duration(head.policies) for own in window)).open[0]
                largest = np.maximum(largest, strain * (is_there & is_open))
        return float(largest @ position.count)
