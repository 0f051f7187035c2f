"""The period's exits and actual figures, checked against the two portfolios."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import polars as pl

from ultimo.data.readers.extract.parts import Origins
from ultimo.data.readers.valuation_file import resolve
from ultimo.data.store.version import Version
from ultimo.schemas.faults import all_faults, fault, refuse, row_faults
from ultimo.schemas.settings.movement import (
    ACTUALS,
    EXIT_CAUSES,
    EXITS,
    EXITS_BY_STATUS,
    MovementSettings,
)
from ultimo.schemas.settings.sources import Source
from ultimo.tasks.builders.products import example_products
from ultimo.tasks.movement.earlier import published_values
from ultimo.tasks.runtime.task_io import Batch, Output, Setup

SLACK = 1e-9
"""The share by which two counts may differ through rounding."""


def settings_of(setup: Setup) -> MovementSettings:
    """Return the section ``[movement]``, or the defaults if the file has none."""
    return setup.settings.movement or MovementSettings()


def _rows(setup: Setup, source: Source | None, columns: pl.Schema) -> pl.DataFrame:
    if source is None or source.input_name not in setup.tables:
        return pl.DataFrame(schema={**columns, "row": pl.Int64})
    return setup.table(source)


def _exits(setup: Setup) -> pl.DataFrame:
    """Read the file of exits, and add the policies that the portfolio's status shows as ended."""
    source = settings_of(setup).exits
    cause = pl.col("cause")
    if source and source.causes:
        cause = cause.replace(source.causes)
    known = cause.str.to_lowercase()
    exits = _rows(setup, source, EXITS.dtypes).with_columns(
        cause=pl.when(known.is_in(EXIT_CAUSES)).then(known).otherwise("cause"), by_status=False
    )
    if EXITS_BY_STATUS not in setup.tables:
        return exits
    # The file of exits may say more, such as what was paid, so it goes before a policy's status.
    ended = pl.read_parquet(setup.tables[EXITS_BY_STATUS].path, glob=False)
    ended = ended.unique("policy_id", keep="last", maintain_order=True)
    ended = ended.join(exits, on="policy_id", how="anti", maintain_order="left")
    return pl.concat([exits, ended.with_columns(by_status=True)], how="diagonal_relaxed")


def _records_since(setup: Setup, earlier: Output, closing: pl.DataFrame) -> pl.DataFrame:
    """Return the records that the earlier version had not seen, as in ``exits_since``.

    A death has the ``life`` that died, if that is known, and says whether the policy ``goes_on``.
    """
    since, date = Version(earlier.folder).date, pl.col("date")
    opening = published_values(earlier).select("policy_id", opening="count")
    exits = _exits(setup).join(opening, on="policy_id", how="left", maintain_order="left")
    left = closing.select("policy_id", "state", left="count")
    exits = exits.join(left, on="policy_id", how="left", maintain_order="left")
    before = _exits(Setup.stored_in(earlier.folder))
    exits = exits.join(before.filter(date <= since), on=["policy_id", "cause", "date"], how="anti")
    # An extract lists its ended policies for years, and may keep the old row of a revived one.
    is_old = pl.col("opening").is_null() & pl.col("policy_id").is_in(before["policy_id"].implode())
    is_revived = pl.col("left") >= pl.col("opening")
    exits = exits.filter(~(pl.col("by_status") & (is_old | is_revived).fill_null(False)))
    life = pl.col("cause").str.extract("^death_of_(.+)")
    cause = pl.when(life.is_null()).then("cause").otherwise(pl.lit("death"))
    exits = exits.with_columns(cause=cause, life=life)
    # Where a product goes on paying after death, that death is a change of state.
    products = (product for _, product in example_products(setup.settings))
    after_death = list({death.target for product in products for death in product.deaths})
    goes_on = (pl.col("cause") == "death") & pl.col("state").is_in(after_death).fill_null(False)
    exits = exits.filter((date <= setup.date).fill_null(True))
    # So is the first death of two, where the policy's one record of leaving comes later.
    in_turn = exits.sort("date", "row", nulls_last=True)
    is_last = pl.col("policy_id").is_last_distinct()
    is_whole = (pl.col("count").fill_null(1.0) == pl.col("opening")).fill_null(False)
    is_first = pl.col("life").is_in(["first", "second"]).fill_null(False) & is_whole & ~is_last
    earlier_deaths = in_turn.filter(is_first, ~pl.col("by_status"))["row"].implode()
    is_first = pl.col("row").is_in(earlier_deaths) & ~pl.col("by_status")
    return exits.with_columns(goes_on=goes_on | is_first)


