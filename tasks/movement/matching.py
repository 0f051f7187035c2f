"""Matching the earlier policies with today's, by ``policy_id``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ultimo.data.frames import read_frame
from ultimo.engine.numerics.tolerances import TOLERANCE
from ultimo.schemas.faults import listed
from ultimo.schemas.portfolio import TERMS
from ultimo.tasks.builders.numbers import numbers_of
from ultimo.tasks.builders.policies import DAYS_A_YEAR, day_number, end_of, has_matured
from ultimo.tasks.builders.variants import by_variant, variants_of
from ultimo.tasks.inputs.set_aside import rows_set_aside
from ultimo.tasks.movement.earlier import published_values, years_between
from ultimo.tasks.movement.policy_changes import implausible_changes, slipped, write_changed_fields
from ultimo.tasks.movement.records import SLACK, actuals_of, exits_since
from ultimo.tasks.runtime.task_io import INPUTS, Batch, Output, Setup, write_warnings

_TERMS = (
    "product",
    "fund",
    "sex",
    "age",
    "term_years",
    "benefit",
    "premium_years",
    "mortality_loading",
)
_LISTED = 5


@dataclass(frozen=True)
class Side:
    """One of the two valuations compared: its setup, stored ``inputs`` and priced batches."""

    setup: Setup
    inputs: Output
    batches: Sequence[Batch]


@dataclass(frozen=True)
class Matched:
    """The two valuations' setups, and the ``output`` of ``match_policies``."""

    earlier: Setup
    later: Setup
    output: Output

    @property
    def years(self) -> float:
        """The length of the period between the two valuations, in years."""
        return years_between(self.earlier.date, self.later.date)

    def read(self, name: str, batch: int | None = None) -> pl.DataFrame:
        """Read a table that ``match_policies`` wrote.

        ``actuals`` has the actual figures by fund. The others need a batch's number: ``opening``
        says what became of each earlier policy, ``exits`` lists their exits, and ``closing`` says
        whether each of today's policies is new, changed or the same.
        """
        suffix = "" if batch is None else f"-{batch}"
        return read_frame(self.output.folder / f"{name}{suffix}.arrow")


def match_policies(folder: Path, earlier: Side, later: Side) -> None:
    """Work out what became of each earlier policy, and where each of today's comes from.

    The tables are written for ``Matched.read``, with warnings about records that look wrong.
    """
    years = years_between(earlier.setup.date, later.setup.date)
    before, after = _records(earlier), _records(later)
    exits = exits_since(later.setup, earlier.inputs, after)
    # A policy that matured on the earlier date was settled in the period that ended then.
    exits = exits.join(before.filter("has_matured"), on="policy_id", how="anti")
    published = published_values(earlier.inputs).drop("count")
    exited = exits.group_by("policy_id").agg(exited=pl.sum("count"))
    pairs = pl.concat([before, _contracts(earlier)], how="horizontal")
    for other in (published, exited, after.rename(lambda name: f"new {name}")):
        key = "policy_id" if "policy_id" in other.columns else "new policy_id"
        pairs = pairs.join(
            other, left_on="policy_id", right_on=key, how="left", maintain_order="left"
        )
    differences = _differences(pairs, years)
    pairs = _with_outcomes(pairs, later, years, differences)
    changed = pairs.filter("is_changed", pl.col("new count") > 0)
    write_changed_fields(folder, changed, differences, later.inputs)
    for number, part in pairs.partition_by("batch", as_dict=True).items():
        part.drop("^new .*$", "live_states").write_ipc(folder / f"opening-{number[0]}.arrow")
        _timed(exits, part, earlier.setup, years).write_ipc(folder / f"exits-{number[0]}.arrow")
    # The earlier bases may depend on columns that today's portfolio no longer has.
    gone = [name for name in before.columns if name.startswith(TERMS) and name not in after.columns]
    known = pairs.select("policy_id", "valued_premium", *gone, is_same=~pl.col("is_changed"))
    origins = (
        after.drop("valued_premium")
        .join(known, on="policy_id", how="left", maintain_order="left")
        .select(
            "batch",
            "policy_id",
            "valued_premium",
            *gone,
            is_same=pl.col("is_same").fill_null(False),
            is_new=pl.col("is_same").is_null() & ~pl.col("policy_id").is_in(_set_aside(earlier)),
        )
    )
    for number, part in origins.partition_by("batch", as_dict=True).items():
        part.write_ipc(folder / f"closing-{number[0]}.arrow")
    funds = (batch.cohort.fund for side in (earlier, later) for batch in side.batches)
    actuals_of(later.setup, funds).write_ipc(folder / "actuals.arrow")
    old_arrivals = after.filter(origins["is_new"], pl.col("duration") > years + 1)
    write_warnings(folder, _record_warnings(exits, pairs, old_arrivals, earlier.setup))
    own = (side.setup.settings.product_cases() for side in (earlier, later))
    columns = {
        name for products in own for _, product in products for name in product.amount_columns
    }
    amounts = ["benefit", *(f"own {name}" for name in sorted({"premium", *columns} - {"benefit"}))]
    amounts = [name for name in amounts if name in changed.columns]
    write_warnings(folder, implausible_changes(changed, amounts, years))


