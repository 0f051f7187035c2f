"""The deaths that a policy on two lives outlasted, and the payments before and after them.

The movement projects each policy through the period in its opening state. With a dated death that
only changes the state, the policy's actual payments are those of the old state until that day, and
those of the new state from the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ultimo.engine.interest.curves import Interest
from ultimo.engine.movement.period import Period
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import Product
from ultimo.engine.valuation.model import Model
from ultimo.tasks.movement.exits import exit_terms, is_in_force, targets_of, transitions_for


@dataclass(frozen=True)
class DatedDeaths:
    """At most one death for each of some policies, whose rows are at ``place``.

    ``before`` and ``after`` are the projections until the death, in the old state and in the new;
    they count for ``in_old`` and ``in_new`` policies. ``paid`` is the sum on the death, for the
    whole row, ``years`` after the earlier valuation.
    """

    place: Ints
    before: Period
    after: Period
    in_old: Floats
    in_new: Floats
    paid: Floats
    years: Floats


@dataclass(frozen=True)
class Survivors:
    """Each policy's ``state`` after its deaths, and those ``deaths`` in the order of their turn.

    ``is_contradicted`` marks the policies whose recorded deaths do not lead to today's state. Their
    deaths are left out, so they change state at the end of the period.
    """

    state: Ints
    is_contradicted: Flags
    deaths: list[pl.DataFrame]


def follow_deaths(
    model: Model, policies: Policies, deaths: pl.DataFrame, closing_state: Ints
) -> Survivors:
    """Take the policies of a variant through their recorded ``deaths``, in the order of the dates.

    ``deaths`` has the columns of the exits and each policy's ``place``. ``closing_state`` is each
    policy's state today, or -1 if it has gone or its contract has no such state. The death of a
    life that was already dead is an old record, and is passed over.
    """
    product, state, turns = model.product, policies.state.copy(), []
    deaths = deaths.sort("years", maintain_order=True)
    deaths = deaths.with_columns(turn=pl.int_range(pl.len()).over("place"))
    for turn in deaths.sort("turn", maintain_order=True).partition_by("turn"):
        place = turn["place"].to_numpy().astype(np.int64)
        now = replace(policies, state=state).take(place)
        options, chosen = transitions_for(model, now, turn, towards=closing_state[place])
        targets = targets_of(product, options, chosen)
        turn = turn.with_columns(source=now.state, target=targets).filter(chosen >= 0)
        state[place[chosen >= 0]] = targets[chosen >= 0]
        turns.append(turn)
    has_moved = state != policies.state
    is_contradicted = has_moved & (closing_state >= 0) & ~_same_lives(product)[state, closing_state]
    ignored = pl.col("place").is_in(np.flatnonzero(is_contradicted).tolist())
    turns = [own for turn in turns if len(own := turn.remove(ignored))]
    return Survivors(np.where(is_contradicted, policies.state, state), is_contradicted, turns)


def _same_lives(product: Product) -> Flags:
    """Whether one state can lead to another without a death, [from, to]."""
    leads = np.eye(len(product.states), dtype=bool)
    for own in (own for own in product.transitions if not own.is_death):
        leads[product.index(own.source), product.index(own.target)] = True
    return np.asarray(np.linalg.matrix_power(leads, len(leads)))


def dated_deaths(
    model: Model, policies: Policies, survivors: Survivors, count: Floats, earned: Interest
) -> Iterator[DatedDeaths]:
    """Yield the payments until each turn of deaths. ``count`` is that of each policy's row."""
    for turn in survivors.deaths:
        place, source, target = (
            turn[name].to_numpy().astype(np.int64) for name in ("place", "source", "target")
        )
        own, goes_on = policies.take(place), is_in_force(model.product, target)
        before = exit_terms(model, replace(own, state=source), turn, earned, towards=target)
        after = exit_terms(model, replace(own, state=target), turn, earned)
        given, held = turn["amount"].fill_null(np.nan).to_numpy(), count[place]
        yield DatedDeaths(
            place,
            before.period,
            after.period,
            held * before.was_in_force,
            held * after.was_in_force * goes_on,
            np.where(np.isnan(given), before.benefit * held, given),
            before.years,
        )
