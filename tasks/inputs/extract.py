"""Turning the files of an extract into the portfolio: a row for each policy, in one currency."""

import datetime
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.pieces import Shelf
from ultimo.data.readers.extract.currencies import in_one_currency
from ultimo.data.readers.extract.parts import Files, Origins, read_parts
from ultimo.data.readers.extract.portfolio_columns import AS_TEXT, Wanted
from ultimo.data.readers.extract.riders import with_blank_riders, with_riders
from ultimo.data.readers.extract.term_columns import plain_text
from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.piecewise import DisagreementError, piecewise
from ultimo.data.readers.portfolio import shelve_portfolio
from ultimo.data.readers.tallies import Tally
from ultimo.schemas.faults import InputError, all_faults, fault, listed
from ultimo.schemas.portfolio import INSTALMENT, SECOND_LIFE_TERMS, STAND_INS, TERMS
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import TableSchema
from ultimo.tasks.builders.product_keys import by_product
from ultimo.tasks.builders.products import example_products
from ultimo.tasks.inputs.end_dates import with_end_date
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio

_FOR_LIFE = r"^(0|99|999+)$"


def read_extract(
    settings: ValuationSettings,
    files: Files,
    date: datetime.date,
    optional: Collection[str],
    shelf: Shelf,
    keep: Callable[[Iterator[pl.DataFrame]], None],
) -> tuple[Parsed, Origins, TableSchema]:
    """Read the portfolio, and hand its rows to ``keep`` in pieces, anew if it is called again.

    Returns all else that was read, the rows' origins and the schema that they must obey. The
    ``optional`` columns are stored too, as ``terms.NAME``, if the extract has them.
    """
    source, wanted = settings.portfolio, Wanted.by(settings, optional)
    states = set(_states(settings))
    read, origins = read_parts(
        files, lambda part: shelve_portfolio(settings, part, states, date, wanted, shelf)
    )
    _refuse_no_policies(read, origins)

    def complete(numbers: range) -> Parsed:
        return _completed(_some_of(read, numbers), settings, wanted, files, origins, date)

    every, parsed = range(len(read.pieces)), None
    if not source.riders:  # whose rows may be anywhere
        with suppress(DisagreementError):
            parsed = piecewise(complete, (every[k : k + 1] for k in every), keep)
    parsed = parsed or piecewise(complete, [every], keep)
    checked = (
        c for c in wanted.stand_ins if c.name in read.frame and c.name not in source.dimensions
    )
    schema = replace(source.table_schema, columns=(*wanted.stored, *checked))
    return replace(parsed, notes=(*read.notes, *parsed.notes)), origins, schema


def _some_of(read: Parsed, numbers: range) -> Parsed:
    """Return some consecutive pieces with their faults. The first has what belongs to no piece."""
    frames = [read.pieces[number].read() for number in numbers]
    if any(frame.columns != read.frame.columns for frame in frames):
        frames.insert(0, read.frame.clear())
    ends = [0, *(piece.last_row for piece in read.pieces[:-1]), 2**32]
    own = pl.col("row").is_between(ends[numbers.start], ends[numbers.stop], "right")
    some = replace(
        read,
        frame=pl.concat(frames, how="diagonal"),
        faults=tuple(filter(len, (faults.filter(own.fill_null(True)) for faults in read.faults))),
        notes=(),
        pieces=(),
    )
    return replace(some, exits=None, left_out={}) if numbers.start else some


def _completed(
    parsed: Parsed,
    settings: ValuationSettings,
    wanted: Wanted,
    files: Files,
    origins: Origins,
    date: datetime.date,
) -> Parsed:
    """Give parsed rows their terms from stand-ins, one currency, and the amounts of riders."""
    source, path = settings.portfolio, files.label
    if source.ids_from_rows and len(files.parts) > 1:
        parsed = replace(parsed, frame=parsed.frame.with_columns(policy_id=pl.format("{}", "row")))
    if settings.has_second_lives:
        parsed = replace(parsed, frame=parsed.frame.with_columns(SECOND_LIFE_TERMS))
    stand_ins = [column for column in wanted.stand_ins if column.name in parsed.frame]
    for name in (name for name, column in STAND_INS.items() if column in stand_ins):
        parsed = _with_stand_in(parsed, settings, name, path, date)
    money = [column.name for column in wanted.columns if column.unit == "money"]
    parsed = in_one_currency(parsed, source, money, path, date)
    if source.riders:
        parsed = with_riders(parsed, settings, source.riders, path)
        _refuse_no_policies(parsed, origins)
    parsed = with_blank_riders(parsed, settings, set(parsed.given))
    frame = parsed.frame
    frame = frame.with_columns(
        plain_text(frame[name]).alias(TERMS + name)
        if name in frame
        else pl.lit(None, pl.String).alias(TERMS + name)
        for name in wanted.own_terms
    )
    # A stand-in that is also a dimension goes on to the results as the file spells it.
    shown = [column.name for column in wanted.stand_ins if column.name in source.dimensions]
    frame = frame.with_columns(
        (pl.col(AS_TEXT + n) if AS_TEXT + n in frame else pl.lit(None, pl.String)).alias(n)
        for n in shown
    ).drop((AS_TEXT + name for name in shown), strict=False)
    return replace(parsed, frame=frame)


