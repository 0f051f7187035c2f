"""Numbers as people write them. The decimal mark is settled for a column, never for a cell."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import polars as pl

from ultimo.data.readers.grid import TYPED

Decimal = Literal["point", "comma"]

_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_CURRENCY = r"[€$£¥₹]|kr\.?|EUR|USD|GBP|CHF|DKK|SEK|NOK|CAD|AUD|JPY|PLN|CZK|ZAR|INR"
_POWERS = {"%": "e-2", "‰": "e-3"}


def _pattern(decimal: Decimal) -> str:
    """Return the regular expression of a number with this decimal mark, grouped or not."""
    mark, group = (r"\.", ",") if decimal == "point" else (",", r"\.")
    # Lakhs and crores are grouped in twos.
    grouped = [rf"[1-9]\d{{0,2}}(?:{g}\d{{3}})+" for g in (group, " ", "'")]
    grouped += [r"[1-9]\d?(?:,\d\d)+,\d{3}"] if decimal == "point" else []
    whole = "|".join([r"\d+", *grouped])
    return rf"^[-+]?(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?$"


@dataclass(frozen=True)
class NumberColumn:
    """A column of text that should be numbers."""

    cells: pl.Series

    @cached_property
    def _plain(self) -> pl.Series | None:
        """The values, if all are written as a program would write them."""
        values = self.cells.cast(pl.Float64, strict=False)
        return values if values.null_count() == self.cells.null_count() else None

    @cached_property
    def signs(self) -> list[str]:
        """The signs or codes of currencies that the numbers are written with."""
        if self._plain is not None:
            return []
        text = self.cells.filter(self.cells.str.contains(r"[^-+0-9.,]")).str.normalize("NFKC")
        found = text.filter(text.str.contains(r"\d")).str.extract(f"({_CURRENCY})").drop_nulls()
        return found.unique().to_list()

    @property
    def currency(self) -> str | None:
        """The sign or code of a currency that the numbers are written with, if only one."""
        return self.signs[0] if len(self.signs) == 1 else None

    @property
    def takes_infinity(self) -> bool:
        """Whether a cell such as ``inf`` or ``nan`` is a number only as all others are plain."""
        return self._plain is not None and not self._plain.is_finite().all()

    @cached_property
    def _text(self) -> pl.Series:
        """The cells without currency, percent sign and typographic characters."""
        text = self.cells
        if self._plain is not None or not text.str.contains(r"[^-+0-9.,]").any():
            return text
        text = text.str.normalize("NFKC").str.replace_many(["−", "\u2019"], ["-", "'"])
        if self.currency:
            sign = re.escape(self.currency)
            text = text.str.replace(rf"^(-?){sign} ?(.+)$|^(.+?) ?{sign}$", "${1}${2}${3}")
        return text.str.replace(r"(\d) ?[%‰]$", "${1}")

    @cached_property
    def in_doubt(self) -> pl.Series:
        """The cells, such as 1.250, that are different numbers under the two decimal marks."""
        return self.cells.filter(self._text.str.contains(_EITHER))

    @cached_property
    def _pointed(self) -> int:
        """How many cells have a point."""
        return int(self._text.str.contains(".", literal=True).sum())

    @property
    def has_doubts(self) -> bool:
        """Whether any cell is ``in_doubt``."""
        return (self._plain is None or self._pointed > 0) and not self.in_doubt.is_empty()

    @cached_property
    def votes(self) -> dict[Decimal, int]:
        """How many cells are numbers under one decimal mark only."""
        if self._plain is not None:
            return {"point": self._pointed and self._pointed - len(self.in_doubt), "comma": 0}
        point, comma = (self._text.str.contains(_pattern(mark)) for mark in ("point", "comma"))
        return {"point": int((point & ~comma).sum()), "comma": int((comma & ~point).sum())}

    @property
    def shown(self) -> Decimal | None:
        """The decimal mark that the column shows. Cells with the other one will not parse."""
        return max(self.votes, key=self.votes.__getitem__) if any(self.votes.values()) else None

    @property
    def has_ungrouped_thousands(self) -> bool:
        """Whether some cell starts with four digits in a row, and so has no thousands mark."""
        return bool(self._text.str.contains(r"^[1-9]\d{3}").any())

    def values(self, decimal: Decimal, shares: bool = True) -> pl.Series:
        """The numbers; null where a cell is none. Only ``shares`` may end in % or ‰."""
        if self._plain is not None and decimal == "point":
            return self._plain
        text, cell = pl.col("text"), pl.col("cell")
        marks = {" ": "", "'": "", **({",": ""} if decimal == "point" else {".": "", ",": "."})}
        digits: pl.Expr = pl.when(text.str.contains(_pattern(decimal))).then(
            text.str.replace_many(marks)
        )
        if self._text is not self.cells:
            power = cell.str.tail(1).replace("\uff05", "%").replace_strict(_POWERS, default="")
            power = power if shares else pl.when(power == "").then(power)
            typed = cell.str.starts_with(TYPED)
            digits = pl.when(typed).then(cell.str.strip_prefix(TYPED)).otherwise(digits + power)
        frame = pl.DataFrame({"text": self._text, "cell": self.cells})
        return frame.select(digits.cast(pl.Float64, strict=False)).to_series()
