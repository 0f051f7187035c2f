"""What the policies that left in the period paid and received under their contracts."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ultimo.engine import Makeham, OnTransition, Transition
from ultimo.engine.interest.curves import Interest
from ultimo.engine.movement.period import Period, project
from ultimo.engine.movement.rolling import aged
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import ISSUE, TERM
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import Product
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
    ``target`` is the position of the state that the exit leads to, or -1. ``doubts`` marks the
    exits that a warning is about, by its text.
    """

    period: Period
    years: Floats
    was_in_force: Flags
    benefit: Floats
    has_benefit: Flags
    target: Ints
    doubts: dict[str, Flags]


def exit_terms(
    model: Model,
    policies: Policies,
    exits: pl.DataFrame,
    earned: Interest,
    towards: Ints | None = None,
) -> ExitTerms:
    """Project the ``policies``, one for each of the ``exits``, to their last day in force.

    ``exits`` has the ``cause`` and the ``life`` that died, the ``years`` from the earlier valuation
    to the end of that day, the ``remaining`` term at that valuation, and whether the policy
    ``settles`` at its term. ``earned`` is the interest that the fund earned in the period, and
    ``towards`` is as in ``transitions_for``. A policy that an earlier death has ended pays and gets
    nothing.
    """
    is_live = is_in_force(model.product, policies.state)
    projected = replace(policies, state=policies.state * is_live)
    years, remaining, settles = (exits[n].to_numpy() for n in ("years", "remaining", "settles"))
    matures = settles & (exits["cause"] == "maturity").to_numpy()
    years = np.where(matures, np.maximum(years, remaining), years)
    settles = settles & (matures | (years > remaining + TOLERANCE))
    was_in_force, day = matures | (years > TOLERANCE), 1 / DAYS_A_YEAR

    # An exit that is reported late gets the benefit of its own day, if the tables reach back to it.
    back = np.where(was_in_force, 0.0, np.maximum(years - day, -np.maximum(policies.duration, 0)))
    for gap in gaps(model, aged(projected, back)) if back.any() else ():
        back[gap.rows] = 0.0
    span = np.where(was_in_force, years, day)
    complete = _with_every_transition(model)
    period = project(complete, aged(projected, back), span, earned, settles, until_exit=True).market

    benefit, has_benefit = np.zeros(len(exits)), np.zeros(len(exits), dtype=bool)
    options, chosen = transitions_for(model, policies, exits, towards)
    for number, transition in enumerate(options):
        own = chosen == number
        benefit[own] = period.on_move[transition.target][own]
        has_benefit[own] = _pays_benefit(model, transition)
    years, was_in_force = np.clip(years, 0.0, remaining), was_in_force & is_live
    target = targets_of(model.product, options, chosen)
    doubts = _doubts(model, policies, exits, options, chosen, is_live)
    return ExitTerms(period, years, was_in_force, benefit, has_benefit, target, doubts)


def _doubts(
    model: Model,
    policies: Policies,
    exits: pl.DataFrame,
    options: list[Transition],
    chosen: Ints,
    is_live: Flags,
) -> dict[str, Flags]:
    """Mark the deaths whose record does not settle what a policy pays, by the text of a warning."""
    product, is_death = model.product, (exits["cause"] == "death").to_numpy() & is_live
    is_named = exits["life"].is_not_null().to_numpy()
    doubts = {
        "deaths of a life that the policy did not have, or had lost already, are paid nothing": (
            is_death & is_named & (chosen < 0)
        )
    }
    if not product.has_second_life or any(own.portion for own in product.transitions):
        return doubts
    is_followed = [own.target in product.administered_states for own in options]
    doubts[
        "policies have left after a death that does not end them; record the other death too, or "
        "keep the policy in the portfolio in its new state"
    ] = is_death & np.array([*is_followed, False])[chosen]
    ends = [own for own in product.deaths if own.target not in product.live_states]
    unpaid = [product.index(own.source) for own in ends if not _pays_benefit(model, own)]
    is_paid = np.array([*(_pays_benefit(model, own) for own in options), False])[chosen]
    doubts[
        "deaths that do not say who died are taken to be the death that is insured; give the cause "
        "death_of_first or death_of_second"
    ] = is_death & ~is_named & is_paid & np.isin(policies.state, unpaid)
    return doubts


def _with_every_transition(model: Model) -> Model:
    """Return the model with a rate of 0 for each transition that its market basis lacks."""
    never = {transition.rate: Makeham(0.0) for transition in model.product.transitions}
    if never.keys() <= model.market.rates.keys():
        return model
    return replace(model, market=replace(model.market, rates={**never, **model.market.rates}))


def is_in_force(product: Product, states: Ints) -> Flags:
    """Return whether a policy is in force in each of these positions among the product's states."""
    return np.asarray(np.isin(product.states, product.live_states)[states])


def targets_of(product: Product, options: list[Transition], chosen: Ints) -> Ints:
    """Return the position of the state that each ``chosen`` transition leads to; -1 for none."""
    places = {state: place for place, state in enumerate(product.states)}
    return np.asarray(np.array([*(places.get(own.target, -1) for own in options), -1])[chosen])


def transitions_for(
    model: Model, policies: Policies, exits: pl.DataFrame, towards: Ints | None = None
) -> tuple[list[Transition], Ints]:
    """Return the model's transitions, and the one that each of the ``exits`` stands for, or -1.

    It leaves the policy's state, and is of the kind of the exit's cause and of its ``life`` if that
    is given. Among several, one that can happen on that day goes first, and then one that leads to
    the state ``towards``; without that, one that ends the policy, and of those one that pays. Last
    comes whether the model has a rate for it.
    """
    product, with_rates = model.product, [transition for transition, _ in model.rates]
    options = list(dict.fromkeys([*with_rates, *product.transitions]))
    ended, life = model.with_terms(policies), exits["life"].fill_null("").to_numpy()
    noon = policies.duration + exits["years"].to_numpy() - 0.5 / DAYS_A_YEAR
    cause, ranks = exits["cause"].to_numpy(), np.zeros((len(options) + 1, len(exits)))
    for rank, own in zip(ranks[1:], options, strict=True):
        fits = policies.state == product.index(own.source)
        if product.has_second_life:
            fits &= (life == "") | (life == own.life)
        else:
            fits &= life != "second"
        for name, kinds in _KINDS.items():
            if own.kind in kinds:
                rank[fits & (cause == name)] = 3 - kinds.index(own.kind) + 4 * (own in with_rates)
        is_open = (noon > own.since.duration(ended)) | (own.since == ISSUE)
        is_open &= (noon < own.until.duration(ended)) | (own.until == TERM)
        bonus = 64.0 * is_open
        if product.has_second_life and own.is_death:
            goes_on, target = own.target in product.live_states, product.index(own.target)
            if towards is None:
                bonus += 16 * (not goes_on or own.life == "both") + 8 * _pays_benefit(model, own)
            else:
                bonus += 32 * (towards == target) + 16 * goes_on
        rank += bonus * (rank > 0)
    return options, ranks.argmax(axis=0) - 1


def _pays_benefit(model: Model, transition: Transition) -> bool:
    """Return whether the contract pays a benefit on a transition, or it exercises an option."""
    sums = (p for p in model.product.payments if isinstance(p, OnTransition))
    return transition in model.option_rates or any(
        p.category == "benefit" and p.target == transition.target and transition.source in p.states
        for p in sums
    )
