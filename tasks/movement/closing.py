"""The closing side of the movement: today's policies on the earlier bases, then on today's."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ultimo.engine.movement.arrears import due_since_issue
from ultimo.engine.movement.period import project
from ultimo.engine.movement.rolling import aged, alike, rolled, with_interest_of
from ultimo.engine.numerics.arrays import Flags, Floats, Ints
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import ONSET
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.engine.valuation.table_coverage import gaps
from ultimo.schemas.portfolio import TERMS
from ultimo.tasks.builders.bases import blamed_on
from ultimo.tasks.builders.models import policies_of
from ultimo.tasks.builders.numbers import has_number, numbers_of
from ultimo.tasks.builders.policies import onset_in
from ultimo.tasks.builders.splitting import rows_at
from ultimo.tasks.builders.variants import Variant, split, variants_of
from ultimo.tasks.movement.amounts import AmountsBySource, both, earned_by, revalued, values_in
from ultimo.tasks.movement.matching import Matched
from ultimo.tasks.runtime.task_io import Batch, Cohort, Output, Setup

_ROUNDING = 1e-12
"""Premiums by equivalence that agree to this share are the same."""


def revalue(folder: Path, matched: Matched, batch: Batch, number: int, valued: Output) -> None:
    """Book the closing value of today's batch ``number``, and the steps that lead to it.

    Those are new business, changed records, and the changes of assumptions and of the curve.
    ``valued`` is the batch's output from the reserves stage.
    """
    by_source, origins = AmountsBySource(), matched.read("closing", number)
    closing = values_in(valued)
    by_source.value("closing", closing)
    with blamed_on(matched.later, f"products.{batch.cohort.product}"):
        for variant in variants_of(matched.later, batch):
            part, known = _Closing(matched, variant, by_source), variant.part_of(origins)
            frame = variant.rows.hstack(known.select(pl.selectors.starts_with(TERMS)))
            for places, earlier in _by_earlier_variant(matched.earlier, variant.cohort, frame):
                values = closing[:, variant.places[places]]
                own = rows_at(frame, places), rows_at(known, places), values
                if earlier is None:
                    part.on_todays_bases(*own)
                else:
                    part.on_earlier_bases(earlier, *own)
    by_source.write(folder, batch.cohort)


def _by_earlier_variant(
    earlier: Setup, cohort: Cohort, frame: pl.DataFrame
) -> Iterator[tuple[Ints, Variant | None]]:
    """Yield row numbers with the earlier variant that can value them, or None if none can."""
    left = np.ones(len(frame), dtype=bool)
    for variant in split(earlier, frame, cohort.fund):
        if not isinstance(variant, Variant):
            continue
        own, places = variant.settings, variant.places
        if not {*own.amount_columns, *own.time_columns} <= set(frame.columns):
            continue
        if own.has_known_second_life:
            is_given = frame["second_age"].is_not_null() if "second_age" in frame else None
            places = places[:0] if is_given is None else places[is_given.to_numpy()[places]]
        for setting in numbers_of(variant.setup):
            places = places[frame[places].select(has_number(setting)).to_series().to_numpy()]
        if len(places):
            left[places] = False
            yield places, variant
    if left.any():
        yield np.flatnonzero(left), None


class _Closing:
    """Books the closing steps for the policies of one of today's variants."""

    def __init__(self, matched: Matched, variant: Variant, by_source: AmountsBySource) -> None:
        self.matched, self.by_source = matched, by_source
        self.setup, self.cohort, self.model = variant.setup, variant.cohort, variant.model

    def on_todays_bases(self, frame: pl.DataFrame, origins: pl.DataFrame, closing: Floats) -> None:
        """Book new and changed policies at their closing value, where no earlier basis applies."""
        policies = policies_of(self.setup, self.cohort, frame)
        self._arrivals(rolled(self.model, -self.matched.years), policies, origins, closing)

    def on_earlier_bases(
        self, before: Variant, frame: pl.DataFrame, origins: pl.DataFrame, closing: Floats
    ) -> None:
        """Book new and changed policies on the earlier bases, then new assumptions and curve."""
        earlier, years = before.model, self.matched.years
        model = rolled(earlier, years, index_amounts=False)
        # A premium by equivalence that comes out different now is a change of assumptions.
        premium, kept = frame["premium"], origins["valued_premium"]
        is_repriced = origins["is_same"] & ((premium - kept).abs() > _ROUNDING * premium)
        as_before = frame.with_columns(premium=kept.zip_with(is_repriced, premium))
        policies = policies_of(before.setup, before.cohort, as_before)
        policies = replace(policies, year=policies.year + years)
        if ONSET in policies.parameters:  # the records are today's, so onsets count back from today
            onset = frame.select(onset_in(frame, self.setup.date)).to_series().to_numpy()
            policies = replace(policies, parameters={**policies.parameters, ONSET: onset})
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
            today = policies_of(self.setup, self.cohort, frame)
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
    """Value policies on an earlier model, and return the values and which policies have one.

    Unchanged policies have been valued on it before. The others may lie outside its terms or
    tables.
    """
    values = np.zeros((2, len(policies)))
    fits = fits & (policies.duration <= model.with_terms(policies).term + TOLERANCE)
    others = np.flatnonzero(fits & ~is_same)
    for gap in gaps(model, policies.take(others)):
        fits[others[gap.rows]] = False
    values[:, fits] = revalued(model, policies.take(np.flatnonzero(fits)))
    return values, fits