def _refuse_no_policies(parsed: Parsed, origins: Origins) -> None:
    if parsed.frame.is_empty():
        left = ", ".join(f"{reason}: {rows:,}" for reason, rows in parsed.left_out.items() if rows)
        rule = f"has no rows to value ({left})" if left else "has no rows"
        raise InputError(fault(origins.label, rule), origins.located(all_faults(parsed.faults)))


def _with_stand_in(
    parsed: Parsed, settings: ValuationSettings, name: str, path: Path, date: datetime.date
) -> Parsed:
    """Use a stand-in, such as an end date for a term, where the column ``name`` is empty.

    In other rows the stand-in need not even be valid.
    """
    other, needed = STAND_INS[name].name, pl.col(name).is_null()
    if name == "term_years":
        template = by_product(parsed.frame, settings, "template", lambda own: own.template)
        undated = parsed.frame.with_columns(template=template).filter(needed)
        for_life, notes = _for_life(undated, settings, other)
        needed &= ~template.is_in(for_life).fill_null(False)
        parsed = replace(parsed, notes=(*parsed.notes, *notes))
    rows = parsed.frame.filter(needed)["row"].cast(pl.Int64)
    matters = pl.col("row").is_in(rows.implode()).fill_null(len(rows) > 0)
    faults = all_faults(parsed.faults).filter(pl.col("column").ne_missing(other) | matters)
    parsed = replace(parsed, faults=(faults,) if len(faults) else ())
    if other != INSTALMENT.name:
        return with_end_date(parsed, name, other, needed, path, date)
    return replace(parsed, frame=parsed.frame.with_columns(pl.when(needed).then(other)))


def _for_life(
    policies: pl.DataFrame, settings: ValuationSettings, end: str
) -> tuple[list[str], list[str]]:
    """Return the templates whose term the column ``end`` does not give, and any warning.

    A pension is often said to mature when it starts, so its date ends it only if it is mapped.
    """
    source, whole_life = settings.portfolio, ["whole_life"]
    if end in (*source.columns, *source.derive, *source.constants):
        return whole_life, []
    pensions = ["deferred_annuity", "pension"]
    dated = policies.filter(pl.col("template").is_in(pensions), pl.col(end).is_not_null())

    def say(found: pl.DataFrame) -> str:
        return (
            f"has a {end} for {listed(found['product'].unique().sort())}, which is valued for "
            f'life; if the annuity ends on that date, say so with columns = {{ {end} = "{end}" }}'
        )

    products = dated[["product"]].unique()
    return whole_life + pensions, [Tally(end, products, say)] if len(dated) else []


def explained(
    faults: pl.DataFrame, policies: StoredPortfolio, settings: ValuationSettings
) -> pl.DataFrame:
    """Add to the portfolio's faults each row's policy id, and the remedy for a lifelong term.

    A derived cell that is empty because of a bad cell in its row is not reported as well.
    """
    if faults.is_empty():
        return faults
    column, value, rule = pl.col("column"), pl.col("value"), pl.col("rule")
    ids = policies.at(faults["row"], ["policy_id"])
    ids = ids.select(pl.col("row").cast(pl.Int64), known="policy_id")
    faults = faults.join(ids, on="row", how="left", maintain_order="left")
    is_derived = column.is_in(list(settings.portfolio.derive)) & value.is_null()
    follows = is_derived & value.is_not_null().any().over("row") & pl.col("row").is_not_null()
    is_life = (column == "term_years") & value.str.contains(_FOR_LIFE)
    remedy = pl.format(
        '{}; if {} stands for life, set codes.term_years = {{ {} = "" }}', rule, value, value
    )
    return (
        faults.filter(~follows.fill_null(False))
        .with_columns(
            policy_id=pl.when(column.is_not_null())
            .then(pl.coalesce("policy_id", "known"))
            .otherwise("policy_id"),
            rule=pl.when(is_life).then(remedy).otherwise(rule),
        )
        .drop("known")
    )


def _states(settings: ValuationSettings) -> Iterator[str]:
    return (state for _, product in example_products(settings) for state in product.states)
