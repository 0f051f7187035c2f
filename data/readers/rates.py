"""Reading a rate table or an improvement scale, as values by age, duration, year and sex."""

import re
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers import soa
from ultimo.data.readers.files import format_of, open_file
from ultimo.data.readers.grid import ROW, TYPED, Grid
from ultimo.data.readers.headers import Table, typed_table
from ultimo.data.readers.parsing import Parsed, refuse_unknown_codes
from ultimo.data.readers.rate_headings import Quantity
from ultimo.data.readers.rate_layout import Layout, header_of, long_cells, rate_table
from ultimo.data.readers.text import read_bytes
from ultimo.data.readers.units import parse_in_unit
from ultimo.schemas.faults import InputError, fault, listed, refuse, row_faults
from ultimo.schemas.inputs import RATES
from ultimo.schemas.limits import RATE_VALUES, TABLE_FILE_BYTES
from ultimo.schemas.settings.rates import ImprovementFile, RateSource, TableRate

_AGE, _DURATION, _VALUE = pl.col("age"), pl.col("duration"), pl.col("value")


def read_rates(source: RateSource, path: Path, *, note_blanks: bool = False) -> Parsed:
    """Ages are as the file labels them. Survivors are turned into probabilities.

    A blank rate has no row. A valuation refuses the policies that need it, and so needs no note.
    """
    spec = source if isinstance(source, TableRate) else None
    table, layout, title = _open(source, path, spec.kind if spec else None)
    refuse_unknown_codes(source, table, list(RATES.dtypes))
    cells = layout.cells.drop_nulls("value")
    if cells.is_empty() or len(cells) > RATE_VALUES:
        many = f"has {len(cells):,} values, above the limit of {RATE_VALUES:,}"
        raise InputError(fault(path, many if len(cells) else "has no values"))
    if "age" in cells and len(spans := cells.filter(_AGE.str.contains(r"^\d+ ?[-–] ?\d+$"))):
        rule = "is abridged: its values cover several years, so give a table by single ages"
        raise InputError(fault(path, rule, "age", spans["age"][0]))
    quantity = _quantity(layout, title, spec, path)
    # No rate is in the thousands, which settles what 1.250 is.
    value = replace(RATES.columns[-1], high=None if quantity == "survivors" else 999)
    columns = (*RATES.columns[:-1], value)
    parsed = parse_in_unit(cells, columns, table, source, source.unit, layout.label)
    blanks = _blanks(layout.cells) if note_blanks else []
    parsed = replace(parsed, notes=(*layout.notes, *parsed.notes, *blanks), title=title)
    if parsed.faults:
        others = (
            [] if quantity == "survivors" else _impossible(parsed.frame, source, quantity, path)
        )
        return replace(parsed, faults=(*parsed.faults, *others))
    later = cells["later"] if "later" in cells else pl.lit(0)
    frame = parsed.frame.with_columns(later=later).filter(_VALUE.is_not_null())
    frame, notes = _from_first_year(frame, source, stated=not table.names)
    frame = _of_year(_with_ultimate_ages(frame, spec, quantity, path), source, title, path)
    if quantity == "survivors":
        frame = _probabilities(frame, spec, path)
    if frame.is_empty():
        raise InputError(fault(path, "has no values"))
    faults = tuple(_impossible(frame, source, quantity, path))
    order = ["sex", "year", _DURATION.is_null() & _DURATION.is_not_null().any(), "age", "duration"]
    frame = frame.sort(order, nulls_last=True, maintain_order=True)
    return replace(parsed, frame=frame, faults=faults, notes=(*parsed.notes, *notes))


def _open(source: RateSource, path: Path, kind: str | None) -> tuple[Table, Layout, str]:
    def holds_table(grid: Grid) -> bool:
        return soa.is_soa_export(grid) or header_of(grid, source) is not None

    if format_of(path) == "xml":
        publication = soa.read_xtbml(read_bytes(path, TABLE_FILE_BYTES), path, source.encoding)
    else:
        grid = open_file(source, path, TABLE_FILE_BYTES, holds_table)
        if not (isinstance(grid, Grid) and soa.is_soa_export(grid)):
            table = rate_table(grid, source) if isinstance(grid, Grid) else typed_table(grid, path)
            layout = long_cells(table, source, kind)
            title = " ".join(filter(None, (cell for line in table.above for cell in line)))
            select = [name for name in table.names if "[x" in name]
            return table, layout, " ".join([title, *select]).strip()
        publication = soa.read_soa_export(grid)
    is_scale = publication.content == "Projection Scale"
    if (kind and (is_scale or publication.content == "Selection Factors")) or (
        isinstance(source, ImprovementFile) and publication.content and not is_scale
    ):
        wanted = "a table of rates" if kind else "an improvement scale"
        raise InputError(fault(path, f"holds '{publication.content}', where {wanted} is wanted"))
    cells = soa.cells_of(publication, source.block, path, scaled=source.unit is not None)
    return Table(path, (), cells.lazy()), Layout(cells), publication.name


def _blanks(cells: pl.DataFrame) -> list[str]:
    """The ages, or in a table without any the durations, that lack one of their rates."""
    axis = next(name for name in ("age", "duration", "year") if name in cells)
    place = pl.col(axis).str.extract(rf"^{TYPED}?(\d{{1,4}})(?:\.0)?$").cast(pl.Int64)
    places = cells.filter(_VALUE.is_null()).select(place.drop_nulls().unique().sort())[axis]
    if places.is_empty():
        return []
    return [
        f"has blank rates at {axis} {listed(map(str, places))}; they are not listed, "
        "and a policy that needs one is refused"
    ]