def _own_columns(setup: Setup, product: str) -> set[str]:
    """Return the amount and time columns that a product uses beyond those that all products do."""
    cases = setup.settings.cases_of(product)
    named = (name for own in cases for name in (*own.amount_columns, *own.time_columns))
    return {"premium", *named} - set(_TERMS)


def _records(side: Side) -> pl.DataFrame:
    """Return the columns that each policy's value depends on; a product's own start with "own"."""
    return pl.concat(
        (
            read_frame(batch.policies.path)  # with only the premiums that are given
            .with_columns(
                valued_premium=batch.read()["premium"],
                has_matured=has_matured(
                    by_variant(variants_of(side.setup, batch), lambda own: own.product.end_age)
                ),
            )
            .select(
                *_TERMS,
                "policy_id",
                "duration",
                "exact_age",
                "valued_premium",
                "has_matured",
                pl.col("count") * ~pl.col("has_matured"),
                "state",
                pl.col("free_policy_factor").fill_null(1.0),
                pl.col("bonus_units").fill_null(0.0),
                pl.col(sorted(_own_columns(side.setup, batch.cohort.product))).name.prefix("own "),
                pl.selectors.starts_with(TERMS),
                batch=pl.lit(number),
            )
            for number, batch in enumerate(side.batches)
        ),
        how="diagonal",
    )


def _contracts(side: Side) -> pl.DataFrame:
    """Return each policy's ``remaining`` term and live states, and whether it ``is_indexed``.

    The column ``uses terms.NAME`` says whether its settings depend on the portfolio's column NAME.
    """
    parts = []
    for variant in (own for batch in side.batches for own in variants_of(side.setup, batch)):
        policies, product = variant.policies, variant.product
        used = {*variant.values, *(own.column for own in numbers_of(variant.setup))} - {"sex"}
        remaining = variant.model.with_terms(policies).term - policies.duration
        parts.append(
            pl.DataFrame({"remaining": remaining}).with_columns(
                *(pl.lit(True).alias(f"uses {TERMS}{column}") for column in sorted(used)),
                live_states=pl.lit(list(product.live_states)),
                is_indexed=any(own.follows_prices and own.per for own in product.payments),
            )
        )
    return pl.concat(parts, how="diagonal")


def _set_aside(side: Side) -> pl.Series:
    """Return the ids of the policies that a valuation left out as invalid, as one list."""
    rows = rows_set_aside(side.inputs.folder)["row"].implode()
    portfolio = pl.scan_parquet(side.inputs.folder / INPUTS / "portfolio.parquet", glob=False)
    listed = portfolio.filter(pl.col("row").cast(pl.Int64).is_in(rows)).select("policy_id")
    return listed.collect()["policy_id"].implode()


def _staying() -> pl.Expr:
    """Count the policies of a row that have no recorded exit."""
    return (pl.col("count") - pl.col("exited").fill_null(0.0)).clip(0.0)


def _differences(pairs: pl.DataFrame, years: float) -> dict[str, pl.Expr]:
    """Test, for each field, whether the new record differs from the old one rolled forward."""

    def differs(name: str) -> pl.Expr:
        new = pl.col(f"new {name}") if f"new {name}" in pairs.columns else pl.lit(None)
        return pl.col(name).ne_missing(new)

    compared = [*_TERMS, *(name for name in pairs.columns if name.startswith("own "))]
    factor, count = pl.col("free_policy_factor"), pl.col("count")
    # A column that the settings have begun or ceased to vary by is a change of assumptions.
    terms = [name for name in pairs.columns if {f"uses {name}", f"new {name}"} <= {*pairs.columns}]
    return {
        **{n.removeprefix(TERMS): pl.col(f"uses {n}").fill_null(False) & differs(n) for n in terms},
        **{name.removeprefix("own "): differs(name) for name in compared},
        "duration": slipped(years) > TOLERANCE,
        "free_policy_factor": (factor < 1) & differs("free_policy_factor"),
        "count": (pl.col("new count") > _staying() * (1 + SLACK)) | (count == 0),
    }


