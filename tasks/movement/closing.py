"""Today's side of the movement: its policies on the earlier bases, and then on the new ones."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.movement.arrears import due_since_issue
from ultimo.engine.movement.period import project
from ultimo.engine.movement.rolling import aged, alike, rolled, with_interest_of
from ultimo.engine.numerics.arrays import Flags, Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.table_coverage import gaps
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import depends_on_sex, model_of, policies_of
from ultimo.tasks.movement.amounts import AmountsBySource, both, earned_by, revalued, values_in
from ultimo.tasks.movement.matching import Matched
from ultimo.tasks.runtime.task_io import Batch, Cohort, Output

_ROUNDING = 1e-12
"""Premiums by equivalence that agree to this share are the same."""


def revalue(folder: Path, matched: Matched, batch: Batch, number: int, valued: Output) -> None:
    """Value today's batch ``number`` on the earlier bases, and change them to today's in steps."""
    by_source, frame, origins = AmountsBySource(), batch.read(), matched.read("closing", number)
    closing = values_in(valued)
    by_source.value("closing", closing)
    with blamed_on(matched.later, f"products.{batch.cohort.product}"):
        for rows, cohort in _by_earlier_cohort(matched, batch.cohort, frame):
            part = _Closing(matched, batch.cohort, by_source)
            own = frame.filter(rows), origins.filter(rows), closing[:, rows]
            if cohort is None:
                part.on_todays_bases(*own)
            else:
                part.on_earlier_bases(cohort, *own)
    by_source.write(folder, batch.cohort)


def _by_earlier_cohort(
    matched: Matched, cohort: Cohort, frame: pl.DataFrame
) -> Iterator[tuple[Flags, Cohort | None]]:
    """The rows by the cohort whose earlier model can value them; None where there is none."""
    own = matched.earlier.settings.products.get(cohort.product)
    sex = pl.lit(None, pl.String)
    if own and {*own.amount_columns, *own.time_columns} <= set(frame.columns):
        sex = pl.col("sex") if depends_on_sex(matched.earlier, cohort.product) else pl.lit("")
    sexes = frame.with_columns(sex=sex)["sex"]
    for value in sexes.unique().sort():
        rows = sexes.is_null() if value is None else sexes.eq_missing(value)
        yield rows.to_numpy(), None if value is None else replace(cohort, sex=value)


class _Closing:
    """The steps for some of a batch's policies."""

    def __init__(self, matched: Matched, cohort: Cohort, by_source: AmountsBySource) -> None:
        self.matched, self.cohort, self.by_source = matched, cohort, by_source
        self.model = model_of(matched.later, cohort)

    def on_todays_bases(self, frame: pl.DataFrame, origins: pl.DataFrame, closing: Floats) -> None:
        """What the earlier bases cannot value arrives at its closing value."""
        policies = policies_of(self.matched.later, self.cohort, frame)
        self._arrivals(rolled(self.model, -self.matched.years), policies, origins, closing)

    def on_earlier_bases(
        self, cohort: Cohort, frame: pl.DataFrame, origins: pl.DataFrame, closing: Floats
    ) -> None:
        earlier, years = model_of(self.matched.earlier, cohort), self.matched.years
        model = rolled(earlier, years, index_amounts=False)
        # A premium by equivalence that comes out different now is a change of assumptions.
        premium, kept = frame["premium"], origins["valued_premium"]
        is_repriced = origins["is_same"] & ((premium - kept).abs() > _ROUNDING * premium)
        as_before = frame.with_columns(premium=kept.zip_with(is_repriced, premium))
        policies = policies_of(self.matched.earlier, cohort, as_before)
        policies = replace(policies, year=policies.year + years)
        fits = frame["state"].is_in(model.product.live_states).to_numpy()
        values, fits = _where_possible(model, policies, fits, origins["is_same"].to_numpy())
        if not fits.all():
            self.on_todays_bases(frame.filter(~fits), origins.filter(~fits), closing[:, ~fits])
            frame, origins, closing = frame.filter(fits), origins.filter(fits), closing[:, fits]
            policies, values = policies.take(np.flatnonzero(fits)), values[:, fits]
        self._arrivals(earlier, policies, origins, values)

        between = with_interest_of(self.model, model)
        same_assumptions = alike(between, model) and not is_repriced.any()
        same_interest = alike(*([b.interest for b in m.bases] for m in (between, self.model)))
        if not same_assumptions:
            today = policies_of(self.matched.later, self.cohort, frame)
            assumed = closing if same_interest else revalued(between, today)
            self.by_source.step("assumptions", assumed - values)
            values = assumed
        if not same_interest:
            self.by_source.step("curve", closing - values)

    def _arrivals(
        self, earlier: Model, policies: Policies, origins: pl.DataFrame, values: Floats
    ) -> None:
        """Book the new and the changed records. ``earlier`` runs from the earlier date."""
        by_source, years, is_new = self.by_source, self.matched.years, origins["is_new"].to_numpy()
        by_source.step("new_business", values[:, is_new])
        by_source.change(origins["policy_id"], values, ~is_new & ~origins["is_same"].to_numpy())
        new = aged(policies.take(np.flatnonzero(is_new)), -years)
        earned = earned_by(self.matched, self.cohort.fund, earlier.market.interest)
        growth = 1 / earned.discount(np.array([years]))[0]
        projection = project(earlier, new, np.full(len(new), years), earned)
        costs = both(projection, lambda p: p.scheduled["expense"] + p.scheduled["commission"])
        self._cash(projection.market.scheduled_value * growth, costs)
        late = new.take(np.flatnonzero(new.duration > TOLERANCE))
        if len(late):
            due = [due_since_issue(earlier, b, late) for b in (earlier.market, earlier.technical)]
            costs = np.stack([own["expense"] + own["commission"] for own in due])
            self._cash(np.sum(list(due[0].values()), axis=0), costs)

    def _cash(self, outgo: Floats, costs: Floats) -> None:
        """Book the market basis's ``outgo``; each basis allows for its own ``costs``."""
        self.by_source.gain("new_business", costs[0] - costs - outgo)
        self.by_source.gain("expenses", costs)
        self.by_source.allow(costs)


def _where_possible(
    model: Model, policies: Policies, fits: Flags, is_same: Flags
) -> tuple[Floats, Flags]:
    """Values on an earlier model, and which policies have them.

    The unchanged have been valued on it before. The others may lie outside its terms or tables.
    """
    values = np.zeros((2, len(policies)))
    fits = fits & (policies.duration <= model.with_terms(policies).term + TOLERANCE)
    others = np.flatnonzero(fits & ~is_same)
    for gap in gaps(model, policies.take(others)):
        fits[others[gap.rows]] = False
    values[:, fits] = revalued(model, policies.take(np.flatnonzero(fits)))
    return values, fits
