"""Deriving ages and durations from the portfolio's columns, and the engine's arrays from those.

Time is counted in months, each a twelfth of a year, and days, each 1/31 of a month. A policy is
issued at the start of its date and valued at the end of the valuation date. So quarters are equal,
and a policy issued on the 29th to the 31st has an anniversary in every month. A policy's *clocks*
are the age at issue and the duration that ``with_clocks`` adds.
"""

import datetime
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl

from ultimo.data.frames import few_values
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.dates import ONSET
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import Product
from ultimo.schemas.portfolio import HAS_SECOND_LIFE
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.builders.product_keys import by_product
from ultimo.tasks.builders.second_lives import parameters_of_second
from ultimo.tasks.builders.splitting import Codes

DAYS_A_YEAR = 12 * 31
DEFAULT_FUND = "main"


def day_number(date: pl.Expr) -> pl.Expr:
    """Count the days from the year 0 to the start of a date, with 31 days to every month."""
    month = date.dt.year().cast(pl.Int64) * 12 + date.dt.month() - 1
    return month * 31 + date.dt.day() - 1


def divided(days: pl.Expr, by: int) -> pl.Expr:
    """Divide exactly, so that a policy's age and duration do not depend on the rows beside it.

    Polars divides a single row by a number, but multiplies several rows by its reciprocal.
    """
    return days / (days * 0 + by)


@cache
def end_of(date: datetime.date) -> int:
    """Count the days from the year 0 to the end of a date, with 31 days to every month."""
    return int(pl.select(day_number(pl.lit(date + datetime.timedelta(days=1)))).item())


def length_of(date: datetime.date) -> float:
    """Return a date's length in years. A short month's last day includes the days it lacks."""
    return (end_of(date) - end_of(date - datetime.timedelta(days=1))) / DAYS_A_YEAR


def has_matured(end_age: pl.Expr) -> pl.Expr:
    """Test whether a policy is past its term or ``end_age``, in a frame from ``with_clocks``.

    A valid policy can only be so if it matured on the valuation date.
    """
    ends = pl.min_horizontal("term_years", end_age.cast(pl.Float64) - pl.col("age"))
    return (pl.col("duration") > ends + TOLERANCE).fill_null(False)


def valued_age(rule: pl.Expr, exact: pl.Expr) -> pl.Expr:
    """Round the ``exact`` age at issue by each row's ``age_rule``; an empty rule keeps it exact."""
    whole = (exact + pl.when(rule == "nearest_birthday").then(0.5).otherwise(0) + 1e-9).floor()
    return pl.when(rule.fill_null("exact") == "exact").then(exact).otherwise(whole)


def _only_state(product: ProductSettings) -> str | None:
    """The state of all policies in force, if the product is a template that has only one."""
    return "alive" if product.traits.one_state and not product.states else None


def with_clocks(
    frame: pl.DataFrame, settings: ValuationSettings, date: datetime.date
) -> pl.DataFrame:
    """Add ``duration``, ``exact_age`` and the valued ``age`` at issue, and fill in the defaults."""
    now = end_of(date)
    issued = pl.coalesce(day_number(pl.col("issue_date")), now - pl.col("duration_months") * 31)
    days = frame.select(duration=now - issued, age=issued - day_number(pl.col("birth_date")))
    duration, from_birth = days.select(divided(pl.col(name), DAYS_A_YEAR) for name in days.columns)
    exact = pl.coalesce(from_birth, "issue_age")
    age = valued_age(by_product(frame, settings, "age_rule", lambda own: own.age_rule), exact)
    only_fund = next(iter(settings.funds)) if len(settings.funds) == 1 else None
    fund = by_product(frame, settings, "fund", lambda own: own.fund)
    fund = fund.fill_null(pl.lit(only_fund if settings.funds else DEFAULT_FUND, pl.String))
    # The extract of a mixed book calls every policy in force active, whatever its product.
    state = pl.col("state")
    spellings = few_values(frame["state"]) or frame["state"].unique()
    if active := [own for own in spellings if own and own.lower() == "active"]:
        first_state = by_product(frame, settings, "template", _only_state)
        state = pl.coalesce(pl.when(state.is_in(active)).then(first_state), state)
    frame = frame.with_columns(
        state=state,
        duration=duration,
        exact_age=exact,
        age=age,
        fund=pl.coalesce("fund", fund),
        count=pl.col("count").fill_null(1.0),
    )
    return _with_second_age(frame, settings, issued) if settings.has_second_lives else frame


