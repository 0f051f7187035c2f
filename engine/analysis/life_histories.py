"""The stochastic surplus of given life histories.

Hacariz, Kleinow and Macdonald, corollary 6(a) and equation (110). The systematic part is the
modelled surplus with a life's indicators in place of probabilities. The martingale part is the
expected cost of the sums at risk while the life is exposed, less those that fall due.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ultimo.engine.analysis.bases import SHORT_STEP, Bases, Valuation
from ultimo.engine.analysis.experience import experienced, for_one_policy
from ultimo.engine.analysis.premiums import valuation_premiums
from ultimo.engine.analysis.sums_at_risk import SumAtRisk, sums_at_risk_of
from ultimo.engine.analysis.surplus import (
    Surplus,
    by_period,
    period_count,
    surplus_of,
    with_distributions,
)
from ultimo.engine.analysis.surplus_sources import SurplusAnalysis, by_step
from ultimo.engine.analysis.valuation_reserve import ValuationReserve
from ultimo.engine.analysis.values import opening_assets, within_step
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


def history_faults(
    bases: Bases, policies: Policies, histories: Sequence[History]
) -> Iterator[tuple[int, str]]:
    """The positions of the histories that cannot happen on the experience basis, and why not."""
    model, product = bases.model(()), bases.product
    policies = model.with_terms(policies)
    until = {
        (transition.source, transition.target): np.minimum(
            transition.until.duration(policies), policies.term
        )
        for transition in (*bases.experience.transitions(product), *model.option_rates)
    }
    since = {(own.source, own.target): own.since.duration(policies) for own in product.transitions}
    for k, history in enumerate(histories):
        state, now = product.states[policies.state[k]], max(policies.duration[k], 0.0)
        barred = "free" if policies.free_policy_factor[k] < 1 else ""
        for time, target in history:
            targets = [to for source, to in until if source == state and to != barred]
            if target not in targets:
                listed = ", ".join(targets) or "nothing"
                yield k, f"from {state} the transitions are to {listed}; not {target}"
                break
            last = until[state, target][k]
            now = max(now, since[state, target][k]) if (state, target) in since else now
            if not now + NUDGE < time <= last + TOLERANCE:
                yield (
                    k,
                    f"the transition to {target} must be after duration {now:g} and by {last:g}, "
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
    # What a life gains by a transition depends on whether it comes before or after an instalment.
    model, results = replace(bases, sums_instalments=False).model([valuation]), {}
    longest = max(map(len, histories), default=0)
    times = np.full((longest, len(policies)), np.nan)
    targets = np.full((longest, len(policies)), "", dtype=object)
    for row, history in enumerate(histories):
        for k, (time, target) in enumerate(history):
            times[k, row], targets[k, row] = time, target
    parameters = {f"transition {k}": times[k] for k in range(longest)}
    dates = [Dates(Moment(name, lead)) for name in parameters for lead in (-SHORT_STEP, 0.0)]
    model = replace(model, extra_dates=(*model.extra_dates, *dates))
    # Lives that change state at the same times to different states must not be one model point.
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
                source: amounts[: period_count(horizons[model_point], per_year), model_point]
                for source, amounts in sources.items()
            }
            results[row] = surplus_of(bases, float(outset[model_point]), own)
    return [results[row] for row in range(len(policies))]


@dataclass(frozen=True, eq=False)
class _Indicators:
    """The indicators of the state that each life is in, [state, step, model point].

    They take the place of probabilities. A weighted free state contains the life's free-policy
    factor. ``length`` is that of the steps, in years.
    """

    at_nodes: Floats
    before_masses: Floats
    length: Floats

    def exposure(self, timing: Timing, state: int) -> Floats:
        """The weight of a payment with this timing in this state, as in ``Probabilities``."""
        if timing == Timing.WITHIN_STEP:
            return np.stack([self.at_nodes[state] * self.length / 2] * 2)
        return (self.before_masses if timing == Timing.AT_MASSES else self.at_nodes)[state, :]


def _sources(
    bases: Bases, valuation_reserve: ValuationReserve, times: Floats, targets: np.ndarray
) -> dict[str, Floats]:
    """The present value of each source of surplus for the given lives, [step, model point].

    ``times`` and ``targets`` are the durations of the lives' transitions and the states entered,
    [transition, model point], padded with NaN and "".
    """
    block = valuation_reserve.block
    actual = experienced(block, bases.declared)
    at_risk = list(sums_at_risk_of(for_one_policy(actual), valuation_reserve.on(actual.chain)))
    lives, paid, rise = _trace_histories(block, at_risk, times, targets)
    for item in at_risk:
        exposed = lives.exposure(item.timing, item.edge.source) * item.rate
        paid -= by_step(exposed * item.paid, item.timing)
        rise -= by_step(exposed * item.rise, item.timing)
    analysis = SurplusAnalysis(valuation_reserve, actual, lives, surprise=-rise)
    return {**with_distributions(bases, analysis, lives), "martingale": -paid - rise}


def _trace_histories(
    block: Block, at_risk: list[SumAtRisk], times: Floats, targets: np.ndarray
) -> tuple[_Indicators, Floats, Floats]:
    """Trace the lives through their transitions, which are given as for ``_sources``.

    The results are the lives' indicators, the discounted sums paid on the transitions, and the
    discounted rises in the reserve that they cause. The last two are [step, model point].
    """
    grid, model_points = block.grid, np.arange(times.shape[1])
    node = np.arange(len(grid.start))[:, None]
    weights = np.zeros((len(block.market.chain.states), len(model_points)))
    weights[block.start, model_points] = 1.0
    at_nodes = np.repeat(weights[:, None], len(node), axis=1)
    meets_masses, (paid, rise) = grid.length > 0, np.zeros((2, *grid.start.shape))
    for time, target in zip(times, targets, strict=True):
        step = (grid.end < time - TOLERANCE).sum(axis=0)
        new_weights = weights.copy()
        for name in set(target) - {""}:
            routes = [item for item in at_risk if item.edge.transition.target == name]
            shares, by_mass = _shares(routes, weights * (target == name), step)
            meets_masses[step, model_points] &= by_mass | (target != name)
            for item, share in zip(routes, shares, strict=True):
                paid[step, model_points] += share * within_step(item.paid, 1.0)[step, model_points]
                rise[step, model_points] += share * within_step(item.rise, 1.0)[step, model_points]
                new_weights[item.edge.source] -= share * item.edge.is_decrement
                if item.edge.target != EXIT:
                    new_weights[item.edge.target] += share
        weights = new_weights
        at_nodes = np.where((node > step) & (target != ""), weights[:, None], at_nodes)
    at_nodes[:, 1:] *= grid.length[:-1] > 0
    return _Indicators(at_nodes, at_nodes * meets_masses, grid.length), paid, rise


def _shares(
    routes: list[SumAtRisk], weights: Floats, step: np.ndarray
) -> tuple[list[Floats], np.ndarray]:
    """The weight that each life puts on each of the ``routes``, and whether it goes by a mass.

    ``weights`` is [state, model point], and ``step`` is the step at whose end each life changes
    state. It does so by a mass if one is due then, and otherwise by the intensity.
    """
    model_points = np.arange(len(step))
    rates = [within_step(item.rate, 1.0)[step, model_points] for item in routes]
    by_mass = np.zeros(len(step), dtype=bool)
    for item, rate in zip(routes, rates, strict=True):
        if item.timing == Timing.AT_MASSES:
            by_mass |= (rate > 0) & (weights[item.edge.source] != 0)
    shares, decrement_rates = [], {}
    for item, rate in zip(routes, rates, strict=True):
        takes = (
            by_mass | (item.edge.intensity is None) if item.timing == Timing.AT_MASSES else ~by_mass
        )
        share = weights[item.edge.source] * takes
        if item.edge.is_decrement:
            decrement_rates[item.timing] = rate
        else:  # conversion: the weighted copy's rate is the ordinary one times the factor
            share = share * np.divide(
                rate,
                decrement_rates[item.timing],
                out=np.zeros_like(rate),
                where=decrement_rates[item.timing] > 0,
            )
        shares.append(share)
    return shares, by_mass
