"""From the portfolio's columns to the engine's clocks and arrays.

Time is counted in months, each a twelfth of a year, and days, each 1/31 of a month. A policy is
issued at the start of its date and valued at the end of the valuation date. So quarters are
equal, and a policy issued on the 29th to the 31st has an anniversary in every month.
"""

import datetime
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl

from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.engine.products.policies import Policies
from ultimo.engine.products.product import Product
from ultimo.schemas.settings.products import ProductSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.builders.product_keys import by_product

DAYS_A_YEAR = 12 * 31
DEFAULT_FUND = "main"


def day_number(date: pl.Expr) -> pl.Expr:
    """The start of a date, in days since the year 0."""
    month = date.dt.year().cast(pl.Int64) * 12 + date.dt.month() - 1
    return month * 31 + date.dt.day() - 1


@cache
def end_of(date: datetime.date) -> int:
    """The end of a date, in days since the year 0."""
    return int(pl.select(day_number(pl.lit(date + datetime.timedelta(days=1)))).item())


def length_of(date: datetime.date) -> float:
    """The years that a date lasts. A month's last day also holds the days that the month lacks."""
    return (end_of(date) - end_of(date - datetime.timedelta(days=1))) / DAYS_A_YEAR


def has_matured(end_age: pl.Expr) -> pl.Expr:
    """Whether a policy of a frame with clocks has ended; if valid, on the valuation date."""
    ends = pl.min_horizontal("term_years", end_age.cast(pl.Float64) - pl.col("age"))
    return (pl.col("duration") > ends + TOLERANCE).fill_null(False)


def valued_age(product: ProductSettings, exact: pl.Expr) -> pl.Expr:
    """The age at issue by the product's ``age_rule``."""
    if product.age_rule == "exact":
        return exact
    return _whole_age(exact, pl.lit(0.5 if product.age_rule == "nearest_birthday" else 0.0))


def _whole_age(exact: pl.Expr, added: pl.Expr) -> pl.Expr:
    return (exact + added + 1e-9).floor()


def _only_state(product: ProductSettings) -> str | None:
    """The state of all policies in force, if the product is a template that has only one."""
    return "alive" if product.traits.one_state and not product.states else None


def with_clocks(
    frame: pl.DataFrame, settings: ValuationSettings, date: datetime.date
) -> pl.DataFrame:
    """Add ``duration``, ``exact_age`` and the valued ``age`` at issue, and fill in the defaults."""
    now = end_of(date)
    issued = pl.coalesce(day_number(pl.col("issue_date")), now - pl.col("duration_months") * 31)
    from_birth = (issued - day_number(pl.col("birth_date"))) / DAYS_A_YEAR
    exact = pl.coalesce(from_birth, "issue_age")
    rule = by_product(frame, settings, "age_rule", lambda own: own.age_rule)
    whole = _whole_age(exact, pl.when(rule == "nearest_birthday").then(0.5).otherwise(0))
    age = pl.when(rule.fill_null("exact") == "exact").then(exact).otherwise(whole)
    only_fund = next(iter(settings.funds)) if len(settings.funds) == 1 else None
    fund = by_product(frame, settings, "fund", lambda own: own.fund)
    fund = fund.fill_null(pl.lit(only_fund if settings.funds else DEFAULT_FUND, pl.String))
    # The extract of a mixed book calls every policy in force active, whatever its product.
    first_state = by_product(frame, settings, "template", _only_state)
    is_active = pl.col("state").str.to_lowercase() == "active"
    return frame.with_columns(
        state=pl.coalesce(pl.when(is_active).then(first_state), "state"),
        duration=(now - issued) / DAYS_A_YEAR,
        exact_age=exact,
        age=age,
        fund=pl.coalesce("fund", fund),
        count=pl.col("count").fill_null(1.0),
    )


def to_policies(
    frame: pl.DataFrame,
    settings: ValuationSettings,
    date: datetime.date,
    name: str,
    product: Product,
    numbers: Mapping[str, Floats],
) -> Policies:
    """The policies of the product ``name``, from a frame with clocks, with their own ``numbers``.

    One that matured on the valuation date stands at its term with a count of 0, and so is worth 0.
    """

    def column(name: str, empty: float = np.nan) -> Floats:
        values = frame[name]
        if values.null_count() == len(values):
            return np.array(empty)
        return (values.fill_null(empty) if values.has_nulls() else values).to_numpy()

    own, state = settings.products[name], np.zeros(len(frame), dtype=np.int64)
    for number, later in enumerate(product.states[1:], 1):
        state[frame["state"].eq_missing(later).arg_true().to_numpy()] = number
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
