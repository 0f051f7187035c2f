"""The parts of an expression, and the kind of value that each stands for.

A file's cells are text, and the same cell may be the code 01 or the number 1. So each mention of a
column takes its kind from its use: ``MODE * 12`` wants numbers, and ``MODE = '01'`` wants text.
"""

from dataclasses import dataclass, field
from typing import Literal

Kind = Literal["number", "text", "date", "truth"]


@dataclass(eq=False)
class Slot:
    """The kind that several terms share, as the two sides of a comparison do, once it is known.

    ``texts`` are the literal texts among those terms. A slot that ``is_quantity`` holds numbers or
    dates, and the cells must tell which.
    """

    kind: Kind | None = None
    is_quantity: bool = False
    texts: list[str] = field(default_factory=list)
    _merged_into: "Slot | None" = None

    @property
    def shared(self) -> "Slot":
        """The slot that stands for all that have been merged with this one."""
        slot = self
        while slot._merged_into:
            slot = slot._merged_into
        return slot

    def merge(self, other: "Slot") -> None:
        """Give both slots one kind. Two known kinds that differ are an error."""
        first, second = self.shared, other.shared
        if first.kind and second.kind and first.kind != second.kind:
            raise ValueError(
                f"puts a {second.kind} where a {first.kind} belongs".replace("truth", "condition")
                + "; write a text as 'A', a number as 1.5 and a date as '2026-09-30'"
            )
        if first is not second:
            first.kind = first.kind or second.kind
            first.is_quantity |= second.is_quantity
            first.texts += second.texts
            second._merged_into = first


@dataclass(frozen=True, eq=False)
class Mention:
    """One use of a file's ``column``. The SQL for Polars calls its values by the ``label``."""

    column: str
    label: str
    slot: Slot


@dataclass(frozen=True)
class Check:
    """SQL that is true in a row where a part of the expression cannot be worked out.

    That is so where the cell of the ``mention`` cannot be read or, without a mention, where what
    the SQL ``value`` gives breaks the ``rule``.
    """

    sql: str
    mention: Mention | None = None
    value: str = ""
    rule: str = ""


@dataclass(frozen=True)
class Term:
    """A part of an expression as ``sql`` for Polars, with its kind and its ``checks``.

    ``literal`` is a number or a text as it was written, if the term is no more than that.
    ``required`` are the conditions that the term joins by AND, if it does so.
    """

    sql: str
    slot: Slot
    checks: tuple[Check, ...] = ()
    literal: str | None = None
    required: tuple["Term", ...] = ()

    @property
    def mentions(self) -> list[Mention]:
        """The uses of columns within the term."""
        return [check.mention for check in self.checks if check.mention]

    @property
    def column(self) -> str | None:
        """The column's name, if the term is only that."""
        return next((m.column for m in self.mentions if self.sql == f'"{m.label}"'), None)

    def wanted_as(self, kind: Kind) -> "Term":
        """The term where a ``kind`` is needed. Numbers and dates become text without complaint."""
        own, sql = self.slot.shared.kind, self.sql
        if kind == "text" and own == "number":
            whole = f"TRY_CAST({sql} AS BIGINT)"
            text = f"IF({whole} = {sql}, CAST({whole} AS VARCHAR), CAST({sql} AS VARCHAR))"
            return combined(text, kind, self)
        if (own, kind) in (("date", "text"), ("truth", "number")):
            target = "VARCHAR" if kind == "text" else "DOUBLE"
            return combined(f"CAST({sql} AS {target})", kind, self)
        Slot(kind).merge(self.slot)
        return self

    def as_condition(self) -> "Term":
        """The term as a condition that is null, not false, in a row where a check fails."""
        self.wanted_as("truth")
        if not self.checks:
            return self
        failed = " OR ".join(check.sql for check in self.checks)
        return combined(f"CASE WHEN {failed} THEN NULL ELSE {self.sql} END", "truth", self)


def combined(sql: str, kind: Kind | Slot, *parts: Term) -> Term:
    """The term that ``sql`` makes of ``parts``."""
    checks = dict.fromkeys(check for part in parts for check in part.checks)
    return Term(f"({sql})", kind if isinstance(kind, Slot) else Slot(kind), tuple(checks))


def alike(*terms: Term) -> Slot:
    """Give the terms one kind, and return its slot."""
    slot = Slot()
    for term in terms:
        slot.merge(term.slot)
    return slot
