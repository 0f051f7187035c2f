"""Reading a rate table or an improvement scale, as values by age, duration, year and sex."""

import re
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.readers import soa
from ultimo.data.readers.extract.selection import selected_as_text, selected_cells
from ultimo.data.readers.files import format_of, open_file
from ultimo.data.readers.grid import ROW, TYPED, Grid
from ultimo.data.readers.headers import Table, typed_table
from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.parsing import refuse_unknown_codes
from ultimo.data.readers.rate_header import named_header, rate_table
from ultimo.data.readers.rate_headings import Quantity, says_birth_year
from ultimo.data.readers.rate_layout import Layout, long_cells
from ultimo.data.readers.rate_years import with_years
from ultimo.data.readers.survivors import look_like_survivors, probabilities
from ultimo.data.readers.table_classes import class_columns, with_class_codes
from ultimo.data.readers.text import read_bytes
from ultimo.data.readers.units import parse_in_unit, unit_in, unit_in_title
from ultimo.schemas.faults import InputError, fault, listed, row_faults
from ultimo.schemas.inputs import RATES
from ultimo.schemas.limits import RATE_VALUES, TABLE_FILE_BYTES
from ultimo.schemas.settings.rates import ImprovementFile, RateSource, TableRate, UltimateFile

_AGE, _DURATION, _VALUE = pl.col("age"), pl.col("duration"), pl.col("value")
_BOTH_SEXES = r"(?i)^(total|both( sexes)?|all|u|unisex|persons|insgesamt|ensemble|i alt)$"
_EXPONENTIAL = r"\bF(_?\d)? ?\([xy]\)|(?i:exponential|(start|ziel)trend|trendfunktion|lambda|λ)"


def read_rates(source: RateSource, path: Path, *, note_blanks: bool = False) -> Parsed:
    """Ages are as the file labels them. Survivors are turned into probabilities.

    A blank rate has no row. A valuation refuses the policies that need it, and so needs no note.
    """
    spec = source if isinstance(source, TableRate) else None
    kind = source.kind if isinstance(source, TableRate | UltimateFile) else None
    table, layout, title = _open(source, path, kind)
    source = with_class_codes(source, table, layout.classes)
    refuse_unknown_codes(source, table, [*RATES.dtypes, *layout.classes])
    cells = layout.cells.drop_nulls("value")
    if cells.is_empty() or len(cells) > RATE_VALUES:
        many = f"has {len(cells):,} values, above the limit of {RATE_VALUES:,}"
        raise InputError(fault(path, many if len(cells) else "has no values"))
    if "age" in cells and len(spans := cells.filter(_AGE.str.contains(r"^\d+ ?[-–] ?\d+$"))):
        rule = "is abridged: its values cover several years, so give a table by single ages"
        raise InputError(fault(path, rule, "age", spans["age"][0]))
    quantity = _quantity(layout, title, kind, path)
    # The descriptions of the SOA's tables mention all sorts of figures.
    about = title if table.names and quantity not in ("survivors", "other") else ""
    unit = source.unit or unit_in(layout.label) or unit_in_title(about)
    # No other rate is in the thousands, which settles what 1.250 is.
    large = quantity == "survivors" or unit in ("basis_points", "per_100000")
    value = replace(RATES.columns[-1], high=None if large else 999)
    columns = (*RATES.columns[:-1], *class_columns(layout.classes), value)
    parsed = parse_in_unit(cells, columns, table, source, source.unit, layout.label, about)
    parsed = replace(parsed, frame=parsed.frame.select(ROW, *RATES.dtypes, *layout.classes))
    blanks = _blanks(layout.cells) if note_blanks else []
    parsed = replace(parsed, notes=(*layout.notes, *parsed.notes, *blanks), title=title)
    if parsed.faults:
        others = (
            [] if quantity == "survivors" else _impossible(parsed.frame, source, quantity, path)
        )
        return replace(parsed, faults=(*parsed.faults, *others))
    later = cells["later"] if "later" in cells else pl.lit(0)
    frame = parsed.frame.with_columns(later=later).filter(_VALUE.is_not_null())
    frame, notes = _from_first_year(_without_both_sexes(frame), source, stated=not table.names)
    frame = _with_ultimate_ages(frame, spec, quantity, path)
    frame, on_years = with_years(frame, source, layout.year_label, title, path)
    if isinstance(source, ImprovementFile):
        frame = frame.with_columns(exponential=_says_exponential(table, layout))
    if kind and quantity != "survivors" and not unit and look_like_survivors(frame):
        rule = 'does not fit values that look like numbers of survivors; set kind = "survivors"'
        raise InputError(fault(path, rule, "kind", kind))
    if quantity == "survivors":
        frame = probabilities(frame, spec, path)
    if frame.is_empty():
        raise InputError(fault(path, "has no values"))
    faults = tuple(_impossible(frame, source, quantity, path))
    order = ["sex", "year", _DURATION.is_null() & _DURATION.is_not_null().any(), "age", "duration"]
    frame = frame.sort([*layout.classes, *order], nulls_last=True, maintain_order=True)
    return replace(parsed, frame=frame, faults=faults, notes=(*parsed.notes, *notes, *on_years))


