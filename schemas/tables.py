"""Declaring a table once: its columns with unit and meaning, and the rules that its rows obey."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import polars as pl

from ultimo.schemas.faults import row_faults


@dataclass(frozen=True)
class Column:
    """A column. A ``required`` one has no empty cell; numbers are finite and within bounds."""

    name: str
    dtype: type[pl.DataType]
    unit: str
    meaning: str
    required: bool = True
    low: float | None = None
    high: float | None = None

    @cached_property
    def rules(self) -> list["Rule"]:
        """The rules that this declaration implies: not empty, finite, and within the bounds."""
        value, rules = pl.col(self.name), []
        if self.required:
            rules.append(Rule(self.name, "must not be empty", value.is_not_null()))
        if self.dtype == pl.Float64:
            rules.append(Rule(self.name, "must be a finite number", value.is_finite()))
            value = pl.when(value.is_finite()).then(value)
        if self.low is not None:
            rules.append(Rule(self.name, f"must be at least {self.low:g}", value >= self.low))
        if self.high is not None:
            rules.append(Rule(self.name, f"must be at most {self.high:g}", value <= self.high))
        return rules


@dataclass(frozen=True, eq=False)
class Rule:
    """A condition that ``holds`` for each valid row, and the ``text`` of the fault if it does not.

    The fault is reported against ``column``. A null result passes, as emptiness has its own rule.
    """

    column: str
    text: str
    holds: pl.Expr


@dataclass(frozen=True)
class TableSchema:
    """A table's name, what a row is, its columns, and rules across them."""

    name: str
    meaning: str
    columns: tuple[Column, ...]
    rules: tuple[Rule, ...] = field(default=())

    @cached_property
    def dtypes(self) -> pl.Schema:
        """The columns' names and types, in order."""
        return pl.Schema({column.name: column.dtype for column in self.columns})

    def faults(
        self, frame: pl.DataFrame, file: str | Path, extra: Iterable[Rule] = ()
    ) -> list[pl.DataFrame]:
        """Validate a parsed frame, which has a ``row`` number, with Pandera."""
        own = [rule for column in self.columns for rule in column.rules]
        return broken_rules(frame, file, [*own, *self.rules, *extra], self.dtypes)


def broken_rules(
    frame: pl.DataFrame, file: str | Path, rules: list[Rule], dtypes: pl.Schema | None = None
) -> list[pl.DataFrame]:
    """The faults that Pandera finds against ``rules``. A wrong dtype is the reader's error."""
    import pandera.polars as pa  # takes a second, which only validation should pay
    from pandera.config import ValidationDepth, config_context
    from pandera.errors import SchemaErrorReason, SchemaErrors

    def all_hold(data: pa.PolarsData) -> bool:
        verdicts = (rule.holds.all().alias(str(number)) for number, rule in enumerate(rules))
        holds[:] = data.lazyframe.select(verdicts).collect().row(0) if rules else ()
        return all(holds)

    # One check for all rules, so that Polars works them out in one query.
    holds: list[bool] = []
    columns = {name: pa.Column(dtype, nullable=True) for name, dtype in (dtypes or {}).items()}
    try:
        # Whatever the PANDERA_ variables say for the user's other programs.
        with config_context(
            validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA
        ):
            pa.DataFrameSchema(columns, checks=[pa.Check(all_hold)]).validate(frame, lazy=True)
    except SchemaErrors as errors:
        if any(e.reason_code != SchemaErrorReason.DATAFRAME_CHECK for e in errors.schema_errors):
            raise
    broken = (rule for rule, held in zip(rules, holds, strict=True) if not held)
    return [row_faults(file, frame.filter(~rule.holds), rule.column, rule.text) for rule in broken]