def deaths_outlasted(setup: Setup, earlier: Output, closing: pl.DataFrame) -> pl.DataFrame:
    """Return the recorded deaths after which a policy went on, with the columns of the exits."""
    return _records_since(setup, earlier, closing).filter("goes_on")


def exits_since(setup: Setup, earlier: Output, closing: pl.DataFrame) -> pl.DataFrame:
    """Return the exits of the period, each with its ``count`` and the policy's ``opening`` count.

    The opening count is null for a policy that the earlier version lacks. ``closing`` has today's
    policy_id, count and state. An exit dated before the period belongs to it if it was reported
    late: the earlier version's exits lack it, and the count has fallen by it only now.
    """
    since, date = Version(earlier.folder).date, pl.col("date")
    exits = _records_since(setup, earlier, closing).filter(~pl.col("goes_on"))
    count, fall = pl.col("count"), pl.col("opening") - pl.col("left").fill_null(0.0)
    so_far = count.fill_null(fall.clip(upper_bound=1.0)).cum_sum().over("policy_id")
    is_late = (fall > 0) & (so_far <= fall * (1 + SLACK))
    latest_first = exits.sort("date", "row", descending=[True, False], nulls_last=False)
    exits = latest_first.filter((date > since).fill_null(True) | is_late).sort("row")
    # The rest of the fall goes to the one row without a count, or to as many rows as policies.
    blanks = count.null_count().over("policy_id")
    share = (fall - count.sum().over("policy_id")) / blanks
    shared = pl.when(((blanks == 1) & (share > SLACK)) | ((share - 1).abs() < SLACK)).then(share)
    return exits.with_columns(pl.coalesce(count, shared, pl.when(fall > 0).then(fall), "opening"))


def actuals_of(setup: Setup, funds: Iterable[str]) -> pl.DataFrame:
    """Return the actual figures by fund. With only one fund, a row need not name it."""
    names = set(funds)
    only = pl.lit(names.pop() if len(names) == 1 else None, pl.String)
    rows = _rows(setup, settings_of(setup).actuals, ACTUALS.dtypes)
    return rows.with_columns(pl.col("fund").fill_null(only))


def check_records(setup: Setup, earlier: Output, batches: Sequence[Batch]) -> None:
    """Refuse exits and actual figures that are missing or do not fit the portfolios."""
    faults, exits = all_faults(_faults(setup, earlier, batches)), settings_of(setup).exits
    if len(faults) and exits and exits.input_name in setup.tables:
        record = json.loads(
            setup.tables[exits.input_name].path.with_name("setup.json").read_bytes()
        )
        faults = Origins.recorded(record["inputs"][exits.input_name]).located(faults)
    refuse([faults])


def _path(setup: Setup, source: Source) -> Path:
    return resolve(source.file, Path(setup.file).parent, setup.date)


def _faults(setup: Setup, earlier: Output, batches: Sequence[Batch]) -> Iterator[pl.DataFrame]:
    own, version = settings_of(setup), Version(earlier.folder)
    for side in (Setup.stored_in(earlier.folder), setup):
        if side.settings.portfolio.ids_from_rows:
            rule = f"is set at {side.date}, but a movement needs ids that last; give policy_id"
            yield fault(setup.file, rule, "portfolio.ids_from_rows")
    for source in (own.exits, own.actuals):
        if source and source.input_name not in setup.tables:
            rule = (
                f"does not exist, and the movement since {version.date} needs it; "
                "if there is nothing to record, give a file with only its header"
            )
            yield fault(_path(setup, source), rule)
    if own.exits:
        unknown = _exits(setup).filter(~pl.col("cause").is_in(EXIT_CAUSES))
        rule = f"must be one of {', '.join(EXIT_CAUSES)}, or a code in movement.exits.causes"
        yield row_faults(_path(setup, own.exits), unknown, "cause", rule)
        closing = pl.concat(b.read().select("policy_id", "count", "state") for b in batches)
        too_many = pl.col("count").sum().over("policy_id") > pl.col("opening") * (1 + SLACK)
        text = pl.format(
            f"the policy's exits exceed its count of {{}} at {version.date}; remove a repeated "
            "row or correct the counts",
            "opening",
        )
        exits = exits_since(setup, earlier, closing)
        yield row_faults(_path(setup, own.exits), exits.filter(too_many), "count", text)
    if own.actuals:
        opening = version.table("policy_values")["fund"].unique()
        funds = sorted({*opening, *(batch.cohort.fund for batch in batches)})
        rows, fund = actuals_of(setup, funds), pl.col("fund")
        rule = f"must name, once, a fund that has policies: {', '.join(funds)}"
        fits = fund.is_in(funds).fill_null(False) & fund.is_unique()
        yield row_faults(_path(setup, own.actuals), rows.filter(~fits), "fund", rule)
