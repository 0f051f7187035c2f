"""What the policies that left in the period paid and received under their contracts."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ultimo.engine import Makeham, OnTransition, Transition
from ultimo.engine.interest.curves import Interest
from ultimo.engine.movement.period import Period, project
from ultimo.engine.movement.rolling import aged
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.transitions import TransitionKind
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.table_coverage import gaps
from ultimo.tasks.builders.policies import DAYS_A_YEAR

_KINDS = {
    "death": (TransitionKind.DEATH,),
    "lapse": (TransitionKind.LAPSE, TransitionKind.SURRENDER),
    "surrender": (TransitionKind.SURRENDER, TransitionKind.LAPSE),
}
"""The kinds of transition whose benefit an exit gets, in order of preference."""


@dataclass(frozen=True)
class ExitTerms:
    """The contractual payments of each exit, for one policy; every array has an element per exit.

    ``period`` is the projection until the policy left. Its scheduled payments count only where the
    policy ``was_in_force`` in the period. ``benefit`` is paid ``years`` after the earlier
    valuation, and ``has_benefit`` is false where the contract defines none for the exit.
    """

    period: Period
    years: Floats
    was_in_force: Flags
    benefit: Floats
    has_benefit: Flags


def exit_terms(
    model: Model, policies: Policies, exits: pl.DataFrame, earned: Interest
) -> ExitTerms:
    """Project the ``policies``, one for each of the ``exits``, to their last day in force.

    ``exits`` has the ``cause``, the ``years`` from the earlier valuation to the end of that day,
    the ``remaining`` term at that valuation, and whether the policy ``settles`` at its term.
    ``earned`` is the interest that the fund earned in the period.
    """
    years, remaining, settles = (exits[n].to_numpy() for n in ("years", "remaining", "settles"))
    matures = settles & (exits["cause"] == "maturity").to_numpy()
    years = np.where(matures, np.maximum(years, remaining), years)
    settles = settles & (matures | (years > remaining + TOLERANCE))
    was_in_force, day = matures | (years > TOLERANCE), 1 / DAYS_A_YEAR

    # An exit that is reported late gets the benefit of its own day, if the tables reach back to it.
    back = np.where(was_in_force, 0.0, np.maximum(years - day, -np.maximum(policies.duration, 0)))
    for gap in gaps(model, aged(policies, back)) if back.any() else ():
        back[gap.rows] = 0.0
    span = np.where(was_in_force, years, day)
    complete = _with_every_transition(model)
    period = project(complete, aged(policies, back), span, earned, settles, until_exit=True).market

    benefit, has_benefit = np.zeros(len(exits)), np.zeros(len(exits), dtype=bool)
    for cause in _KINDS:
        for state, name in enumerate(model.product.states):
            if transition := _transition_for(model, name, cause):
                own = (exits["cause"] == cause).to_numpy() & (policies.state == state)
                benefit[own] = period.on_move[transition.target][own]
                has_benefit[own] = _pays_benefit(model, transition)
    return ExitTerms(period, np.clip(years, 0.0, remaining), was_in_force, benefit, has_benefit)


def _with_every_transition(model: Model) -> Model:
    """Return the model with a rate of 0 for each transition that its market basis lacks."""
    never = {transition.rate: Makeham(0.0) for transition in model.product.transitions}
    if never.keys() <= model.market.rates.keys():
        return model
    return replace(model, market=replace(model.market, rates={**never, **model.market.rates}))


def _transition_for(model: Model, state: str, cause: str) -> Transition | None:
    """Find the transition that an exit from a state stands for, preferring one that has a rate."""
    for transitions in ([transition for transition, _ in model.rates], model.product.transitions):
        for kind in _KINDS[cause]:
            for transition in transitions:
                if transition.source == state and transition.kind == kind:
                    return transition
    return None


def _pays_benefit(model: Model, transition: Transition) -> bool:
    """Return whether the contract pays a benefit on a transition, or it exercises an option."""
    sums = (p for p in model.product.payments if isinstance(p, OnTransition))
    return transition in model.option_rates or any(
        p.category == "benefit" and p.target == transition.target and transition.source in p.states
        for p in sums
    )
