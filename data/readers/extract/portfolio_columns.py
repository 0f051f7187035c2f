"""The columns that a valuation file wants of its portfolio, and where a file has them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from ultimo.data.readers.extract.cells import column_number, read_column
from ultimo.data.readers.extract.term_columns import term_text
from ultimo.data.readers.extract.unmapped import currency_column
from ultimo.data.readers.grid import key
from ultimo.data.readers.headers import Table
from ultimo.data.readers.parsed import Parsed
from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.portfolio import (
    MONTHS_IN_STATE,
    ONSET_DATE,
    SECOND_LIFE_COLUMNS,
    STAND_INS,
    TERMS,
    amount_column,
    time_column,
)
from ultimo.schemas.settings.portfolio import PortfolioSettings
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.sql.grammar import read_expression
from ultimo.schemas.tables import Column

CURRENCY, RIDER, AS_TEXT = "read.currency", "read.rider", "text."
"""Names for columns that are read on the way, and not stored."""


def portfolio_columns(settings: ValuationSettings) -> tuple[Column, ...]:
    """The standard columns, those that the products name, and the reporting dimensions."""
    columns = list(settings.portfolio.table_schema.columns)
    columns += SECOND_LIFE_COLUMNS if settings.has_second_lives else ()
    for _, product in settings.product_cases():
        columns += map(amount_column, product.amount_columns)
        columns += map(time_column, product.time_columns)
    columns += (ONSET_DATE, MONTHS_IN_STATE) if settings.counts_time_in_state else ()
    columns += (
        Column(n, pl.String, "", "A dimension", False) for n in settings.portfolio.dimensions
    )
    first = {column.name: column for column in reversed(columns)}
    return tuple(first[name] for name in dict.fromkeys(column.name for column in columns))


@dataclass(frozen=True)
class Wanted:
    """The columns that are always ``stored``, the ``stand_ins`` and the ``terms``.

    ``own_terms`` are the terms that are Ultimo's own columns, and so are taken from those once they
    are complete. ``texts`` are the file's names for all that is read as text beside the columns.
    The ``optional`` terms are read only if the file has them.
    """

    stored: tuple[Column, ...]
    stand_ins: tuple[Column, ...]
    terms: tuple[str, ...]
    own_terms: tuple[str, ...]
    texts: tuple[str, ...]
    optional: frozenset[str] = frozenset()

    @classmethod
    def by(cls, settings: ValuationSettings, optional: Collection[str] = ()) -> Self:
        """What ``settings`` want. A name that they give another meaning is no stand-in."""
        source, stored = settings.portfolio, portfolio_columns(settings)
        dimensions = set(source.dimensions) - set(source.table_schema.dtypes)
        taken = {c.name for c in stored if c.name not in dimensions or c.dtype != pl.String}
        stand_ins = tuple(column for column in STAND_INS.values() if column.name not in taken)
        needed, own = settings.term_columns, taken | {column.name for column in stand_ins}
        ignored = set(map(key, source.ignore))
        further = [n for n in optional if n not in (*needed, "sex") and key(n) not in ignored]
        terms = (*needed, *further)
        named = [part.column for part in (source.status, source.riders) if part]
        texts = (*(name for name in terms if name not in own), *named)
        stored = tuple(c for c in stored if c.name not in {s.name for s in stand_ins})
        own_terms = tuple(name for name in terms if name in own)
        return cls(stored, stand_ins, terms, own_terms, texts, frozenset(further))

    @property
    def columns(self) -> tuple[Column, ...]:
        """All that are parsed."""
        return (*self.stored, *self.stand_ins)

    @property
    def names(self) -> list[str]:
        """The names that ``columns``, ``codes`` and ``constants`` may use."""
        return list(dict.fromkeys([*(c.name for c in self.columns), *self.terms, "currency"]))

    def found_in(
        self, table: Table, source: PortfolioSettings
    ) -> tuple[dict[str, int], dict[str, int]]:
        """The numbers of the columns to parse, and of those to read as text, by their new names."""
        ignored, parsed = set(map(key, source.ignore)), {column.name for column in self.columns}
        mapped = table.mapped(source.columns, self.names)
        own = {name: k for name, k in mapped.items() if name in parsed}
        found = table.matched(own, [column.name for column in self.columns], skip=ignored)
        may_lack = {*source.constants, *self.optional}
        texts = {
            TERMS + name: mapped.get(name) or column_number(table, name, "the valuation file")
            for name in self.terms
            if name not in self.own_terms
            and (name in mapped or table.find(name) or name not in may_lack)
        }
        dimensions = (c.name for c in self.stand_ins if c.name in source.dimensions)
        texts |= {AS_TEXT + name: found[name] for name in dimensions if name in found}
        if source.riders:
            texts[RIDER] = column_number(table, source.riders.column, "riders")
        if currency := mapped.get("currency") or _unmapped_currency(table, source, ignored):
            texts[CURRENCY] = currency
        elif source.exchange_rates and "currency" not in source.constants:
            rule = "is missing, and exchange_rates need it; map it under 'columns'"
            raise InputError(fault(table.path, rule, "currency"))
        return found, texts


def _unmapped_currency(table: Table, source: PortfolioSettings, ignored: set[str]) -> int | None:
    """A column named as a currency, unless it is ignored or ``derive`` may convert by it."""
    if not source.exchange_rates:
        used = [m.column for text in source.derive.values() for m in read_expression(text).mentions]
        joined = [name for side in source.join for name in side.key_columns if source.derive]
        ignored = ignored | set(map(key, used + joined))
    names = {name: k for k, name in enumerate(table.names, 1) if key(name) not in ignored}
    return currency_column(table, names)


def with_text_columns(
    parsed: Parsed, table: Table, source: PortfolioSettings, texts: dict[str, int], wanted: Wanted
) -> Parsed:
    """Add the columns ``texts``, and those of the terms and the currency that are constants."""
    names = {TERMS + name: name for name in wanted.terms if name not in wanted.own_terms}
    constants = {
        new: pl.lit(own if isinstance(own, str) else f"{own:.15g}")
        for new, name in {**names, CURRENCY: "currency"}.items()
        if (own := source.constants.get(name)) is not None
    }
    frame, faults = parsed.frame.with_columns(**constants), list(parsed.faults)
    for new, number in texts.items():
        if new in names:
            values, unread = term_text(table, source, number, source.codes.get(names[new]))
        else:
            codes = source.codes.get("currency") if new == CURRENCY else None
            values, unread = read_column(table, source, number, "text", codes)
        frame = frame.with_columns(values.alias(new))
        faults += [unread] if len(unread) else []
    return replace(parsed, frame=frame, faults=tuple(faults))
