"""The stochastic surplus of given life histories.

Hacariz, Kleinow and Macdonald, corollary 6(a) and equation (110). The systematic part is the
modelled surplus with a life's indicators in place of probabilities. The martingale part is the
expected cost of the sums at risk while the life is exposed, less those that fall due.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.analysis.bases import Bases, Valuation
from ultimo.engine.analysis.experience import experienced
from ultimo.engine.analysis.premiums import valuation_premiums
from ultimo.engine.analysis.sums_at_risk import SumAtRisk, transition_risks
from ultimo.engine.analysis.surplus import Surplus, by_period, distributed, period_count, surplus_of
from ultimo.engine.analysis.surplus_sources import SurplusAnalysis, by_step
from ultimo.engine.analysis.valuation_reserve import ValuationReserve
from ultimo.engine.analysis.values import at_edge, opening_assets
from ultimo.engine.errors import ModelError
from ultimo.engine.grid.timing import Timing
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.dates import Dates, Moment
from ultimo.engine.products.policies import Policies
from ultimo.engine.solver.markov_chain import EXIT
from ultimo.engine.valuation.blocks import Block, blocks

History = Sequence[tuple[float, str]]
"""The durations at which a life changes state, each with the state entered."""

SHORT_STEP = 1e-5
"""A step this short before a date lets the Gauss points see the amounts due on it."""


def history_faults(
    bases: Bases, policies: Policies, histories: Sequence[History]
) -> Iterator[tuple[int, str]]:
    """The positions of the histories that cannot happen on the experience basis, and why not."""
    model, product = bases.model(()), bases.product
    policies = model.with_terms(policies)
    until = {
        (move.source, move.target): np.minimum(move.until.duration(policies), policies.term)
        for move in (*bases.experience.transitions(product), *model.option_rates)
    }
    for k, history in enumerate(histories):
        state, now = product.states[policies.state[k]], max(policies.duration[k], 0.0)
        barred = "free" if policies.free_policy_factor[k] < 1 else ""
        for time, target in history:
            ways = [to for source, to in until if source == state and to != barred]
            if target not in ways:
                yield (
                    k,
                    f"from {state} the moves are to {', '.join(ways) or 'nothing'}; not {target}",
                )
                break
            last = until[state, target][k]
            if not now + NUDGE < time <= last + TOLERANCE:
                yield (
                    k,
                    f"the move to {target} must be after duration {now:g} and by {last:g}, "
                    f"not at {time:g}",
                )
                break
            now = time
            state, barred = (state, target) if target == "free" else (target, barred)


def life_surplus(
    bases: Bases, valuation: Valuation, policies: Policies, histories: Sequence[History]
) -> list[Surplus]:
    """The surplus of one policy of each row, if it lives the history of that row."""
    for k, fault in history_faults(bases, policies, histories):
        raise ModelError(f"history {k}: {fault}")
    premiums = valuation_premiums(bases, valuation, policies)
    model, results = bases.model([valuation]), {}
    longest = max(map(len, histories), default=0)
    times = np.full((longest, len(policies)), np.nan)
    targets = np.full((longest, len(policies)), "", dtype=object)
    for row, history in enumerate(histories):
        for k, (time, target) in enumerate(history):
            times[k, row], targets[k, row] = time, target
    parameters = {f"move {k}": times[k] for k in range(longest)}
    dates = [Dates(Moment(mark, lead)) for mark in parameters for lead in (-SHORT_STEP, 0.0)]
    model = replace(model, extra_dates=(*model.extra_dates, *dates))
    # Lives that move at the same times to different states must not share a lane.
    amounts = {**policies.amounts, "history": np.arange(len(policies), dtype=np.float64)}
    policies = replace(policies, parameters={**policies.parameters, **parameters}, amounts=amounts)
    for block in blocks(model, policies, by_amounts=True):
        rows, grid = block.first_rows, block.grid
        valuation_reserve = ValuationReserve(block, valuation, premiums[:, rows], bases.declared)
        horizons = grid.policies.term - grid.policies.duration
        steps = _sources(bases, valuation_reserve, times[:, rows], targets[:, rows])
        per_year = bases.periods_per_year
        sources = by_period(steps, grid, per_year, period_count(horizons.max(), per_year))
        values = valuation_reserve.values.at[block.start, 0, np.arange(len(rows))]
        outset = opening_assets(block) - values
        for model_point, row in enumerate(rows):
            own = {
                s: v[: period_count(horizons[model_point], per_year), model_point]
                for s, v in sources.items()
            }
            results[row] = surplus_of(bases, float(outset[model_point]), own)
    return [results[row] for row in range(len(policies))]


@dataclass(frozen=True, eq=False)
class _Indicators:
    """Where each life is, [state, step, lane]. A weighted free state holds the life's factor."""

    at_nodes: Floats
    before_masses: Floats
    length: Floats

    def exposure(self, timing: Timing, state: int) -> Floats:
        if timing == Timing.WITHIN_STEP:
            return np.stack([self.at_nodes[state] * self.length / 2] * 2)
        return (self.before_masses if timing == Timing.AT_MASSES else self.at_nodes)[state, :]


