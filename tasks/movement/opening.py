"""The earlier version's side of the movement: what was expected of its policies, and what came."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.movement.period import LAPSES, Cause, Period, cause_of, project
from ultimo.engine.movement.rolling import aged, rolled
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.products.product import DEAD
from ultimo.schemas.results.movement import VANISHED_POLICIES
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import model_of, policies_of
from ultimo.tasks.movement.amounts import AMOUNTS, Ledger, both, earned_by, revalued, some
from ultimo.tasks.movement.matching import Matched
from ultimo.tasks.runtime.task_io import Batch, write_result

_BY_CAUSE: dict[Cause, str] = {"death": "deaths", "lapse": "lapses", "other": "state_changes"}
_BY_EXIT = {
    "death": "deaths",
    "lapse": "lapses",
    "surrender": "lapses",
    "maturity": "maturities",
    "other": "state_changes",
}
_TARGETS = {"death": (DEAD,), "lapse": LAPSES, "surrender": LAPSES[::-1]}
"""The states whose benefit an exit gets: the first that the product can move to."""


def roll_forward(folder: Path, matched: Matched, batch: Batch, number: int) -> None:
    """Follow the earlier version's batch ``number`` through the period, on its own bases."""
    with blamed_on(matched.earlier, f"products.{batch.cohort.product}"):
        side = _Opening(matched, batch, number)
        side.expected()
        side.exits(matched.read("exits", number))
        side.survivors()
        side.changes()
        write_result(
            folder,
            VANISHED_POLICIES,
            side.vanished().with_columns(cohort=pl.lit(batch.cohort.name)),
        )
    side.ledger.write(folder, batch.cohort)