def _quantity(layout: Layout, title: str, spec: TableRate | None, path: Path) -> Quantity | None:
    """What the values are. The setting ``kind`` may not contradict the file."""
    held = layout.quantity
    if held is None and re.search(r"death rates \((period|cohort) \dx", title, re.IGNORECASE):
        held = "central_rate"
    if spec is None:
        return held
    as_force = {"intensity", "central_rate"}
    fits = {held, spec.kind} <= as_force or (held, spec.kind) == ("survivors", "probability")
    if held in (None, "other", spec.kind):
        return spec.kind
    if not fits:
        raise InputError(
            fault(path, f'is not what the file holds; set kind = "{held}"', "kind", spec.kind)
        )
    return held


def _from_first_year(
    frame: pl.DataFrame, source: RateSource, stated: bool
) -> tuple[pl.DataFrame, list[str]]:
    """Count durations from 0. The SOA's count from 1 unless they have a 0."""
    least = frame.select(_DURATION.min()).item()
    first = source.first_duration
    notes = []
    if first is None:
        first = 1 if least and (least == 1 or stated) else 0
        if least and not stated:
            notes = [
                f"has no duration 0, and its duration {first} was read as the first policy year; "
                "set first_duration = 0 or 1 to say which number that year has"
            ]
    return frame.with_columns(_DURATION - first), notes


def _with_ultimate_ages(
    frame: pl.DataFrame, spec: TableRate | None, quantity: Quantity | None, path: Path
) -> pl.DataFrame:
    """The ultimate rate at the end of a select row may be for the age after the select period."""
    later, years = pl.col("later"), 0
    period = frame.select(_DURATION.max() + 1).item()
    if spec and spec.select_age == "issue" and period and (frame["later"] < 0).any():
        answer = spec.ultimate_age
        ends = frame.filter(period - 1 == _DURATION).join(frame.filter(later < 0), ROW)
        if answer is None and quantity != "survivors":
            # A rate that is mostly below the select rate before it cannot follow that rate.
            below = ends.select((pl.col("value_right") < _VALUE).mean()).item()
            answer = "row" if (below or 0) > 0.8 else None
        if answer is None:
            rule = (
                "does not say for which age the ultimate rate at the end of a row is; set "
                f'ultimate_age = "row" (the age x of the row) or "after_select" (x + {period})'
            )
            raise InputError(fault(path, rule))
        years = period if answer == "after_select" else 0
    return frame.with_columns(_AGE + later.replace(-1, years)).drop("later")


def _of_year(frame: pl.DataFrame, source: RateSource, title: str, path: Path) -> pl.DataFrame:
    years = frame["year"].drop_nulls().unique().sort()
    if source.year is None:
        if len(years) > 1 and isinstance(source, TableRate) and "(cohort" in title.lower():
            raise InputError(fault(path, "is by year of birth; set year to choose one cohort"))
        return frame
    if source.year not in years:
        held = f"the years {years[0]} to {years[-1]}" if len(years) else "no years"
        raise InputError(fault(path, f"is not in the file, which has {held}", "year", source.year))
    return frame.filter(pl.col("year") == source.year)


def _probabilities(frame: pl.DataFrame, spec: TableRate | None, path: Path) -> pl.DataFrame:
    """q = 1 - l(next) / l. The last l gives no q: what follows it is the table's closing rule."""
    select = frame["duration"].null_count() < len(frame) > frame["age"].null_count()
    if select and not (spec and spec.select_age):
        rule = 'has select survivors; set kind = "survivors" and select_age = "issue" or "attained"'
        raise InputError(fault(path, rule))
    by_issue = select and spec is not None and spec.select_age == "issue"
    keys = ["attained", "duration", "year", "sex"]
    frame = frame.with_columns(attained=_AGE + (_DURATION.fill_null(0) if by_issue else 0))
    following = pl.when((_DURATION.max() > _DURATION) | _AGE.is_null()).then(_DURATION + 1)
    ahead = frame.select(pl.col("attained") + 1, following.alias("duration"), "year", "sex")
    after = ahead.join(
        frame.unique(keys), keys, how="left", nulls_equal=True, maintain_order="left"
    )["value"]
    frame = frame.with_columns(after=after).drop("attained")
    rule = "is a number of survivors that rises at the next age"
    refuse([row_faults(path, frame.filter(pl.col("after") > _VALUE), "value", rule)])
    alive = frame.filter(_VALUE > 0, pl.col("after").is_not_null())
    return alive.with_columns((_VALUE - pl.col("after")) / _VALUE).drop("after")


def _impossible(
    frame: pl.DataFrame, source: RateSource, quantity: Quantity | None, path: Path
) -> list[pl.DataFrame]:
    remedy = 'if the table is in another unit, set unit = "percent" or "per_mille"'
    if isinstance(source, ImprovementFile):
        broken = {f"is an improvement beyond 50% a year; {remedy}": _VALUE.abs() > 0.5}
    else:
        broken = {"is a rate below 0": _VALUE < 0} if quantity else {}
    if quantity == "probability":
        broken[f"is a probability above 1; {remedy}"] = _VALUE > 1
    finite = frame.filter(_VALUE.is_finite())
    found = (row_faults(path, finite.filter(test), "value", rule) for rule, test in broken.items())
    return [faults for faults in found if len(faults)]
