"""Policy values, asset shares and paid-up terms of many policies, by duration.

Dhaene, *Policy values*, sections 7.2 and 7.5. A path has each anniversary from issue, the valuation
date and the end of the term. Its figures are given that the policy is then in its present state.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.analysis import values
from ultimo.engine.analysis.bases import Bases, Valuation
from ultimo.engine.analysis.past import has_a_past
from ultimo.engine.analysis.portfolio import Columns
from ultimo.engine.analysis.premiums import in_first_year, valuation_premiums
from ultimo.engine.analysis.valuation_reserve import ValuationReserve
from ultimo.engine.grid.back_to_issue import extend_back
from ultimo.engine.grid.time_grid import Grid
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import ISSUE, Dates
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.blocks import Block, blocks


@dataclass(frozen=True)
class Paths:
    """Points on the paths of some policies, each with its policy's position in ``rows``.

    ``terms`` has the durations and what does not depend on a valuation, and ``values`` has each
    valuation's figures. They are for one policy, and NaN where there is no such figure.
    """

    rows: Ints
    terms: Columns
    values: dict[str, Columns]


def paths_of(
    bases: Bases, valuations: Mapping[str, Valuation], policies: Policies, *, with_past: bool = True
) -> Iterator[Paths]:
    """Give the policies' paths, for some of the policies at a time.

    A path starts at the valuation date and has no asset shares if the policy is free, if some basis
    has no rates for its past, or without ``with_past``.
    """
    bases = replace(bases, sums_instalments=False)
    model = bases.model([*valuations.values(), Valuation(bases.premium)])
    model = replace(model, extra_dates=(*model.extra_dates, Dates(ISSUE, 1)))
    is_known = has_a_past(model, policies) & with_past
    for from_issue in (True, False):
        if not len(rows := np.flatnonzero(is_known == from_issue)):
            continue
        chosen = policies.take(rows)
        premiums = {name: valuation_premiums(bases, v, chosen) for name, v in valuations.items()}
        for today in blocks(model, chosen, by_amounts=True):
            block = today
            if from_issue:
                block = today.on(extend_back(today.grid, model.dates, knots=model.knots).grid)
            reserves = {
                name: ValuationReserve(
                    block, own, premiums[name][:, block.first_rows], bases.declared
                )
                for name, own in valuations.items()
            }
            found = _paths(block, bases, reserves, from_issue)
            yield replace(found, rows=rows[found.rows])


def _is_on_path(grid: Grid) -> Flags:
    """Mark the nodes of the anniversaries, the valuation date and the term, [step, model point]."""
    start, policies = grid.start, grid.policies
    dates = np.maximum(np.round(start), 0.0), policies.duration, policies.term
    is_new = np.diff(start, axis=0, prepend=-np.inf) > 0
    return np.asarray(is_new & np.any([np.abs(start - own) < TOLERANCE for own in dates], axis=0))


def _paths(
    block: Block, bases: Bases, reserves: Mapping[str, ValuationReserve], from_issue: bool
) -> Paths:
    """Read a block's paths. The bonus of past dates is not known, nor is what includes it."""
    grid, policies = block.grid, block.grid.policies
    step, member = np.nonzero(_is_on_path(grid)[:, block.model_points])
    point = block.model_points[member]
    is_past, has_bonus = grid.time[step, point] < -TOLERANCE, policies.bonus_units[point] > 0

    def read(table: Floats, is_unknown: Flags | bool = False) -> Floats:
        own = table[block.start[point], step, point] if table.ndim == 3 else table[step, point]
        return np.where(is_unknown, np.nan, own)

    issued, in_other_state = values.reserves_as_issued(block), block.start[point] != 0
    technical = sum(
        own.at_nodes * policies.weight(d) for d, own in block.technical_reserves.items()
    )
    terms = {
        "duration": read(grid.start),
        "time": read(grid.time),
        "technical_reserve": read(np.asarray(technical), is_past & has_bonus),
        "paid_up_factor": read(values.paid_up_factors(block), in_other_state),
    }
    surplus, options = np.zeros_like(grid.start), bases.product.options
    if from_issue:
        terms["retrospective_value"] = read(values.asset_shares(block, bases.premium, issued))
    if from_issue or options.uses_asset_share:
        shares = values.asset_shares(block, bases.experience, issued)
        surplus = np.nan_to_num(shares - issued)[0]
        terms["asset_share"] = read(shares, not from_issue)
    if options.surrender:
        paid = values.surrender_values(block, surplus)
        terms["surrender_value"] = read(paid, in_other_state | (is_past & has_bonus))
    figures = {}
    for name, own in reserves.items():
        grows = bases.is_participating and (
            own.valuation.bonus.is_reversionary or bases.declared.is_reversionary
        )
        first, later = own.premiums
        figures[name] = {
            "valuation_premium": read(np.where(in_first_year(grid), first, later)),
            "value": read(own.values.at, is_past & (has_bonus | grows)),
        }
    return Paths(block.rows[member], terms, figures)
