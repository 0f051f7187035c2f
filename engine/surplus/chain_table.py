"""Tabulating a block's policies as discrete chains: the probabilities and payments of each step.

Outcomes that pay the same share a row of the table, and nothing is worked out beyond the last step
in which it can be other than 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.products.policies import DriverKind
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.surplus.discrete_chain import ONES, ZEROS, DiscreteChain
from ultimo.engine.surplus.step_outcomes import Columns, StepOutcomes, edge_key, ratio, steps_in_use
from ultimo.engine.valuation.blocks import Block

_MOST_ELEMENTS = 2_000_000

_Group = list[tuple[CashFlow, Floats]]
"""Cash flows that differ only in amount, each with the units of it that the policies hold."""


def discrete_chains(
    block: Block, scale: Floats, premium_loading: float = 0.0
) -> Iterator[DiscreteChain]:
    """Give a block's policies, some at a time, with all payments multiplied by ``scale``.

    ``premium_loading`` raises the premiums and the costs in proportion to them, and nothing else.
    """
    outcomes = StepOutcomes(block)
    groups: dict[object, _Group] = {}
    for flow in block.market.cash_flows:
        is_loaded = flow.driver.kind == DriverKind.STOPS and flow.category != "benefit"
        weight = block.policies.weight(flow.driver) * scale * (1 + premium_loading * is_loaded)
        key = (flow.timing, flow.state, edge_key(flow.edge), id(flow.paid), id(flow.discount))
        if weight.any():
            groups.setdefault(key, []).append((flow, weight))
    elements = len(outcomes.year) * len(outcomes.listed) * (1 + 2 * outcomes.layers)
    parts = -(-len(block.rows) // max(_MOST_ELEMENTS // elements, len(block.start), 64))
    for members in np.array_split(np.arange(len(block.rows)), parts):
        yield _part(block, outcomes, list(groups.values()), members)


@dataclass(frozen=True)
class _Term:
    """Payments in a step, [step, policy], and the share of them that goes with each outcome.

    The array may stop before the last step. With ``shares`` of None they are due as a step begins.
    Otherwise they are expected payments, which are still to be divided by the mean share.
    """

    amounts: Floats
    shares: tuple[float, ...] | None


def _terms(
    outcomes: StepOutcomes, groups: list[_Group], pick: Columns, members: Ints
) -> dict[tuple[int, int, int], list[_Term]]:
    """List the payments by the state in which a step begins, their layer and relative date."""
    terms: dict[tuple[int, int, int], list[_Term]] = {}
    space = outcomes.space
    for group in groups:
        flow = group[0][0]
        by_date = _by_relative_date(group, outcomes.offset(flow), pick, members)
        layer = int(space.is_weighted(flow.state))
        if flow.timing == Timing.AFTER_VALUE:
            for date, value in by_date.items():
                key = (space.holder(flow.state), layer, date)
                terms.setdefault(key, []).append(_Term(value[0], None))
            continue
        for source, exposure in outcomes.exposures(flow):
            shares = tuple(outcomes.shares(flow, source))
            for date, value in by_date.items():
                own = np.einsum("qnp,qnp->np", exposure[:, : value.shape[1]][..., pick], value)
                # Until the policy is free, the factor is in the exposure.
                key = (source, layer * space.is_converted(source), date)
                terms.setdefault(key, []).append(_Term(own, shares))
    return terms


def _part(
    block: Block, outcomes: StepOutcomes, groups: list[_Group], members: Ints
) -> DiscreteChain:
    """Tabulate the chain of the block's policies ``members``."""
    model_points = block.model_points[members]
    span = slice(model_points[0], model_points[-1] + 1)
    pick = span if len(model_points) == span.stop - span.start else model_points
    first, count = outcomes.first, len(outcomes.listed)
    at_start = np.full((outcomes.states, outcomes.layers, 4), ZEROS)
    pay = np.full((count, outcomes.layers, 4), ZEROS)
    # Each further row of the table: its state, and its terms with their shares.
    sums: list[tuple[int, list[tuple[_Term, float]]]] = []
    first_sum = 2 + count + 2 * len(outcomes.conversions)
    for (state, layer, date), terms in _terms(outcomes, groups, pick, members).items():
        if due := [(term, 1.0) for term in terms if term.shares is None]:
            at_start[state, layer, date] = first_sum + len(sums)
            sums.append((state, due))
        later = [term for term in terms if term.shares]
        known = {(0.0,) * len(later): ZEROS}
        by_outcome = zip(*(term.shares or () for term in later), strict=True)
        for outcome, shares in enumerate(by_outcome, first[state]):
            if shares not in known:
                known[shares] = first_sum + len(sums)
                sums.append((state, [own for own in zip(later, shares, strict=True) if own[1]]))
            pay[outcome, layer, date] = known[shares]

    table = np.empty((first_sum + len(sums), len(outcomes.year), len(members)))
    table[ZEROS], table[ONES], probability = 0.0, 1.0, table[2 : 2 + count]
    outcomes.write_probabilities(pick, probability)
    probability_rows = np.tile(np.arange(2, 2 + count), (2 * outcomes.layers - 1, 1))
    for k, (outcome, weighted) in enumerate(outcomes.conversions.items()):
        row, steps = 2 + count + 2 * k, steps_in_use(weighted)
        probability_rows[1:, outcome], own = (row, row + 1), weighted[:steps, pick]
        table[row, :steps], table[row : row + 2, steps:] = own, 0.0
        np.multiply(own, ratio(own, probability[outcome, :steps]), out=table[row + 1, :steps])
    _write_sums(sums, np.split(probability, first[1:-1]), table[first_sum:])
    return DiscreteChain(
        block.rows[members],
        block.start[model_points],
        (block.grid.length[:, pick] > 0).sum(axis=0) + 1,
        first,
        np.array([outcome.target for outcome in outcomes.listed]),
        np.ascontiguousarray(outcomes.year[:, pick], dtype=np.int64),
        table,
        np.array([steps_in_use(row) for row in table]),
        probability_rows,
        at_start,
        pay,
    )


