"""The values and the modelled surplus of many policies of one product."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.analysis import values
from ultimo.engine.analysis.bases import Bases, Valuation
from ultimo.engine.analysis.experience import experienced
from ultimo.engine.analysis.past import asset_shares
from ultimo.engine.analysis.premiums import valuation_premiums
from ultimo.engine.analysis.step_sums import add_margins
from ultimo.engine.analysis.surplus import modelled_sources, period_count, period_of
from ultimo.engine.analysis.valuation_reserve import ValuationReserve
from ultimo.engine.analysis.variance import hattendorff
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import Policies
from ultimo.engine.solver.state_space import StateSpace
from ultimo.engine.valuation.blocks import Block, blocks
from ultimo.engine.valuation.model import Model

Columns = dict[str, Floats]
"""Named figures for one policy of each row, ``count`` left out. NaN: there is no such figure."""

_ELEMENTS = 120_000
"""About how many steps times model points a block has, which outweighs Python's overhead."""


@dataclass(frozen=True)
class BookAnalysis:
    """The analysis of many policies of one product.

    ``terms`` has what does not depend on a valuation, such as surrender values and asset shares.
    ``values`` has each valuation's figures by policy. ``surplus`` has each valuation's present
    values by source and period, summed over the policies with ``count`` included.
    """

    terms: Columns
    values: dict[str, Columns]
    surplus: dict[str, Columns]


def analyse_policies(
    bases: Bases,
    valuations: Mapping[str, Valuation],
    policies: Policies,
    *,
    with_surplus: Collection[str] = (),
    with_past: bool = True,
) -> BookAnalysis:
    """Value the policies under each valuation, and analyse the surplus of those ``with_surplus``.

    ``with_past`` adds the retrospective values and asset shares, which need grids from issue.
    """
    model = _model(bases, valuations, policies, with_surplus)
    size, per_year = len(policies), bases.periods_per_year
    horizon = (model.with_terms(policies).term - policies.duration).max(initial=0.0)
    periods = period_count(horizon, per_year)
    premiums = {name: valuation_premiums(bases, v, policies) for name, v in valuations.items()}
    terms: Columns = defaultdict(lambda: np.full(size, np.nan))
    found: dict[str, Columns] = {n: defaultdict(lambda: np.full(size, np.nan)) for n in valuations}
    surplus: dict[str, Columns] = {n: defaultdict(lambda: np.zeros(periods)) for n in with_surplus}
    reserves = np.zeros((len(bases.product.live_states), size))
    states = len(StateSpace(bases.product.live_states, bases.product.options.free_policy))
    for block in blocks(model, policies, _ELEMENTS * states, by_amounts=True):
        issued, assets = values.reserves_as_issued(block, 1), values.opening_assets(block)
        reserves[:, block.rows] = issued[:, 0, block.model_points]
        _fill(terms, block, _terms(block, bases, issued))
        actual = experienced(block, bases.declared) if surplus else None
        count = block.by_model_point(block.policies.count)
        for name, valuation in valuations.items():
            own = premiums[name][:, block.first_rows]
            valuation_reserve = ValuationReserve(block, valuation, own, bases.declared)
            figures = _figures(valuation_reserve)
            figures["surplus_at_outset"] = assets - figures["value"]
            if actual and name in surplus:
                steps = modelled_sources(bases, valuation_reserve, actual)
                period = period_of(block.grid, per_year, periods)
                future = figures["future_surplus"] = np.zeros(len(count))
                for source, amounts in steps.items():
                    add_margins(amounts, period, count, surplus[name][source], future)
            _fill(found[name], block, figures)
    if with_past:
        terms["retrospective_value"], terms["asset_share"] = asset_shares(bases, policies, reserves)
    return BookAnalysis(
        dict(terms),
        {n: dict(c) for n, c in found.items()},
        {n: dict(c) for n, c in surplus.items()},
    )


def _model(
    bases: Bases, valuations: Mapping[str, Valuation], policies: Policies, analysed: Collection[str]
) -> Model:
    """The model for these valuations, of which those that are ``analysed`` get their surplus.

    The surplus under the paid-up principle, and the timing of terminal bonus, are not linear in the
    cash flows, and so need the instalments on nodes. Bonus units are valued only if there are any.
    """
    has_terminal_bonus = bases.is_participating and bases.declared.terminal_share > 0
    if any(has_terminal_bonus or valuations[name].premium == "paid_up" for name in analysed):
        bases = replace(bases, sums_instalments=False)
    bonuses = (bases.declared, *(valuation.bonus for valuation in valuations.values()))
    has_units = policies.bonus_units.any() or any(bonus.is_reversionary for bonus in bonuses)
    return bases.model(valuations.values(), with_units=bool(has_units))


def _fill(columns: Columns, block: Block, by_model_point: Columns) -> None:
    """Copy each model point's figures to the rows of its policies in ``columns``."""
    for name, figures in by_model_point.items():
        columns[name][block.rows] = figures[block.model_points]


def _terms(block: Block, bases: Bases, issued: Floats) -> Columns:
    """The technical reserve, paid-up factor and surrender value of each model point today.

    The last two are NaN outside the first state, which alone has the options. ``issued`` is the
    result of ``reserves_as_issued`` for the first step.
    """
    in_first, options = np.where(block.start == 0, 1.0, np.nan), bases.product.options
    terms = {
        "technical_reserve": values.technical_reserves(block),
        "paid_up_factor": values.paid_up_factors(block, 1)[0] * in_first,
    }
    if options.surrender:
        surplus = np.zeros((1, len(block.start)))
        if options.uses_asset_share:
            shares = values.asset_shares(block, bases.experience, issued)
            surplus = np.nan_to_num(shares - issued)[0]
        terms["surrender_value"] = values.surrender_values(block, surplus)[0] * in_first
    return terms


def _figures(valuation_reserve: ValuationReserve) -> Columns:
    """A valuation's figures at the valuation date, for one policy of each model point."""
    block, policy_values = valuation_reserve.block, valuation_reserve.values
    grid, model_points = block.grid, np.arange(len(block.start))
    first, later = valuation_reserve.premiums

    def now(table: Floats) -> Floats:
        return np.asarray(table[block.start, 0, model_points])

    at_risk = values.sums_at_risk(valuation_reserve, steps=1)
    figures: Columns = {
        "valuation_premium": np.where(grid.policies.duration < 1 - TOLERANCE, first, later),
        "value_before": now(policy_values.before),
        "value": now(policy_values.at),
        "value_after": now(policy_values.after),
        "sum_at_risk": np.where(grid.open[0], now(at_risk), np.nan),
    }
    if valuation_reserve.valuation.premium != "paid_up":
        split = values.split_premiums(
            valuation_reserve, 0 * model_points, values.node_at(grid, 1.0)
        )
        figures["expense_premium"] = split.expenses[block.start, model_points]
        figures["savings_premium"] = split.savings[block.start, model_points]
        figures["risk_premium"] = split.risk[block.start, model_points]
        own, is_summed = valuation_reserve.today, bool(block.model.summed_dates)
        variance = hattendorff(valuation_reserve.discretised, own, is_summed=is_summed)
        figures["loss_variance"] = now(variance)
    return figures
