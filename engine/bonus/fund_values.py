"""A fund's balance sheet at the valuation date, and the deflated cash flows that add up to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ultimo.engine.bonus.outcomes import Flow, ScenarioOutcomes
from ultimo.engine.bonus.timeline import Timeline
from ultimo.engine.numerics.arrays import Floats
from ultimo.vocabulary import CATEGORIES, CATEGORY_COLUMNS

MEASURES = {
    "assets": "opening assets",
    "guaranteed_benefits": "the guaranteed payments less premiums, with behaviour",
    "behaviour": "what surrenders that answer to the market add to those",
    "future_discretionary_benefits": "future bonus, terminal bonus included",
    "terminal_bonus": "the part of that which is added to claims",
    "best_estimate": "guaranteed and future discretionary benefits",
    "certainty_equivalent": "the best estimate if all assets earn today's forward rates",
    "time_value": "of options and guarantees: the best estimate less the certainty equivalent",
    "owners_share": "what the owners take at year ends",
    "injections": "what they put in",
    "remaining": "the assets left at the end, of either sign",
    "owners_value": "their share less injections, and what remains",
    "own_funds": "assets less the best estimate",
}
"""The figures of a fund's balance sheet, and what each is the market value of."""


@dataclass(frozen=True, eq=False)
class KnownValues:
    """What is known of a fund without any scenario of its own.

    That is its opening ``assets``, each cohort's ``guaranteed`` value, and their sum by category
    and year of payment, ``by_year``. ``certain`` is the certainty-equivalent scenario.
    """

    assets: float
    guaranteed: Sequence[float]
    by_year: Floats
    certain: ScenarioOutcomes


def yearly_values(values: Floats, timeline: Timeline) -> Floats:
    """Turn values from each node on, [..., node], into those of each year's payments."""
    return np.asarray(-np.diff(values[..., timeline.is_year], append=0.0))


def flows_of(blocks: Sequence[ScenarioOutcomes], flow: Flow) -> Floats:
    """Give one kind of deflated cash flow, [year, scenario]; 0 if the fund has none of it."""
    parts = [own.flows[:, flow : flow + 1].sum(axis=1) for own in blocks]
    return np.concatenate(parts, axis=-1)


def measures(blocks: Sequence[ScenarioOutcomes], known: KnownValues) -> dict[str, Floats]:
    """Give for each of the ``MEASURES`` numbers by scenario whose expected value it is.

    The guaranteed payments of the market basis enter by their known value.
    """
    total = {flow: flows_of(blocks, flow).sum(axis=0) for flow in Flow}
    left, guaranteed = np.concatenate([own.left for own in blocks]), sum(known.guaranteed)
    bonus = np.concatenate([own.bonus.sum(axis=0) for own in blocks])
    best = guaranteed + total[Flow.BEHAVIOUR] + bonus
    certain = guaranteed + (known.certain.best_estimate - known.certain.guaranteed).item()
    values = (
        np.full_like(left, known.assets),
        guaranteed + total[Flow.BEHAVIOUR],
        total[Flow.BEHAVIOUR],
        bonus,
        total[Flow.TERMINAL_BONUS],
        best,
        np.full_like(left, certain),
        best - certain,
        total[Flow.OWNERS_SHARE],
        total[Flow.INJECTIONS],
        left,
        total[Flow.OWNERS_SHARE] - total[Flow.INJECTIONS] + left,
        known.assets - best,
    )
    return dict(zip(MEASURES, values, strict=True))


def cash_flows(
    blocks: Sequence[ScenarioOutcomes], known: KnownValues, mean: Callable[[Floats], Floats]
) -> dict[str, Floats]:
    """Give the deflated cash flows out of the fund by kind and year, which add up to its assets.

    ``mean`` is the linear estimator of the values, for arrays [year, scenario].
    """
    found = {
        CATEGORY_COLUMNS[name]: own for name, own in zip(CATEGORIES, known.by_year, strict=True)
    }
    means = {flow: mean(flows_of(blocks, flow)) for flow in Flow}
    remaining = np.zeros_like(means[Flow.BONUS])
    remaining[-1:] = mean(np.concatenate([own.left for own in blocks])[None])
    return found | {
        "behaviour": means[Flow.BEHAVIOUR],
        "bonus": means[Flow.BONUS] - means[Flow.TERMINAL_BONUS],
        "terminal_bonus": means[Flow.TERMINAL_BONUS],
        "owners_share": means[Flow.OWNERS_SHARE],
        "injections": 0.0 - means[Flow.INJECTIONS],
        "remaining": remaining,
    }
