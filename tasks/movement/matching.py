"""Matching the earlier policies with today's, by ``policy_id``."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ultimo.data.frames import read_frame
from ultimo.schemas.faults import listed
from ultimo.schemas.portfolio import TERMS
from ultimo.tasks.builders.policies import DAYS_A_YEAR, day_number, end_of
from ultimo.tasks.movement.comparison import (
    Side,
    contract_terms,
    field_differences,
    ids_set_aside,
    policy_records,
    with_outcomes,
)
from ultimo.tasks.movement.earlier import published_values, years_between
from ultimo.tasks.movement.policy_changes import implausible_changes, write_changed_fields
from ultimo.tasks.movement.records import actuals_of, deaths_outlasted, exits_since
from ultimo.tasks.runtime.task_io import Output, Setup, write_warnings

_LISTED = 5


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
        says what became of each earlier policy, ``exits`` lists their exits and ``deaths`` the
        deaths that they outlasted, and ``closing`` says whether each of today's policies is new,
        changed or the same.
        """
        suffix = "" if batch is None else f"-{batch}"
        return read_frame(self.output.folder / f"{name}{suffix}.arrow")


def match_policies(folder: Path, earlier: Side, later: Side) -> None:
    """Work out what became of each earlier policy, and where each of today's comes from.

    The tables are written for ``Matched.read``, with warnings about records that look wrong.
    """
    years = years_between(earlier.setup.date, later.setup.date)
    before, after = policy_records(earlier), policy_records(later)
    exits = exits_since(later.setup, earlier.inputs, after)
    # A policy that matured on the earlier date was settled in the period that ended then.
    exits = exits.join(before.filter("has_matured"), on="policy_id", how="anti")
    deaths = deaths_outlasted(later.setup, earlier.inputs, after)
    published = published_values(earlier.inputs).drop("count")
    exited = exits.group_by("policy_id").agg(exited=pl.sum("count"))
    pairs = pl.concat([before, contract_terms(earlier)], how="horizontal")
    for other in (published, exited, after.rename(lambda name: f"new {name}")):
        key = "policy_id" if "policy_id" in other.columns else "new policy_id"
        pairs = pairs.join(
            other, left_on="policy_id", right_on=key, how="left", maintain_order="left"
        )
    differences = field_differences(pairs, years)
    pairs = with_outcomes(pairs, later, years, differences)
    changed = pairs.filter("is_changed", pl.col("new count") > 0)
    write_changed_fields(folder, changed, differences, later.inputs)
    for number, part in pairs.partition_by("batch", as_dict=True).items():
        outcomes = part.with_columns(state_today="new state").drop("^new .*$", "live_states")
        outcomes.write_ipc(folder / f"opening-{number[0]}.arrow")
        for name, records in (("exits", exits), ("deaths", deaths)):
            timed = _timed(records, part, earlier.setup, years)
            timed.write_ipc(folder / f"{name}-{number[0]}.arrow")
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
            is_new=pl.col("is_same").is_null() & ~pl.col("policy_id").is_in(ids_set_aside(earlier)),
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


def _days_in_force(earlier: Setup) -> pl.Expr:
    """Count the days from the end of the earlier date to the end of an exit's date."""
    return day_number(pl.col("date") + pl.duration(days=1)) - end_of(earlier.date)


def _timed(exits: pl.DataFrame, part: pl.DataFrame, earlier: Setup, years: float) -> pl.DataFrame:
    """Return a batch's exits, with each policy's row (``place``) and the ``years`` to its exit."""
    places = part.select("policy_id", "remaining", "settles").with_row_index("place")
    timed = exits.with_columns(years=(_days_in_force(earlier) / DAYS_A_YEAR).fill_null(years))
    timed = timed.select("policy_id", "cause", "life", "count", "amount", "years")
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
