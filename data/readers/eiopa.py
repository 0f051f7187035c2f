"""EIOPA's monthly workbook of risk-free rates, as published."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ultimo.data.readers.grid import ROW, Grid, key
from ultimo.schemas.faults import InputError, fault, nearest
from ultimo.schemas.settings.interest import CurveFile

_NAME = r"([A-Z]{2,3})_(\d\d?)_(\d\d?)_(\d{4})_"


@dataclass(frozen=True)
class Published:
    """A country's rates as text, their date, and the parameters that the sheet gives above them.

    ``ufr`` is in percent, as published.
    """

    cells: pl.DataFrame
    date: datetime.date | None
    parameters: dict[str, float]

    def convergence_point(self, source: CurveFile) -> float | None:
        """Return the last liquid point of the settings plus the published convergence period."""
        liquid = source.smith_wilson.last_liquid_point if source.smith_wilson else None
        period = self.parameters.get("convergence")
        return liquid + period if liquid and period else None

    def doubts(self, source: CurveFile, date: datetime.date | None) -> Iterator[str]:
        """Warn where the valuation's date or extrapolation is not that of the publication."""
        if date and self.date and self.date != date:
            yield (
                f"is the curve of {self.date}, not of {date}; "
                f"if that is meant, set curve_date = {self.date}"
            )
        if (own := source.smith_wilson) is None:
            return
        ufr, liquid = self.parameters.get("ufr"), self.parameters.get("llp")
        if ufr and abs(own.ufr * 100 - ufr) > 1e-6:
            yield f"has a UFR of {ufr:g}%, and smith_wilson.ufr is {own.ufr:.2%}"
        if liquid and own.last_liquid_point not in (None, liquid):
            yield (
                f"has a last liquid point of {liquid:g}, "
                f"and smith_wilson.last_liquid_point is {own.last_liquid_point:g}"
            )


def sheet_for(source: CurveFile, sheets: list[str], path: Path) -> str | None:
    """The sheet that the settings ask for, if the workbook is EIOPA's."""
    names = set(map(key, sheets))
    if "swqbnova" in names:
        raise calibration_error(path)
    if source.sheet is not None or "rfrspotnova" not in names:
        return None
    if source.volatility_adjustment is None:
        rule = "is EIOPA's workbook; set country, and volatility_adjustment = true or false"
        raise InputError(fault(path, rule))
    adjustment = "with_VA" if source.volatility_adjustment else "no_VA"
    return f"Spot_{adjustment}_shock_{source.shock}" if source.shock else f"RFR_spot_{adjustment}"


def calibration_error(path: Path) -> InputError:
    """Return the error for a file of EIOPA's that has calibration vectors and no rates."""
    rule = "holds EIOPA's Smith-Wilson calibration (Qb), not rates; use the term structures"
    return InputError(fault(path, f"{rule} of the same month, which it reproduces"))


def is_sheet(grid: Grid) -> bool:
    """Whether a grid is a sheet of EIOPA's rates, by the labels LLP, UFR and alpha."""
    labels = {key(cell) for line in grid.top.values() for cell in line[:2]}
    return {"llp", "ufr", "alpha"} <= labels


def read_sheet(grid: Grid, source: CurveFile) -> Published:
    """Pick the ``country``'s column: its rates by term in years, its date and its parameters."""
    path, top = grid.path, grid.top
    if any(cell.endswith("_Maturities") for cell in next(iter(top.values()))):
        raise calibration_error(path)
    row, labels = next((r, k) for r, line in top.items() for k in (0, 1) if key(line[k]) == "llp")
    above = [line for number, line in top.items() if number < row]
    countries = next((line for line in above if sum(map(bool, line[labels + 1 :]))), ())
    choices = {name: k for k, name in enumerate(countries) if name and k > labels}
    names = {k: m for line in above for k, cell in enumerate(line) if (m := re.match(_NAME, cell))}
    by_key = {key(name): k for name, k in choices.items()}
    column = {**{key(m[1]): k for k, m in names.items()}, **by_key}.get(key(source.country or "?"))
    if column is None:
        rule = f"must be one of the workbook's countries; {nearest(source.country or '', choices)}"
        raise InputError(fault(path, rule, "country", source.country))
    if source.compounding != "effective":
        rule = 'must be "effective": EIOPA\'s rates are compounded yearly'
        raise InputError(fault(path, rule, "compounding", source.compounding))
    if source.quotes not in (None, "spot"):
        raise InputError(fault(path, 'must be "spot" for EIOPA\'s rates', "quotes", source.quotes))
    named = {r: key(line[labels]) for r, line in top.items() if line[labels][:1].isalpha()}
    parameters = {
        name: float(top[r][column].replace(",", "."))
        for r, name in named.items()
        if re.fullmatch(r"-?\d+([.,]\d+)?", top[r][column])
    }
    last = max(r for r, name in named.items() if name in ("llp", "ufr", "alpha", "cra", "va"))
    cells = grid.frame.filter(pl.col(ROW) > last).select(
        ROW, term=pl.col(str(labels + 1)), rate=pl.col(str(column + 1))
    )
    try:
        date = datetime.date(*map(int, names[column].group(4, 3, 2)))
    except (KeyError, ValueError):
        date = None
    return Published(cells, date, parameters)