def _open(source: RateSource, path: Path, kind: Quantity | None) -> tuple[Table, Layout, str]:
    """Open a table of any format; return it, its values one to a row, and its title."""

    def has_table(grid: Grid) -> bool:
        return soa.is_soa_export(grid) or named_header(grid, source) is not None

    if format_of(path) == "xml":
        publication = soa.read_xtbml(read_bytes(path, TABLE_FILE_BYTES), path, source.encoding)
    else:
        grid = open_file(source, path, TABLE_FILE_BYTES, has_table)
        if not (isinstance(grid, Grid) and soa.is_soa_export(grid)):
            table = rate_table(grid, source) if isinstance(grid, Grid) else typed_table(grid, path)
            table = selected_as_text(table, source)
            layout = long_cells(table, source, kind)
            title = " ".join(filter(None, (cell for line in table.above for cell in line)))
            select = [name for name in table.names if "[x" in name]
            sheet = grid.sheet or "" if isinstance(grid, Grid) else ""
            about_years = [sheet] if says_birth_year(sheet) else []
            return table, layout, " ".join([title, *select, *about_years]).strip()
        publication = soa.read_soa_export(grid)
    if source.classes:
        raise InputError(fault(path, "has no effect on a table of the SOA", "classes"))
    is_scale = publication.content == "Projection Scale"
    if (kind and (is_scale or publication.content == "Selection Factors")) or (
        isinstance(source, ImprovementFile) and publication.content and not is_scale
    ):
        wanted = "a table of rates" if kind else "an improvement scale"
        raise InputError(fault(path, f"holds '{publication.content}', where {wanted} is wanted"))
    cells = soa.cells_of(publication, source.block, path, scaled=source.unit is not None)
    cells = selected_cells(cells, source, path)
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


def _quantity(layout: Layout, title: str, kind: Quantity | None, path: Path) -> Quantity | None:
    """What the values are. The setting ``kind`` may not contradict the file."""
    in_file = layout.quantity
    if in_file is None and re.search(r"death rates \((period|cohort) \dx", title, re.IGNORECASE):
        in_file = "central_rate"
    if kind is None:
        return in_file
    as_force = {"intensity", "central_rate"}
    fits = {in_file, kind} <= as_force or (in_file, kind) == ("survivors", "probability")
    if in_file in (None, "other", kind):
        return kind
    if not fits:
        raise InputError(
            fault(path, f'is not what the file holds; set kind = "{in_file}"', "kind", kind)
        )
    return in_file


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
    if spec and spec.select_age in ("issue", "onset") and period and (frame["later"] < 0).any():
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


def _without_both_sexes(frame: pl.DataFrame) -> pl.DataFrame:
    """Leave out the rows for both sexes together, unless the table has no others."""
    both = pl.col("sex").str.contains(_BOTH_SEXES).fill_null(False)
    if frame.select(both.all()).item():
        return frame.with_columns(sex=pl.lit(None, pl.String))
    return frame.filter(~both) if {"M", "F"} <= set(frame["sex"].unique()) else frame


def _says_exponential(table: Table, layout: Layout) -> bool:
    """Tell whether the headings of an improvement scale are those of a trend F in exp(-F t)."""
    words = " ".join([layout.label, *(cell for line in table.above for cell in line)])
    return re.search(_EXPONENTIAL, words) is not None


def _impossible(
    frame: pl.DataFrame, source: RateSource, quantity: Quantity | None, path: Path
) -> list[pl.DataFrame]:
    """Return the faults of values that cannot be of their kind, such as a probability above 1."""
    remedy = 'if the table is in another unit, set unit = "percent", "per_mille" or "per_100000"'
    if isinstance(source, ImprovementFile):
        broken = {f"is an improvement beyond 50% a year; {remedy}": _VALUE.abs() > 0.5}
    else:
        broken = {"is a rate below 0": _VALUE < 0} if quantity else {}
    if quantity == "probability":
        broken[f"is a probability above 1; {remedy}"] = _VALUE > 1
    finite = frame.filter(_VALUE.is_finite())
    found = (row_faults(path, finite.filter(test), "value", rule) for rule, test in broken.items())
    return [faults for faults in found if len(faults)]