def _second_age_rule(product: ProductSettings) -> str:
    return (product.second_life and product.second_life.age_rule) or product.age_rule


def _state_of_two(product: ProductSettings) -> str | None:
    """The state that ``alive`` stands for in a policy on two lives."""
    return "both" if product.second_life and product.second_life.changes_the_product else None


def _with_second_age(
    frame: pl.DataFrame, settings: ValuationSettings, issued: pl.Expr
) -> pl.DataFrame:
    """Add ``second_exact_age`` and the valued ``second_age``, given the day number of issue."""
    days = frame.select(days=issued - day_number(pl.col("second_birth_date")))
    exact = pl.coalesce(
        days.select(divided(pl.col("days"), DAYS_A_YEAR))["days"], "second_issue_age"
    )
    varying = "age_rule", "second_life"
    rule = by_product(frame, settings, varying, _second_age_rule)
    is_alive = HAS_SECOND_LIFE & (pl.col("state") == "alive")
    both = pl.when(is_alive).then(by_product(frame, settings, "second_life", _state_of_two))
    return frame.with_columns(
        second_exact_age=exact, second_age=valued_age(rule, exact), state=pl.coalesce(both, "state")
    )


def onset_in(frame: pl.DataFrame, date: datetime.date) -> pl.Expr:
    """Give the years from issue to the start of the present state, in a frame with clocks."""
    if (
        frame.schema.get("onset_date") != pl.Date
        or frame.schema.get("months_in_state") != pl.Float64
    ):
        return pl.lit(None, pl.Float64)
    days = pl.coalesce(
        end_of(date) - day_number(pl.col("onset_date")), pl.col("months_in_state") * 31
    )
    return pl.col("duration") - divided(days, DAYS_A_YEAR)


def to_policies(
    frame: pl.DataFrame,
    settings: ValuationSettings,
    date: datetime.date,
    name: str,
    product: Product,
    numbers: Mapping[str, Floats],
) -> Policies:
    """Convert rows of the product ``name``, from ``with_clocks``, to the engine's arrays.

    ``numbers`` has further parameters by policy. A policy that matured on the valuation date is put
    at its term with a count of 0, and so is worth 0.
    """

    def column(name: str, empty: float = np.nan) -> Floats:
        values = frame[name]
        if values.null_count() == len(values):
            return np.array(empty)
        numbers = values.to_numpy()  # with NaN for null, which no valid cell is
        return np.where(np.isnan(numbers), empty, numbers) if values.has_nulls() else numbers

    own, state = settings.products[name], np.zeros(len(frame), dtype=np.int64)
    for given, places in Codes(frame).groups("state", np.arange(len(frame))):
        if given in product.states[1:]:
            state[places] = product.states.index(given)
    if (
        "onset_date" in frame
        and (onsets := frame.select(onset_in(frame, date)).to_series()).count()
    ):
        numbers = {**numbers, ONSET: onsets.to_numpy()}
    policies = Policies.of(
        frame["age"].to_numpy(),
        duration=column("duration"),
        term=column("term_years"),
        year=end_of(date) / DAYS_A_YEAR,
        state=state,
        count=column("count"),
        mortality_loading=column("mortality_loading", 1.0),
        free_policy_factor=column("free_policy_factor", 1.0),
        bonus_units=column("bonus_units", 0.0),
        parameters={
            **{name: column(name) for name in ("premium_years", *own.time_columns)},
            **numbers,
            **parameters_of_second(own, frame, column),
        },
        amounts={name: column(name) for name in ("benefit", "premium", *own.amount_columns)},
        age_rounding=0.0 if own.age_rule == "exact" else column("age") - column("exact_age"),
    )
    end_age = np.nan if product.end_age is None else product.end_age
    overdue = policies.duration - np.fmin(policies.term, end_age - policies.issue_age)
    matured = (overdue > TOLERANCE) & (overdue < length_of(date) + TOLERANCE)
    if not matured.any():
        return policies
    overdue = np.where(matured, overdue, 0.0)
    return replace(
        policies,
        duration=policies.duration - overdue,
        year=policies.year - overdue,
        count=policies.count * ~matured,
    )
