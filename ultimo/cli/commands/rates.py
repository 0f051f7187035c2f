"""The command that shows how a rate table is read."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer()


def _flag(text: str, *names: str) -> Any:
    return typer.Option(
        *names, help=text, show_default=False, rich_help_panel="If the file does not tell"
    )


@app.command()
def rates(
    file: Annotated[Path, typer.Argument(metavar="TABLE_FILE", help="A rate table or scale.")],
    sheet: Annotated[str | None, _flag("The sheet of a workbook.")] = None,
    block: Annotated[int | None, _flag("Which table of an SOA file, from 1.")] = None,
    column: Annotated[
        list[str] | None,
        _flag("Such as value=qx or male=8 (a number); also age, duration, year, sex, female."),
    ] = None,
    year: Annotated[int | None, _flag("One calendar year, or year of birth, only.")] = None,
    year_axis: Annotated[str | None, _flag("birth or calendar: what the years are.")] = None,
    class_: Annotated[
        list[str] | None, _flag("A column that divides the table into classes.", "--class")
    ] = None,
    unit: Annotated[str | None, _flag("fraction, percent, per_mille or per_100000.")] = None,
    kind: Annotated[str | None, _flag("probability, intensity, central_rate or survivors.")] = None,
    select_age: Annotated[str | None, _flag("issue or attained; needs --kind.")] = None,
    ultimate_age: Annotated[str | None, _flag("row or after_select; needs --kind.")] = None,
    first_duration: Annotated[int | None, _flag("0 or 1: the first policy year's number.")] = None,
    header_row: Annotated[int | None, _flag("The header's row; 0 if there is none.")] = None,
    first_row: Annotated[int | None, _flag("The first row of values.")] = None,
    last_row: Annotated[int | None, _flag("The last row of values.")] = None,
    code: Annotated[list[str] | None, _flag("A code for a sex, such as 1=M.")] = None,
    empty: Annotated[list[str] | None, _flag("A word that stands for no value.")] = None,
    encoding: Annotated[str | None, _flag("Such as cp1252.")] = None,
    separator: Annotated[str | None, _flag("The character between fields.")] = None,
    decimal: Annotated[str | None, _flag("point or comma.")] = None,
) -> None:
    """Print a table as it is read: CSV with age, duration, year, sex, value and any classes.

    Duration 0 is the first policy year, and an empty duration is ultimate. Ages are as the file
    labels them. The flags are the keys of a table in the valuation file.
    """
    from ultimo.data.readers.rate_listing import list_rates

    keys = {
        "sheet": sheet,
        "block": block,
        "columns": {k: int(v) if v.isdecimal() else v for k, v in _pairs(column).items()},
        "year": year,
        "year_axis": year_axis,
        "classes": {name: name for name in class_} if class_ else None,
        "unit": unit,
        "kind": kind,
        "select_age": select_age,
        "ultimate_age": ultimate_age,
        "first_duration": first_duration,
        "header_row": header_row,
        "first_row": first_row,
        "last_row": last_row,
        "codes": {"sex": _pairs(code)} if code else None,
        "empty": empty,
        "encoding": encoding,
        "separator": "\t" if separator == r"\t" else separator,
        "decimal": decimal,
    }
    table = list_rates(file, {name: value for name, value in keys.items() if value is not None})
    for note in table.notes:
        print(f"Warning, {file}: {note}", file=sys.stderr)
    sys.stdout.write(table.frame.write_csv(float_scientific=False))


def _pairs(flags: list[str] | None) -> dict[str, str]:
    """Read repeated ``NAME=VALUE`` flags."""
    if wrong := [flag for flag in flags or () if "=" not in flag]:
        raise typer.BadParameter(f"'{wrong[0]}' must be NAME=VALUE")
    return dict(flag.split("=", 1) for flag in flags or ())
