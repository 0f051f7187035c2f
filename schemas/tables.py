"""Declaring a table once: its columns with unit and meaning, and the rules that its rows obey."""

from collections.abc import Iterable
from dataclasses import dataclass, field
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

    @property
    def rules(self) -> list["Rule"]:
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
    """What each row must satisfy. A null result passes: emptiness has rules of its own."""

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

    @property
    def dtypes(self) -> pl.Schema:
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
    from pandera.errors import SchemaErrors

    def check(number: int, rule: Rule) -> pa.Check:
        holds = rule.holds.fill_null(True).alias(rule.column)
        return pa.Check(
            lambda data: data.lazyframe.select(holds), name=str(number), n_failure_cases=1
        )

    columns = {name: pa.Column(dtype, nullable=True) for name, dtype in (dtypes or {}).items()}
    schema = pa.DataFrameSchema(columns, checks=[check(*item) for item in enumerate(rules)])
    try:
        schema.validate(frame, lazy=True)
    except SchemaErrors as errors:
        faults = []
        for error in errors.schema_errors:
            if error.check_output is None or not isinstance(error.check, pa.Check):
                raise
            rule = rules[int(str(error.check.name))]
            faults.append(row_faults(file, frame.filter(~rule.holds), rule.column, rule.text))
        return faults
    return []