def _write_sums(
    sums: list[tuple[int, list[tuple[_Term, float]]]], probabilities: list[Floats], out: Floats
) -> None:
    """Write the rows of payments, given the ``probabilities`` of the outcomes from each state."""
    scales: dict[object, Floats] = {}
    for row, (state, terms) in zip(out, sums, strict=True):
        written = 0
        for term, share in sorted(terms, key=lambda own: -len(own[0].amounts)):
            amounts, steps = term.amounts, len(term.amounts)
            if term.shares:
                key = (state, term.shares, steps)
                if key not in scales:
                    shared = zip(term.shares, probabilities[state][:, :steps], strict=True)
                    mean = sum((own * p for own, p in shared if own), np.zeros_like(amounts))
                    scales[key] = ratio(1.0, mean)
                amounts = amounts * (scales[key] if share == 1 else share * scales[key])
            if written:
                row[:steps] += amounts
            else:
                row[:steps], written = amounts, steps
        row[written:] = 0.0


def _by_relative_date(
    group: _Group, offset: Floats, pick: Columns, members: Ints
) -> dict[int, Floats]:
    """Share a group's cash flows among the relative dates, each [point, step, policy].

    ``offset`` is the time of payment, in years from the start of the step's year. The arrays stop
    after the last step that has a payment.
    """
    flow = group[0][0]
    factors = [flow.discount] if flow.rate is None else [flow.discount, flow.rate]
    most = steps_in_use(factors[-1])
    lengths = [min(steps_in_use(own.amount), most) for own, _ in group]
    steps = max(lengths)
    value = np.zeros((2 if flow.timing == Timing.WITHIN_STEP else 1, steps, len(members)))
    for (own, weight), length in zip(group, lengths, strict=True):
        value[:, :length] += own.amount[..., :length, :][..., pick] * weight[members]
    for factor in factors:
        value *= factor[..., :steps, :][..., pick]
    if flow.timing == Timing.BEFORE_VALUE:  # these belong to the step that ends at their node
        value = value[:, 1:]
    offset, years = offset[:, : value.shape[1]][..., pick], {0: value}
    if flow.paid is not None and (late := offset > 1).any():
        years, offset = {0: value * ~late, 2: value * late}, offset - late
    out = {}
    for start, amounts in years.items():
        out[start + 1] = amounts * offset
        out[start] = np.subtract(amounts, out[start + 1], out=amounts)
    return {date: own for date, own in out.items() if own.size and steps_in_use(own)}
