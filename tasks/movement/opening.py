"""The opening side of the movement: expected and actual experience of the earlier policies."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.movement.accounts import as_earned
from ultimo.engine.movement.period import Cause, Period, cause_of, project
from ultimo.engine.movement.rolling import aged, rolled
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.tolerances import NUDGE, TOLERANCE
from ultimo.engine.products.dates import ONSET
from ultimo.schemas.faults import listed
from ultimo.schemas.results.movement import VANISHED_POLICIES
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.variants import Variant, variants_of
from ultimo.tasks.movement.accounts import with_actual_accounts
from ultimo.tasks.movement.amounts import (
    AMOUNTS,
    AmountsBySource,
    both,
    earned_by,
    revalued,
    some,
    values_in,
)
from ultimo.tasks.movement.deaths import dated_deaths, follow_deaths
from ultimo.tasks.movement.exits import exit_terms, is_in_force
from ultimo.tasks.movement.matching import Matched
from ultimo.tasks.runtime.task_io import Batch, Output, write_result, write_warnings

_BY_CAUSE: dict[Cause, str] = {"death": "deaths", "lapse": "lapses", "other": "state_changes"}
_BY_EXIT = {
    "death": "deaths",
    "lapse": "lapses",
    "surrender": "lapses",
    "maturity": "maturities",
    "other": "state_changes",
}


def roll_forward(folder: Path, matched: Matched, batch: Batch, number: int, valued: Output) -> None:
    """Project the earlier version's batch ``number`` through the period, on its own bases.

    This books the opening value, the expected steps and the actual exits and changes. ``valued``
    contains the batch's values at the earlier date, as the installed release computes them.
    """
    outcomes, exits = matched.read("opening", number), matched.read("exits", number)
    by_source, values, unpaid, vanished = AmountsBySource(), values_in(valued), [], []
    deaths, doubts = matched.read("deaths", number), dict[str, list[str]]()
    with blamed_on(matched.earlier, f"products.{batch.cohort.product}"):
        for variant in variants_of(matched.earlier, batch):
            side = _Opening(matched, variant, variant.part_of(outcomes), by_source)
            side.expected(values[:, variant.places])
            first, last = variant.places[[0, -1]].tolist()
            is_own, place = pl.col("place").is_between(first, last), pl.col("place") - first
            side.deaths(deaths.filter(is_own).with_columns(place))
            unpaid += side.exits(exits.filter(is_own).with_columns(place))
            side.survivors()
            side.changes()
            vanished.append(side.vanished())
            for text, ids in side.doubts.items():
                doubts.setdefault(text, []).extend(ids)
    if any(doubts.values()):
        texts = (f"{text} ({len(ids):,}: {listed(ids, 5)})" for text, ids in doubts.items() if ids)
        write_warnings(folder, [("movement", text) for text in texts])
    if unpaid:
        message = (
            "surrenders without an amount are paid nothing, as their contract has no surrender "
            f"value ({len(unpaid):,}: {listed(unpaid, 5)}); give the amount that was paid, or "
            f"set surrender = true on products.{batch.cohort.product}"
        )
        write_warnings(folder, [("movement", message)])
    cohort = pl.lit(batch.cohort.name)
    write_result(folder, VANISHED_POLICIES, pl.concat(vanished).with_columns(cohort=cohort))
    by_source.write(folder, batch.cohort)


class _Opening:
    """Books the opening steps of one variant, from a projection of one policy for each row.

    ``outcomes`` says what became of each row. ``staying`` is the closing value [basis, policy] of a
    policy that stays in its state, and ``growth`` the accumulation factor that the fund earned.
    ``bereaved`` has the policies in the states that their dated deaths lead to, and ``doubts`` the
    ids of policies by the text of a warning.
    """

    def __init__(
        self, matched: Matched, variant: Variant, outcomes: pl.DataFrame, by_source: AmountsBySource
    ) -> None:
        self.by_source, self.years, self.outcomes = by_source, matched.years, outcomes
        self.model = variant.model
        self.policies = replace(variant.policies, count=np.ones(len(outcomes)))
        self.earned = earned_by(matched, variant.cohort.fund, self.model.market.interest)
        self.growth = 1 / self.earned.discount(np.array([self.years]))[0]
        span = np.full(len(outcomes), self.years)
        self.projection = project(
            self.model, self.policies, span, self.earned, outcomes["settles"].to_numpy()
        )
        self.staying = both(self.projection, lambda period: period.staying)
        self.bereaved = self.policies
        self.doubts: dict[str, list[str]] = {}

    def column(self, name: str) -> Floats:
        """Return a column of the outcomes as an array."""
        return self.outcomes[name].to_numpy()

    def expected(self, revalued_opening: Floats) -> None:
        """Book the opening value, and the interest, payments and transitions that were expected."""
        by_source, count, projection = self.by_source, self.column("count"), self.projection
        opening = np.stack([self.column("market_value"), self.column("technical_reserve")])
        by_source.value("opening", opening)
        by_source.step("model_change", revalued_opening - opening)
        by_source.gain("interest", opening * (self.growth - 1))
        by_source.step(
            "expected_interest", both(projection, lambda p: p.interest) * count, "interest"
        )
        premiums = both(projection, lambda p: p.payments["premium"]) * count
        by_source.step("expected_premiums", -premiums, "premiums")
        benefits = both(projection, lambda p: p.payments["benefit"]) * count
        by_source.step("expected_benefits", -benefits, "benefits")
        costs = both(projection, lambda p: p.payments["expense"] + p.payments["commission"]) * count
        by_source.step("expected_expenses", -costs, "expenses")
        by_source.allow(costs)
        for cause, source in _BY_CAUSE.items():
            periods = (projection.market, projection.technical)
            by_source.step(source, -np.stack([p.changes[cause] for p in periods]) * count)
            claims = np.stack([p.claims[cause] for p in periods]) * count
            by_source.gain(source, claims)
            by_source.gain("benefits", -claims)

    def deaths(self, deaths: pl.DataFrame) -> None:
        """Book the payments around the dated deaths that policies on two lives outlasted."""
        product = self.model.product
        if deaths.is_empty() or not product.has_second_life:
            return
        places = {name: product.index(name) for name in product.live_states}
        today = self.outcomes["state_today"].replace_strict(places, default=-1).fill_null(-1)
        survivors = follow_deaths(self.model, self.policies, deaths, today.to_numpy())
        text = (
            "recorded deaths that do not lead to the policy's state are left out, so the state "
            "changes on the valuation date; correct who died, or the state"
        )
        self.doubts[text] = self.outcomes["policy_id"].filter(survivors.is_contradicted).to_list()
        count = self.column("count")
        for own in dated_deaths(self.model, self.policies, survivors, count, self.earned):
            self._scheduled(own.before, own.in_old)
            self._scheduled(own.after, -own.in_new)
            self._pay("deaths", own.paid, own.years)
        self.bereaved = replace(self.policies, state=survivors.state)

    def exits(self, exits: pl.DataFrame) -> list[str]:
        """Book each recorded exit: its value is released, its payments end and its benefit is paid.

        Returns the ids of surrendered policies for which neither record nor contract gives an
        amount.
        """
        place, count = exits["place"].to_numpy().astype(np.int64), exits["count"].to_numpy()
        given = exits["amount"].fill_null(np.nan).to_numpy()
        model, ids = as_earned(self.model, self.earned), exits["policy_id"]
        terms = exit_terms(model, self.bereaved.take(place), exits, self.earned)
        self.doubts |= {text: ids.filter(own).to_list() for text, own in terms.doubts.items()}
        self._scheduled(terms.period, count * terms.was_in_force)
        self._rest_of_guarantees(exits, terms.target)
        for cause, source in _BY_EXIT.items():
            own = (exits["cause"] == cause).to_numpy()
            self.by_source.step(source, -self.staying[:, place] * count * own)
            benefit = self._maturity(place, count * own) if cause == "maturity" else terms.benefit
            self._pay(source, np.where(np.isnan(given), benefit * count, given) * own, terms.years)
        unknown = exits.filter(np.isnan(given) & ~terms.has_benefit, cause="surrender")
        return unknown["policy_id"].unique(maintain_order=True).to_list()

    def _rest_of_guarantees(self, exits: pl.DataFrame, target: Ints) -> None:
        """Book the instalments after the deaths whose guarantee has since run out.

        ``target`` is the state that each exit leads to. An exit with an amount has been settled.
        """
        product = self.model.product
        policies = self.policies.take(exits["place"].to_numpy().astype(np.int64))
        for name, ends in product.guarantee_ends(self.model.with_terms(policies)).items():
            has_run_out = ends < policies.duration + self.years + TOLERANCE
            is_own = has_run_out & (target == product.index(name))
            rows = np.flatnonzero(is_own & exits["amount"].is_null().to_numpy())
            if len(rows):
                dead, count = replace(policies, state=target).take(rows), exits["count"].to_numpy()
                whole = project(self.model, dead, np.full(len(rows), self.years), self.earned)
                before = exit_terms(self.model, dead, exits[rows], self.earned)
                self._scheduled(whole.market, count[rows])
                self._scheduled(before.period, -count[rows] * before.was_in_force)

    def survivors(self) -> None:
        """Book the payments of policies with no recorded exit, and mature those that are due."""
        missing, is_due = self.column("missing"), self.column("is_due")
        count, moved = self.column("kept") + missing, self.bereaved.state != self.policies.state
        self._scheduled(self.projection.market, count * ~moved)
        rows = np.flatnonzero(moved & is_in_force(self.model.product, self.bereaved.state))
        if len(rows):
            span, settles = np.full(len(rows), self.years), self.outcomes["settles"].to_numpy()
            later = project(self.model, self.bereaved.take(rows), span, self.earned, settles[rows])
            self._scheduled(later.market, count[rows])
        matured = missing * is_due
        self.by_source.step("maturities", -self.staying * matured)
        benefit = self._maturity(np.arange(len(matured)), matured)
        self._pay("maturities", benefit * matured, np.minimum(self.column("remaining"), self.years))
        left_out = self.outcomes["is_set_aside"].to_numpy() & ~is_due.astype(bool) & (missing > 0)
        self.by_source.change(self.outcomes["policy_id"], -self.staying * missing, left_out)

    def changes(self) -> None:
        """Revalue the kept policies for their new state and bonus, and release changed ones."""
        kept, product = self.column("kept"), self.model.product
        model, before = rolled(self.model, self.years), aged(self.policies, self.years)
        staying = self.staying
        if product.account:
            opening = self.model, self.policies, staying
            period = self.outcomes, self.years, self.earned
            before, staying = with_actual_accounts(self.by_source, opening, *period)
        state = np.array([product.states.index(name) for name in product.live_states])[
            self.outcomes["closing_state"]
            .cast(pl.Enum(product.live_states))
            .to_physical()
            .to_numpy()
        ]
        moved = replace(before, state=state, free_policy_factor=self.column("closing_factor"))
        is_new_spell = np.zeros(len(kept), dtype=bool)
        if model.timed_states:
            onset = self.column("closing_onset")
            moved = replace(moved, parameters={**moved.parameters, ONSET: onset})
            is_new_spell = ~np.isclose(onset, self.column("onset"), 0, NUDGE, equal_nan=True)
        raised = replace(moved, bonus_units=self.column("closing_units"))
        has_moved = (kept > 0) & (
            (state != before.state)
            | is_new_spell
            | (moved.free_policy_factor != before.free_policy_factor)
        )
        has_bonus = (kept > 0) & (raised.bonus_units != before.bonus_units)
        is_changed, has_ended = (
            self.outcomes["is_changed"].to_numpy(),
            self.outcomes["has_ended"].to_numpy(),
        )
        # Having survived to the end of its table, a life is expected to die during the last year.
        nears_end = (model.near_the_end(before) & ~model.near_the_end(self.policies)).any(axis=0)
        touched = has_moved | has_bonus | ((is_changed | nears_end) & (kept > 0) & ~has_ended)
        values = staying * kept
        values[:, touched] = revalued(model, some(before, touched, kept))
        self.by_source.step("deaths", (values - staying * kept) * nears_end)
        change = np.zeros_like(values)
        change[:, has_moved] = revalued(model, some(moved, has_moved, kept)) - values[:, has_moved]
        for name in product.live_states:
            own, source = (
                state == product.index(name),
                _BY_CAUSE[cause_of(product.kind_of_entry(name))],
            )
            self.by_source.step(source, change * own)
            is_undated = own & (self.bereaved.state == self.policies.state)
            self.by_source.gain(source, -self.projection.market.on_move[name] * kept * is_undated)
        values += change
        with_bonus = revalued(model, some(raised, has_bonus, kept))
        self.by_source.step("bonus", with_bonus - values[:, has_bonus])
        values[:, has_bonus] = with_bonus
        self.by_source.change(self.outcomes["policy_id"], -values, is_changed & (kept > 0))

    def vanished(self) -> pl.DataFrame:
        """List the policies that are gone for no known reason, whose value stays unexplained."""
        amounts = dict(zip(AMOUNTS, self.staying * self.column("missing"), strict=True))
        return (
            self.outcomes.with_columns(**amounts)
            .filter((pl.col("missing") > 0) & ~pl.col("is_due") & ~pl.col("is_set_aside"))
            .select("policy_id", *AMOUNTS, count="missing")
        )

    def _scheduled(self, period: Period, count: Floats) -> None:
        """Book the contract's payments, and the return that they gain or lose."""
        self.by_source.gain("premiums", -period.scheduled["premium"] * count)
        self.by_source.gain("benefits", -period.scheduled["benefit"] * count)
        self.by_source.note_commission(period.scheduled["commission"] * count)
        outgo = sum(period.scheduled.values(), np.zeros(len(count)))
        self.by_source.gain("interest", (outgo - period.scheduled_value * self.growth) * count)

    def _pay(self, source: str, amounts: Floats, years: Floats) -> None:
        """Book benefits that are paid after so many years, and the return that is lost on them."""
        self.by_source.gain(source, -amounts)
        self.by_source.gain("interest", amounts * (1 - self.earned.discount(years) * self.growth))

    def _maturity(self, place: Ints, count: Floats) -> Floats:
        """Return the maturity benefit (before the term, the reserve), and book its expense."""
        is_due = self.outcomes["is_due"].to_numpy()[place]
        benefit = self.projection.market.maturity[place]
        expected = benefit
        if self.model.product.account:  # each basis expected an account of its own
            expected = both(self.projection, lambda period: period.maturity)[:, place]
            due = np.flatnonzero(count * is_due)
            model, span = as_earned(self.model, self.earned), np.full(len(due), self.years)
            settles = self.outcomes["settles"].to_numpy()[place[due]]
            matured = project(model, self.policies.take(place[due]), span, self.earned, settles)
            benefit[due] = matured.market.maturity
        costs = (self.staying[:, place] - expected) * count * is_due
        self.by_source.gain("maturities", -costs)
        self.by_source.gain("expenses", costs)
        self.by_source.allow(costs)
        return np.asarray(np.where(is_due, benefit, np.maximum(self.staying[1, place], 0.0)))