def _sources(
    bases: Bases, valuation_reserve: ValuationReserve, times: Floats, targets: np.ndarray
) -> dict[str, Floats]:
    block = valuation_reserve.block
    actual = experienced(block, bases.declared)
    at_risk = list(transition_risks(actual, valuation_reserve.on(actual.chain)))
    lives, paid, rise = _follow(block, at_risk, times, targets)
    for risk in at_risk:
        exposed = lives.exposure(risk.timing, risk.edge.source) * risk.rate
        paid -= by_step(exposed * risk.paid, risk.timing)
        rise -= by_step(exposed * risk.rise, risk.timing)
    account = SurplusAnalysis(valuation_reserve, actual, lives, surprise=-rise)
    return {**distributed(bases, account, lives), "martingale": -paid - rise}


def _follow(
    block: Block, at_risk: list[SumAtRisk], times: Floats, targets: np.ndarray
) -> tuple[_Indicators, Floats, Floats]:
    """The lives, and by step the sums that their moves cost and the reserves that they add."""
    grid, model_points = block.grid, np.arange(times.shape[1])
    node = np.arange(len(grid.start))[:, None]
    place = np.zeros((len(block.market.chain.states), len(model_points)))
    place[block.start, model_points] = 1.0
    at_nodes = np.repeat(place[:, None], len(node), axis=1)
    meets_masses, (paid, rise) = grid.length > 0, np.zeros((2, *grid.start.shape))
    for time, target in zip(times, targets, strict=True):
        step = (grid.end < time - TOLERANCE).sum(axis=0)
        moved = place.copy()
        for name in set(target) - {""}:
            ways = [risk for risk in at_risk if risk.edge.transition.target == name]
            shares, by_mass = _shares(ways, place * (target == name), step)
            meets_masses[step, model_points] &= by_mass | (target != name)
            for risk, share in zip(ways, shares, strict=True):
                paid[step, model_points] += share * at_edge(risk.paid, 1.0)[step, model_points]
                rise[step, model_points] += share * at_edge(risk.rise, 1.0)[step, model_points]
                moved[risk.edge.source] -= share * risk.edge.is_decrement
                if risk.edge.target != EXIT:
                    moved[risk.edge.target] += share
        place = moved
        at_nodes = np.where((node > step) & (target != ""), place[:, None], at_nodes)
    at_nodes[:, 1:] *= grid.length[:-1] > 0
    return _Indicators(at_nodes, at_nodes * meets_masses, grid.length), paid, rise


def _shares(
    ways: list[SumAtRisk], place: Floats, step: np.ndarray
) -> tuple[list[Floats], np.ndarray]:
    """How much of each life takes each edge, and whether by a mass: it does if one is due."""
    model_points = np.arange(len(step))
    rates = [at_edge(risk.rate, 1.0)[step, model_points] for risk in ways]
    by_mass = np.zeros(len(step), dtype=bool)
    for risk, rate in zip(ways, rates, strict=True):
        if risk.timing == Timing.AT_MASSES:
            by_mass |= (rate > 0) & (place[risk.edge.source] != 0)
    shares, whole = [], {}
    for risk, rate in zip(ways, rates, strict=True):
        takes = (
            by_mass | (risk.edge.intensity is None) if risk.timing == Timing.AT_MASSES else ~by_mass
        )
        share = place[risk.edge.source] * takes
        if risk.edge.is_decrement:
            whole[risk.timing] = rate
        else:  # conversion: the weighted copy's rate is the ordinary one times the factor
            share = share * np.divide(
                rate, whole[risk.timing], out=np.zeros_like(rate), where=whole[risk.timing] > 0
            )
        shares.append(share)
    return shares, by_mass