class _Opening:
    """The batch, projected for one policy of each row."""

    def __init__(self, matched: Matched, batch: Batch, number: int) -> None:
        self.ledger, self.years = Ledger(), matched.years
        self.fates = fates = matched.read("opening", number)
        frame = batch.read().with_columns(
            pl.col("premium").fill_null(fates["valued_premium"]).fill_null(0.0), count=pl.lit(1.0)
        )
        self.model = model_of(matched.earlier, batch.cohort)
        self.policies = policies_of(matched.earlier, batch.cohort, frame)
        self.earned = earned_by(matched, batch.cohort.fund, self.model.market.interest)
        self.growth = 1 / self.earned.discount(np.array([self.years]))[0]
        span = np.full(len(frame), self.years)
        self.projection = project(self.model, self.policies, span, self.earned)
        self.staying = both(self.projection, lambda period: period.staying)

    def column(self, name: str) -> Floats:
        return self.fates[name].to_numpy()

    def expected(self) -> None:
        """The opening value and all that its basis expected, exits and changes of state too."""
        ledger, count, projection = self.ledger, self.column("count"), self.projection
        opening = np.stack([self.column("market_value"), self.column("technical_reserve")])
        ledger.value("opening", opening)
        ledger.gain("interest", opening * (self.growth - 1))
        ledger.step("expected_interest", both(projection, lambda p: p.interest) * count, "interest")
        premiums = both(projection, lambda p: p.payments["premium"]) * count
        ledger.step("expected_premiums", -premiums, "premiums")
        benefits = both(projection, lambda p: p.payments["benefit"]) * count
        ledger.step("expected_benefits", -benefits, "benefits")
        costs = both(projection, lambda p: p.payments["expense"] + p.payments["commission"]) * count
        ledger.step("expected_expenses", -costs, "expenses")
        ledger.allow(costs)
        for cause, source in _BY_CAUSE.items():
            periods = (projection.market, projection.technical)
            ledger.step(source, -np.stack([p.changes[cause] for p in periods]) * count)
            claims = np.stack([p.claims[cause] for p in periods]) * count
            ledger.gain(source, claims)
            ledger.gain("benefits", -claims)

    def exits(self, exits: pl.DataFrame) -> None:
        """Each recorded exit frees its value, ends its payments and gets its benefit."""
        place, count, years = (exits[name].to_numpy() for name in ("place", "count", "years"))
        place, given = place.astype(np.int64), exits["amount"].fill_null(np.nan).to_numpy()
        until = project(self.model, self.policies.take(place), years, self.earned).market
        self._scheduled(until, count)
        years = np.minimum(years, self.column("remaining")[place])
        possible = {move.target for move, _ in self.model.rates}
        for cause, source in _BY_EXIT.items():
            own = (exits["cause"] == cause).to_numpy()
            self.ledger.step(source, -self.staying[:, place] * count * own)
            target = next((t for t in _TARGETS.get(cause, ()) if t in possible), "")
            benefit = until.on_move[target]
            if cause == "maturity":
                benefit = self._maturity(place, count * own)
            self._pay(source, np.where(np.isnan(given), benefit * count, given) * own, years)

    def survivors(self) -> None:
        """The others pay and are paid to the end. Those whose term is up mature unrecorded."""
        missing, is_due = self.column("missing"), self.column("is_due")
        self._scheduled(self.projection.market, self.column("kept") + missing)
        matured = missing * is_due
        self.ledger.step("maturities", -self.staying * matured)
        benefit = self._maturity(np.arange(len(matured)), matured)
        self._pay("maturities", benefit * matured, np.minimum(self.column("remaining"), self.years))
        left_out = missing * (self.column("is_set_aside") & ~is_due.astype(bool))
        self.ledger.step("policy_changes", -self.staying * left_out)

    def changes(self) -> None:
        """Revalue the kept policies for their state, then for bonus, and release the changed."""
        kept, product = self.column("kept"), self.model.product
        model, before = rolled(self.model, self.years), aged(self.policies, self.years)
        state = np.array([product.states.index(name) for name in product.live_states])[
            self.fates["closing_state"].cast(pl.Enum(product.live_states)).to_physical().to_numpy()
        ]
        moved = replace(before, state=state, free_factor=self.column("closing_factor"))
        raised = replace(moved, bonus_units=self.column("closing_units"))
        has_moved = (kept > 0) & (
            (state != before.state) | (moved.free_factor != before.free_factor)
        )
        has_bonus = (kept > 0) & (raised.bonus_units != before.bonus_units)
        is_changed, has_ended = (
            self.fates["is_changed"].to_numpy(),
            self.fates["has_ended"].to_numpy(),
        )
        touched = has_moved | has_bonus | (is_changed & (kept > 0) & ~has_ended)
        values = self.staying * kept
        values[:, touched] = revalued(model, some(before, touched, kept))
        change = np.zeros_like(values)
        change[:, has_moved] = revalued(model, some(moved, has_moved, kept)) - values[:, has_moved]
        for name in product.live_states:
            own, source = state == product.index(name), _BY_CAUSE[cause_of(name)]
            self.ledger.step(source, change * own)
            self.ledger.gain(source, -self.projection.market.on_move[name] * kept * own)
        values += change
        with_bonus = revalued(model, some(raised, has_bonus, kept))
        self.ledger.step("bonus", with_bonus - values[:, has_bonus])
        values[:, has_bonus] = with_bonus
        self.ledger.step("policy_changes", -values * is_changed)

    def vanished(self) -> pl.DataFrame:
        """The policies that are gone for no known reason. No step takes their value away."""
        amounts = dict(zip(AMOUNTS, self.staying * self.column("missing"), strict=True))
        return (
            self.fates.with_columns(**amounts)
            .filter((pl.col("missing") > 0) & ~pl.col("is_due") & ~pl.col("is_set_aside"))
            .select("policy_id", *AMOUNTS, count="missing")
        )

    def _scheduled(self, period: Period, count: Floats) -> None:
        """Book the contract's payments, and the return that they gain or lose."""
        self.ledger.gain("premiums", -period.scheduled["premium"] * count)
        self.ledger.gain("benefits", -period.scheduled["benefit"] * count)
        outgo = sum(period.scheduled.values(), np.zeros(len(count)))
        self.ledger.gain("interest", (outgo - period.scheduled_value * self.growth) * count)

    def _pay(self, source: str, amounts: Floats, years: Floats) -> None:
        """Book benefits that are paid after so many years, and the return that is lost on them."""
        self.ledger.gain(source, -amounts)
        self.ledger.gain("interest", amounts * (1 - self.earned.discount(years) * self.growth))

    def _maturity(self, place: Ints, count: Floats) -> Floats:
        """The benefit on maturity: before the term, the reserve. Its expense is allowed for."""
        is_due = self.fates["is_due"].to_numpy()[place]
        benefit = self.projection.market.maturity[place]
        costs = (self.staying[:, place] - benefit) * count * is_due
        self.ledger.gain("maturities", -costs)
        self.ledger.gain("expenses", costs)
        self.ledger.allow(costs)
        return np.asarray(np.where(is_due, benefit, np.maximum(self.staying[1, place], 0.0)))