def _with_outcomes(
    pairs: pl.DataFrame, later: Side, years: float, differences: dict[str, pl.Expr]
) -> pl.DataFrame:
    """Add how many policies of each row are ``kept`` or ``missing``, and how the kept changed.

    ``closing_state``, ``closing_factor`` and ``closing_units`` are the new record's state,
    free-policy factor and bonus units, as far as the earlier contract can take them. Any other
    difference sets ``is_changed``.
    """

    def new(name: str) -> pl.Expr:
        return pl.col(f"new {name}") if f"new {name}" in pairs.columns else pl.lit(None)

    product, factor = pl.col("product"), pl.col("free_policy_factor")
    is_known, is_indexed = pl.col("live_states").list.contains(new("state")), pl.col("is_indexed")
    has_ended = pl.col("remaining") < years - TOLERANCE
    goes_on = (is_known & (product == new("product")) & ~has_ended).fill_null(False)
    staying, is_due = _staying(), pl.col("remaining") < years + TOLERANCE
    kept = pl.min_horizontal(staying, new("count").fill_null(0.0))
    return pairs.with_columns(
        kept=kept,
        missing=pl.when(staying - kept > SLACK * pl.col("count")).then(staying - kept).otherwise(0),
        has_ended=has_ended,
        is_due=is_due,
        settles=has_ended | (is_due & (kept == 0)),
        is_set_aside=pl.col("policy_id").is_in(_set_aside(later)),
        is_changed=pl.any_horizontal(*differences.values(), is_indexed, ~goes_on).fill_null(True),
        has_returned=pl.col("exited").is_not_null() & (new("count") > staying * (1 + SLACK)),
        closing_state=pl.when(goes_on).then(new("state")).otherwise("state"),
        closing_factor=pl.when(goes_on & (factor == 1))
        .then(new("free_policy_factor"))
        .otherwise(factor),
        closing_units=pl.when(goes_on).then(new("bonus_units")).otherwise("bonus_units"),
    )


def _days_in_force(earlier: Setup) -> pl.Expr:
    """Count the days from the end of the earlier date to the end of an exit's date."""
    return day_number(pl.col("date") + pl.duration(days=1)) - end_of(earlier.date)


def _timed(exits: pl.DataFrame, part: pl.DataFrame, earlier: Setup, years: float) -> pl.DataFrame:
    """Return a batch's exits, with each policy's row (``place``) and the ``years`` to its exit."""
    places = part.select("policy_id", "remaining", "settles").with_row_index("place")
    timed = exits.with_columns(years=(_days_in_force(earlier) / DAYS_A_YEAR).fill_null(years))
    timed = timed.select("policy_id", "cause", "count", "amount", "years")
    return timed.join(places, on="policy_id", maintain_order="left")


def _record_warnings(
    exits: pl.DataFrame, pairs: pl.DataFrame, old_arrivals: pl.DataFrame, earlier: Setup
) -> Iterator[tuple[str, str]]:
    """Yield warnings about exits and new policies that do not fit the period or the portfolios."""
    terms = exits.join(pairs.select("policy_id", "remaining", "is_due"), on="policy_id")
    terms, is_maturity = terms.sort("row"), pl.col("cause") == "maturity"
    # A day's grace, for files that give the anniversary as the last day.
    is_after_term = _days_in_force(earlier) > pl.col("remaining") * DAYS_A_YEAR + 1.5
    cases = {
        "policies issued over a year before the period count as new business": old_arrivals,
        "exits dated after the end of the term are taken to be at that end": (
            terms.filter(is_after_term & ~is_maturity)
        ),
        "maturities before the term get the technical reserve, unless an amount is given": (
            terms.filter(is_maturity & ~pl.col("is_due"))
        ),
        "exits of policies that the earlier version does not hold are left out": exits.filter(
            pl.col("opening").is_null()
        ),
        "policies with a recorded exit are still in the portfolio, and count as policy changes": (
            pairs.filter("has_returned")
        ),
    }
    for text, rows in cases.items():
        if len(rows):
            some = listed(rows["policy_id"], _LISTED)
            yield "movement", f"{text} ({len(rows):,}: {some})"
