"""A block's policies as discrete chains: each step's outcomes, probabilities and payments.

The probabilities are the engine's transition matrices on the market basis. The engine's expected
payments of a step are shared among the outcomes that they go with, so means are the engine's own.
Of the variance, only that from the times of transitions within one step is left out.

A policy that has become free pays *layer* 0 plus its free-policy factor times layer 1. A step's
payments fall on four *relative dates*: the start and end of its year, and those of the next year,
for claims that are paid late.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.caching import cached_property
from ultimo.engine.products.policies import DriverKind
from ultimo.engine.solver.cash_flows import CashFlow
from ultimo.engine.surplus.step_outcomes import StepOutcomes, edge_key, ratio
from ultimo.engine.valuation.blocks import Block

_MOST_ELEMENTS = 2_000_000


ZEROS, ONES = 0, 1
"""The first two rows of every ``DiscreteChain.table``, which contain only these numbers."""


@dataclass(frozen=True)
class DiscreteChain:
    """Policies, by their ``rows`` in the input, with ``used`` steps each from the state ``start``.

    The outcomes from state i are ``first[i]`` to ``first[i + 1]``, of which the first is to stay;
    ``target`` is the state reached, or ``EXIT``. ``year`` is [step, policy].

    All numbers are in ``table``, [row, step, policy]. ``probability[power, outcome]`` is the row of
    the outcome's probability times that power of the free-policy factor that it sets.
    ``pay[outcome, layer, relative date]`` is the row of the present value of one life's net outgo.
    """

    rows: Ints
    start: Ints
    used: Ints
    first: Ints
    target: Ints
    year: Ints
    table: Floats
    probability: Ints
    pay: Ints

    @property
    def states(self) -> int:
        """The number of states in force, free ones included."""
        return len(self.first) - 1

    @property
    def layers(self) -> int:
        """The number of layers: 2 if policies can become free, and otherwise 1."""
        return int(self.pay.shape[1])

    @property
    def relative_dates(self) -> int:
        """The number of relative dates in use: 4 if claims are paid late, and otherwise 2."""
        return 4 if self.pay[:, :, 2:].any() else 2

    @cached_property
    def year_ends(self) -> Flags:
        """Whether a step is the last of its year, [step, policy]."""
        return np.vstack([np.diff(self.year, axis=0) > 0, np.ones(len(self.rows), dtype=bool)])


def discrete_chains(
    block: Block, scale: Floats, premium_loading: float = 0.0
) -> Iterator[DiscreteChain]:
    """Give a block's policies, some at a time, with all payments multiplied by ``scale``.

    ``premium_loading`` raises the premiums and the costs in proportion to them, and nothing else.
    """
    outcomes = StepOutcomes(block)
    groups: dict[object, list[tuple[CashFlow, Floats]]] = {}
    for cash_flow in block.market.cash_flows:
        is_loaded = cash_flow.driver.kind == DriverKind.STOPS and cash_flow.category != "benefit"
        weight = block.policies.weight(cash_flow.driver) * scale * (1 + premium_loading * is_loaded)
        key = (cash_flow.timing, cash_flow.state, edge_key(cash_flow.edge), id(cash_flow.paid))
        if weight.any():
            groups.setdefault(key, []).append((cash_flow, weight))
    elements = len(outcomes.year) * len(outcomes.listed) * (1 + 2 * outcomes.layers)
    parts = -(-len(block.rows) // max(_MOST_ELEMENTS // elements, len(block.start), 64))
    for members in np.array_split(np.arange(len(block.rows)), parts):
        yield _part(block, outcomes, list(groups.values()), members)


def _part(
    block: Block, outcomes: StepOutcomes, groups: list[list[tuple[CashFlow, Floats]]], members: Ints
) -> DiscreteChain:
    """Tabulate the chain of the block's policies ``members``.

    Each of the ``groups`` has cash flows that differ only in amount, with each policy's amounts.
    """
    model_points = block.model_points[members]
    span = slice(model_points[0], model_points[-1] + 1)
    pick = span if len(model_points) == span.stop - span.start else model_points
    probability, first = outcomes.probability[..., pick], outcomes.first
    # By state, layer and relative date: the payments for a share of 1, and each outcome's share.
    terms: dict[tuple[int, int, int], list[tuple[Floats, list[float]]]] = {}
    for group in groups:
        cash_flow = group[0][0]
        layer = int(outcomes.space.is_weighted(cash_flow.state))
        by_date = _by_relative_date(group, outcomes.offset(cash_flow)[..., pick], pick, members)
        for source, exposure in outcomes.exposures(cash_flow):
            shares, weights = outcomes.shares(cash_flow, source), None
            if exposure is not None:
                total = np.einsum(
                    "o,onp->np", shares, probability[first[source] : first[source + 1]]
                )
                weights = exposure[..., pick] * ratio(1.0, total)
            for relative_date, value in by_date.items():
                own = value[0] if weights is None else np.einsum("qnp,qnp->np", weights, value)
                terms.setdefault((source, layer, relative_date), []).append((own, shares))
    paying = sum(int(np.any([s for _, s in own], axis=0).sum()) for own in terms.values())
    row = 2 + len(probability)
    table = np.empty((row + 2 * len(outcomes.conversions) + paying, *probability.shape[1:]))
    table[ZEROS], table[ONES], table[2:row] = 0.0, 1.0, probability
    probability_rows = np.tile(np.arange(2, row), (2 * outcomes.layers - 1, 1))
    for outcome, weighted in outcomes.conversions.items():
        table[row : row + 2], probability_rows[1:, outcome] = weighted[..., pick], (row, row + 1)
        row += 2
    pay_rows = np.full((len(probability), outcomes.layers, 4), ZEROS)
    for (source, layer, relative_date), parts in terms.items():
        amounts, all_shares = (np.array(column) for column in zip(*parts, strict=True))
        paid = np.flatnonzero(all_shares.any(axis=0))
        out = table[row : row + len(paid)].reshape(len(paid), -1)
        np.matmul(all_shares.T[paid], amounts.reshape(len(parts), -1), out=out)
        pay_rows[first[source] + paid, layer, relative_date] = row + np.arange(len(paid))
        row += len(paid)
    return DiscreteChain(
        block.rows[members],
        block.start[model_points],
        (block.grid.length[:, pick] > 0).sum(axis=0) + 1,
        first,
        np.array([outcome.target for outcome in outcomes.listed]),
        np.ascontiguousarray(outcomes.year[:, pick], dtype=np.int64),
        table,
        probability_rows,
        pay_rows,
    )


def _by_relative_date(
    group: list[tuple[CashFlow, Floats]], offset: Floats, pick: slice | Ints, members: Ints
) -> dict[int, Floats]:
    """Share a group's cash flows among the relative dates, each [point, step, policy].

    ``offset`` is the time of payment, in years from the start of the step's year.
    """
    timing = group[0][0].timing
    value = np.zeros((2 if timing == Timing.WITHIN_STEP else 1, *offset.shape[1:]))
    for cash_flow, weight in group:
        value += cash_flow.value[..., pick] * weight[members]
    if timing == Timing.BEFORE_VALUE:  # these belong to the step that ends at their node
        value[:, :-1], value[:, -1] = value[:, 1:].copy(), 0.0
    late, years = offset > 1, {0: value}
    if late.any():
        years, offset = {0: value * ~late, 2: value * late}, offset - late
    out = {}
    for start, own in years.items():
        out[start + 1] = own * offset
        out[start] = own - out[start + 1]
    return {relative_date: own for relative_date, own in out.items() if own.any()}
