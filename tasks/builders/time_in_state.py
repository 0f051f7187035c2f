"""Building rates and payment terms by time in a state."""

import math
from typing import Any

import numpy as np
import polars as pl

from ultimo.engine.errors import ModelError
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.product import LIMITING_AGE
from ultimo.engine.products.time_in_state import TimeInState
from ultimo.engine.rates.base import CERTAIN
from ultimo.engine.rates.time_in_state import ByTimeInState
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.rates import TableRate
from ultimo.schemas.settings.time_in_state import YEARS_IN, InStateSettings, SpellTerms
from ultimo.tasks.builders.rate_tables import ending


def spell_terms(own: SpellTerms) -> TimeInState:
    """Return an annuity's terms by time in its state, as the engine takes them."""
    states = own.states if isinstance(own, InStateSettings) else ()
    # A limit that no life can reach would only keep the solver from pooling old claims.
    limit = own.limit_years if own.limit_years and own.limit_years < LIMITING_AGE else math.inf
    return TimeInState(own.deferred_years, limit, own.claim_growth, states)


def claim_arguments(own: ProductSettings) -> dict[str, Any]:
    """Return the further arguments of the product's template, if it has terms for claims."""
    return {"claim": spell_terms(own), "waiver": own.waiver} if own.traits.has_claims else {}


def intensities_of(probabilities: Floats, years: Floats | float) -> Floats:
    """Return the constant yearly intensities that give these probabilities over so many years."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.minimum(-np.log1p(-probabilities) / years, CERTAIN))


def termination_table(rows: pl.DataFrame, spec: TableRate, is_mortality: bool) -> ByTimeInState:
    """Build a table by age and time in the state, from the stored rows of one sex and class.

    Each listed duration holds until the next. The ultimate rates, which are by attained age, begin
    when the last select period has lasted as long as the one before it.
    """
    _require_readable(rows, spec)
    listed = rows["duration"].drop_nulls().unique().sort().to_numpy()
    last = listed[-1] + (listed[-1] - listed[-2] if len(listed) > 1 else 1)
    edges = np.append(listed, last) * YEARS_IN[spec.duration_unit]
    periods = len(listed) + rows["duration"].has_nulls()
    ages = rows["age"].fill_null(0).to_numpy()
    places = ages - ages.min(), np.searchsorted(listed, rows["duration"].fill_null(last).to_numpy())
    if len(set(zip(*places, strict=True))) < len(rows):
        raise ModelError("the table has a rate for one sex and another for both, at the same age")
    values = np.full((np.ptp(ages) + spec.ages_per_row + 1, periods), np.nan)
    for later in reversed(range(spec.ages_per_row)):
        values[places[0] + later, places[1]] = rows["value"].to_numpy()
    lengths = np.append(np.diff(edges), 1.0)[:periods]
    years = lengths if spec.per == "period" else YEARS_IN[f"{spec.per or 'year'}s"]
    values = intensities_of(values, years) if spec.kind == "probability" else values / years
    starts = tuple(map(float, edges[:periods]))
    if rows["age"].has_nulls():
        return ByTimeInState(starts, values[:1])
    after = ending(rows, spec, is_mortality)
    for column in values.T:
        end = np.flatnonzero(~np.isnan(column))[-1]
        later_ages = {"close": CERTAIN, "last": column[end], "zero": 0.0, "error": np.nan}
        # A select period that ends at a young age says nothing about the end of life.
        is_short = after == "close" and end < len(column) - 2
        column[end + 1 :] = np.nan if is_short else later_ages[after]
    select = len(listed) if spec.select_age == "onset" else 0
    return ByTimeInState(starts, values, int(ages.min()), select)


def _require_readable(rows: pl.DataFrame, spec: TableRate) -> None:
    """Refuse a table or a setting that leaves open what a rate by time in the state is."""
    by_age, first = rows["age"].is_not_null().any(), rows["duration"].min()
    rules = {
        'clock = "state" needs a table by duration': first is None,
        "the table's first duration must be 0, or the number in first_duration; "
        "add a row for the start of a spell": bool(first),
        "some rows have an age and some have none": by_age and rows["age"].has_nulls(),
        "a table by time in the state cannot also be by year; choose one with year, "
        "and use improvement": rows["year"].n_unique() > 1,
        'a table by time in the state needs select_age = "onset" or "attained": '
        "the age that labels its rows": by_age and spec.select_age not in ("onset", "attained"),
        "a table by time in the state has probabilities or intensities, each constant within its "
        "period": spec.kind == "survivors" or spec.fractional != "constant_force",
        f'a table by {spec.duration_unit} needs per = "year", "month", "week" or "period": '
        "the time that each value is for": spec.duration_unit != "years" and spec.per is None,
    }
    for rule in (rule for rule, is_broken in rules.items() if is_broken):
        raise ModelError(rule)
