"""What an amount in each period of an account is worth, if the account never runs out.

A weight is the probability of the event that an amount is paid on, times its discount factor. It
does not depend on the account, so one set of weights serves every scenario of returns.
"""

from typing import NamedTuple

import numpy as np

from ultimo.engine.features.account_payments import ProjectedAccount
from ultimo.engine.features.account_periods import guaranteed, insured_deaths
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.products.payments import Annuity
from ultimo.engine.solver.cash_flows import CashFlow, discretise_payments
from ultimo.engine.solver.kolmogorov import Probabilities
from ultimo.engine.solver.markov_chain import EXIT


class Weights(NamedTuple):
    """The weights of one policy of each model point: by period, and then at the term.

    ``charge`` is for an amount at the start of a period, and ``death`` for a death benefit.
    ``forfeit`` is for the account of those who leave otherwise, times the share that they lose.
    ``outgo`` is the present value of the period's expenses, commission and other benefits.

    ``at_term`` is for an amount on survival, and ``maturity`` for the maturity benefit, which is
    ``share`` times the account but at least ``guarantee``. ``at_once`` is the value of what a mass
    lapse on the valuation date forfeits.
    """

    charge: Floats
    death: Floats
    forfeit: Floats
    outgo: Floats
    at_term: Floats
    maturity: Floats
    share: Floats
    guarantee: Floats
    at_once: Floats


def weights_of(
    projected: ProjectedAccount, lives: Probabilities, cash_flows: tuple[CashFlow, ...]
) -> Weights:
    """Work out the weights from the probabilities on the chain without the account's own exit.

    ``cash_flows`` are all those of the basis.
    """
    periods, product, grid = projected.periods, projected.product, projected.chain.grid
    frequency, columns = periods.frequency, np.arange(len(grid.policies))

    def valued(flow: CashFlow) -> Floats:
        return _by_step(lives.exposure(flow.timing, flow.state) * flow.value)

    one_a_period = Annuity(
        states=product.live_states, category="expense", amount=frequency, frequency=frequency
    )
    charges = discretise_payments([one_a_period], projected.chain, projected.discounts)
    nothing = np.zeros(grid.start.shape)
    charge = periods.total(sum(map(valued, charges), nothing), at_nodes=True)
    last: tuple[Ints, Ints] = grid.steps - 1, columns
    at_term = lives.at_nodes[:, *last].sum(axis=0) * projected.discounts.nodes[last]
    charge[periods.counts, columns] = at_term

    deaths, (death, forfeit) = insured_deaths(product), np.zeros((2, *grid.start.shape))
    for edge in (edge for edge in projected.chain.edges if edge.target == EXIT):
        leaving = death if edge.transition in deaths else forfeit
        for timing, rate in edge.rates.items():
            leaving += _by_step(lives.exposure(timing, edge.source) * rate)
    discount = projected.discounts.period(frequency, projected.pays_at_end)[1]
    forfeit *= discount
    maturity, share = np.zeros((2, len(columns)))
    for flow in projected.shares:
        if flow.edge is None:
            survival = lives.at_nodes[flow.state][last] * flow.discount[last]
            maturity += survival
            share += survival * flow.amount[last]
        elif flow.edge.transition not in deaths:
            forfeit -= valued(flow)
    at_once, shocked = np.zeros(len(columns)), grid.shocked
    at_once[shocked] = forfeit[0, shocked] / discount[0, shocked] * projected.opening[shocked]
    forfeit[0, shocked] = 0.0

    on_nodes, in_steps = np.zeros((2, *grid.start.shape))
    for flow in cash_flows:
        if flow.category != "premium" and not (flow.payment and flow.payment.of == "account"):
            is_on_node = flow.timing in (Timing.AFTER_VALUE, Timing.BEFORE_VALUE)
            value = valued(flow) * grid.policies.weight(flow.driver)
            value[0] *= flow.timing != Timing.BEFORE_VALUE  # that has been paid
            (on_nodes if is_on_node else in_steps)[:] += value
    return Weights(
        charge,
        periods.total(death * discount),
        periods.total(forfeit),
        periods.total(on_nodes, at_nodes=True) + periods.total(in_steps),
        at_term,
        maturity,
        np.divide(share, maturity, out=np.zeros_like(share), where=maturity > 0),
        guaranteed(grid.policies, projected.account.maturity_guarantee),
        at_once,
    )


def _by_step(values: Floats) -> Floats:
    """Add up the Gauss points of what has them."""
    return values[0] + values[1] if values.ndim == 3 else values
