"""The kernel that draws life histories, from one transition to the next.

The step in which a life next leaves its state is found from the cumulative hazard, so the cost
grows with the number of transitions, not that of steps. Identical lives are drawn together, and
split only where their histories part.

A *spell* is a stay in one state, by a number of lives that have had the same history. Spells are
drawn in batches, one stage at a time, so that the processor works on several of them at once.

The histories of a single life are stratified. The times of its first transitions are at evenly
spaced quantiles, and the outcomes follow the multiples of the golden ratio, each from a random
start. They go to the rows in a random order, so each row has the right law and lives are
independent.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.compiling import inlined, kernel
from ultimo.engine.numerics.simd import prefetch
from ultimo.engine.surplus.discrete_chain import DiscreteChain
from ultimo.engine.surplus.history_tables import PolicyColumns, Stays, tabulate

_BATCH = 256
_AHEAD = 4  # spells between asking for a row of the histories and adding to it
_GOLDEN = (5**0.5 - 1) / 2
_SPELL = np.dtype(
    [
        ("row", np.int64),  # of the histories
        ("state", np.int64),
        ("lives", np.int64),
        ("factor", np.float64),  # the free-policy factor
        ("year", np.int64),  # in which the state was entered
        ("step", np.int64),  # the first; once the spell's end is drawn, that in which one leaves
        ("level", np.float64),  # the cumulative hazard at which the first life leaves
    ]
)
_Spells = NDArray[Any]


@kernel
def draw_histories(
    policies: PolicyColumns,
    chain: DiscreteChain,
    stocks: Floats,
    stays: Stays,
    random: np.random.Generator,
    binomial: np.random.Generator | None,
    histories: Floats,
) -> None:
    """Add a history of each policy's lives to each of its rows of ``histories``, [row, column].

    ``stocks`` and ``stays`` are as in ``tabulate``. ``binomial`` is ``random`` again, or None where
    every count is 1, which saves compiling the binomial distribution.
    """
    # A spell leaves at most one on the stack for each outcome, and those begin at a later step.
    most = min(policies.lives.max(), len(chain.year) * len(chain.target))
    stack, batch = np.empty(2 * _BATCH * most, _SPELL), np.empty(_BATCH, _SPELL)
    for policy in range(len(policies.lives)):
        steps, lives = chain.used[policy], policies.lives[policy]
        tabulate(chain, stocks, policy, steps, lives > 1 or len(stays.hazard) > 1, stays)
        rows = np.arange(policies.first_row[policy], policies.stop_row[policy])
        state, begun, depth = chain.start[policy], 0, 0
        first_steps = np.zeros(len(rows), dtype=np.int64)
        if lives == 1:
            _stratify(stays.probability[state, :steps], random, first_steps, rows)
        first_uniform = random.random()
        while depth or begun < len(rows):
            if depth < _BATCH and begun < len(rows):
                spells, uniform = batch[: len(rows) - begun], (first_uniform + begun * _GOLDEN) % 1
                for spell in spells:
                    _set(spell, rows[begun], state, lives, 1.0, 0, first_steps[begun])
                    begun += 1
                if lives > 1:
                    _draw_ends(spells, stays.hazard, steps, random)
            else:
                spells, uniform = batch[:depth], random.random()
                depth -= len(spells)
                for k in range(len(spells)):
                    spells[k] = stack[depth + k]
                _draw_ends(spells, stays.hazard, steps, random)
            _add_whole_years(spells, stays, histories)
            depth = _take_outcomes(
                spells, chain, stays, policy, uniform, binomial, histories, stack, depth
            )


@inlined
def _set(spell: Any, row: int, state: int, lives: int, factor: float, year: int, step: int) -> None:
    """Fill in a new spell."""
    spell.row, spell.state, spell.lives = row, state, lives
    spell.factor, spell.year, spell.step = factor, year, step


@kernel
def _stratify(staying: Floats, random: np.random.Generator, steps: Ints, rows: Ints) -> None:
    """Find the ``steps`` in which a life leaves at evenly spaced quantiles, and shuffle the rows.

    ``staying`` has the probability of staying in each step.
    """
    shift, spacing, step, still_in = random.random(), 1 / len(rows), 0, staying[0]
    for k in range(len(rows)):
        while still_in >= 1 - (k + shift) * spacing and step < len(staying) - 1:
            step += 1
            still_in *= staying[step]
        pick = k + int(random.random() * (len(rows) - k))
        steps[k], rows[k], rows[pick] = step, rows[pick], rows[k]


@kernel
def _draw_ends(spells: _Spells, hazard: Floats, steps: int, random: np.random.Generator) -> None:
    """Move each spell on to the first step in which one of its lives leaves the state.

    The least of n exponential waiting times is exponential with n times the hazard. All spells are
    searched for by bisection together, without branches.
    """
    for spell in spells:
        spell.level = hazard[spell.state, spell.step] + random.standard_exponential() / spell.lives
        spell.step = 0
    width = steps
    while width > 1:
        half = width >> 1
        for spell in spells:
            reached = hazard[np.uint64(spell.state), np.uint64(spell.step + half)] <= spell.level
            spell.step += half * reached
        width -= half


@kernel
def _add_whole_years(spells: _Spells, stays: Stays, histories: Floats) -> None:
    """Add the years from that of entry to before that of exit, as if all spent in the state."""
    year, history, offsets = stays.year, stays.history, stays.offsets
    states, layers, _ = history.shape
    for turn, spell in enumerate(spells):
        if turn + _AHEAD < len(spells):
            later = spells[turn + _AHEAD]
            for column in range(offsets[later.year], offsets[year[later.step] + 1] + 7, 8):
                prefetch(histories, later.row * histories.shape[1] + column)
        # Unsigned indices need no test for a negative value, so the loops are vectorised.
        row, state, lives = np.uint64(spell.row), np.uint64(spell.state), float(spell.lives)
        first, stop = np.uint64(offsets[spell.year]), np.uint64(offsets[year[spell.step]])
        if layers == 2 and 2 * spell.state >= states:
            factor = spell.factor
            for k in range(first, stop):
                histories[row, k] += lives * (history[state, 0, k] + factor * history[state, 1, k])
        else:
            for k in range(first, stop):
                histories[row, k] += lives * history[state, 0, k]


@kernel
def _take_outcomes(
    spells: _Spells,
    chain: DiscreteChain,
    stays: Stays,
    policy: int,
    uniform: float,
    binomial: np.random.Generator | None,
    histories: Floats,
    stack: _Spells,
    depth: int,
) -> int:
    """Share each spell's lives among the outcomes of its last step, and add their outgo.

    A single life's outcome is chosen by ``uniform``, which then moves on by the golden ratio.
    Where counts are above 1, several spells belong to one history, and evenly spread outcomes would
    make its lives depend on each other. So each then has a random number of its own.

    Lives that remain in force go on the ``stack``, whose new depth is returned. Their next spell
    will add the whole of this year in the new state. So the year's outgo so far is added in the old
    state, and taken away in the new one.
    """
    first, target, table, ends = chain.first, chain.target, chain.table, chain.ends
    probability, pay = chain.probability, chain.pay
    year, staying, hazard, paid, _, offsets = stays
    (layers, dates), column = paid.shape[2:], np.uint64(policy)
    for turn, spell in enumerate(spells):
        if turn + _AHEAD < len(spells):
            later = spells[turn + _AHEAD]
            for outcome in range(first[later.state] + 1, first[later.state + 1] - 1):
                for row in (probability[0, outcome], pay[outcome, 0, 0], pay[outcome, 0, 1]):
                    if later.step < ends[row]:
                        prefetch(table, (row * len(year) + later.step) * table.shape[2] + policy)
        step, source = np.uint64(spell.step), spell.state
        stay = outcome = first[source]
        remaining, leaving = 1.0 - staying[source, step], 1
        if binomial is not None and spell.lives > 1:
            # With the lives taken in turn, those before the first to leave are known to stay.
            before, after = hazard[source, step], hazard[source, spell.step + 1]
            others = spell.lives - 1 - int((spell.level - before) / (after - before) * spell.lives)
            leaving += binomial.binomial(others, remaining) if others > 0 and remaining > 0 else 0
            if leaving < spell.lives:
                stayers = spell.lives - leaving
                _set(
                    stack[depth],
                    spell.row,
                    source,
                    stayers,
                    spell.factor,
                    year[step],
                    spell.step + 1,
                )
                depth += 1
        while leaving:
            outcome, taken, last = outcome + 1, leaving, first[source + 1] - 1
            if leaving == 1 and outcome < last:
                uniform += _GOLDEN - (uniform >= 1 - _GOLDEN)
                if binomial is not None:
                    uniform = binomial.random()
                remaining *= uniform
                while outcome < last:
                    if spell.step < ends[probability[0, outcome]]:
                        remaining -= table[probability[0, outcome], step, column]
                        if remaining < 0.0:
                            break
                    outcome += 1
            elif binomial is not None and outcome < last:
                own = table[probability[0, outcome], step, column]
                taken = binomial.binomial(leaving, own / remaining if own < remaining else 1.0)
                remaining -= own
            if not taken:
                continue
            leaving, factor = leaving - taken, 1.0
            if layers == 2 and probability[1, outcome] != probability[0, outcome]:
                weighted = table[probability[1, outcome], step, column]
                factor = weighted / (table[probability[0, outcome], step, column] + 1e-300)
            for date in range(dates):
                outgo = 0.0
                for layer in range(
                    layers if 2 * max(source, target[outcome]) >= len(hazard) else 1
                ):
                    old, new = (
                        paid[source, step, layer, date],
                        paid[target[outcome], step, layer, date],
                    )
                    pays, would_pay = pay[outcome, layer, date], pay[stay, layer, date]
                    if spell.step < ends[pays]:
                        old += table[pays, step, column]
                    if spell.step < ends[would_pay]:
                        old -= table[would_pay, step, column]
                    outgo += spell.factor * (old - factor * new) if layer else old - new
                histories[spell.row, offsets[year[step]] + date] += taken * outgo
            if target[outcome] >= 0:
                factor *= spell.factor
                _set(
                    stack[depth],
                    spell.row,
                    target[outcome],
                    taken,
                    factor,
                    year[step],
                    spell.step + 1,
                )
                depth += 1
    return depth
