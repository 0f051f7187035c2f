"""Reading an SQL expression, and writing it anew for Polars to work out.

Polars opens files for a subquery, so it never sees the user's own text. It gets only what this
grammar writes: operators, known functions, literals, and labels in place of the columns' names.
"""

import datetime
import itertools
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated

from pydantic import AfterValidator, Field

from ultimo.schemas.sql import functions
from ultimo.schemas.sql.terms import Check, Mention, Slot, Term, alike, combined
from ultimo.schemas.sql.tokens import Tokens

UNREAD = " unread"
"""After a mention's label, it names the column that is true where the cell cannot be read."""

_ORDERS = ("<", "<=", ">", ">=")
_LONGEST_SQL = 2_000_000


def read_expression(text: str, *, is_condition: bool = False) -> Term:
    """The expression as one term. ``ValueError`` says what is wrong with it."""
    reader = _Reader(Tokens(text))
    try:
        term = reader.expression()
    except RecursionError:
        raise ValueError("is nested too deeply; derive its parts one by one") from None
    if reader.tokens.next.kind != "end":
        reader.tokens.refuse("an operator")
    return _decisive(term) if is_condition else term


def _checked(is_condition: bool) -> AfterValidator:
    def check(text: str) -> str:
        read_expression(text.replace("{date}", "2000-01-01"), is_condition=is_condition)
        return text

    return AfterValidator(check)


Expression = Annotated[str, Field(max_length=50_000), _checked(is_condition=False)]
Condition = Annotated[str, Field(max_length=50_000), _checked(is_condition=True)]


class _Logic(Term):
    """Conditions joined by AND, OR or NOT, each of which is already null where a check fails."""


def _decisive(term: Term) -> Term:
    return term if isinstance(term, _Logic) else term.as_condition()


def _logic(sql: str, *parts: Term) -> Term:
    term = combined(sql, "truth", *parts)
    return _Logic(term.sql, term.slot, term.checks)


class _Reader:
    """A method for each level of precedence, from OR down to a single value."""

    def __init__(self, tokens: Tokens) -> None:
        self.tokens = tokens
        self._numbers = itertools.count()

    def expression(self) -> Term:
        """Read as much as makes one expression."""
        term = self._joined("OR", lambda: self._joined("AND", self._negation))
        if len(term.sql) > _LONGEST_SQL:
            raise RecursionError
        return term

    def _joined(self, word: str, read: Callable[[], Term]) -> Term:
        parts = self._series(word, read)
        if len(parts) == 1:
            return parts[0]
        conditions = tuple(map(_decisive, parts))
        joined = _logic(f" {word} ".join(condition.sql for condition in conditions), *parts)
        return replace(joined, required=conditions) if word == "AND" else joined

    def _series(self, between: str, read: Callable[[], Term]) -> list[Term]:
        parts = [read()]
        while self.tokens.take(between):
            parts.append(read())
        return parts

    def _negation(self) -> Term:
        if not self.tokens.take("NOT"):
            return self._comparison()
        term = self._negation()
        return _logic(f"NOT {_decisive(term).sql}", term)

    def _comparison(self) -> Term:
        take, left = self.tokens.take, self._text()
        if sign := take("=", "==", "<>", "!=", *_ORDERS):
            return _compared(left, sign, self._text())
        if take("IS"):
            negated, what = take("NOT"), self.tokens.expect("NULL", "TRUE", "FALSE", "DISTINCT")
            if what == "DISTINCT":
                self.tokens.expect("FROM")
                return _compared(left, f"IS {negated} DISTINCT FROM", self._text())
            if what != "NULL" or left.column:
                left.wanted_as("text" if what == "NULL" else "truth")
            return combined(f"{left.sql} IS {negated} {what}", "truth", left)
        negated, words = take("NOT"), ("IN", "BETWEEN", "LIKE", "ILIKE")
        word = self.tokens.expect(*words) if negated else take(*words)
        if word == "IN":
            self.tokens.expect("(")
            others = self._arguments()
            alike(left, *others)
            sql = f"{left.sql} IN ({', '.join(other.sql for other in others)})"
        elif word == "BETWEEN":
            low, _, high = self._text(), self.tokens.expect("AND"), self._text()
            others = [_compared(left, ">=", low), _compared(left, "<=", high)]
            sql = " AND ".join(other.sql for other in others)
        elif word:
            others = [self._text().wanted_as("text")]
            sql = f"{left.wanted_as('text').sql} {word} {others[0].sql}"
        else:
            return left
        return combined(f"{negated} ({sql})", "truth", left, *others)

    def _text(self) -> Term:
        parts = self._series("||", self._sum)
        if len(parts) == 1:
            return parts[0]
        return combined(" || ".join(part.wanted_as("text").sql for part in parts), "text", *parts)

    def _sum(self) -> Term:
        left = self._product()
        while sign := self.tokens.take("+", "-"):
            if self.tokens.take("INTERVAL"):
                sql = f"{left.wanted_as('date').sql} {sign} INTERVAL '{self._interval()}'"
                left = combined(sql, "date", left)
            elif sign == "+":
                terms = [left, *self._series("+", self._product)]
                sql = " + ".join(term.wanted_as("number").sql for term in terms)
                left = combined(sql, "number", *terms)
            else:  # dates are cast to days, so that their difference is a number too
                right = self._product()
                slot = alike(left, right).shared
                slot.is_quantity = True
                if slot.kind == "text":
                    left.wanted_as("number")
                sql = f"CAST({left.sql} AS DOUBLE) - CAST({right.sql} AS DOUBLE)"
                left = combined(sql, "number", left, right)
        return left

    def _interval(self) -> str:
        if not re.fullmatch(r"[0-9]+ (day|month|year)s?", span := self.tokens.next.value.lower()):
            self.tokens.refuse("a span such as '1 day', '6 months' or '2 years'")
        self.tokens.pop()
        return span

    def _product(self) -> Term:
        left = self._signed()
        while sign := self.tokens.take("*", "/", "%"):
            right = self._signed()
            sql = f"{left.wanted_as('number').sql} {sign} {right.wanted_as('number').sql}"
            left = combined(sql, "number", left, right)
        return left

    def _signed(self) -> Term:
        if sign := self.tokens.take("+", "-"):
            term = self._signed().wanted_as("number")
            literal = term.literal and term.literal[0] != "-" and sign.strip("+") + term.literal
            return Term(f"(0 {sign} {term.sql})", term.slot, term.checks, literal or None)
        term = self._value()
        while self.tokens.take("::"):
            term = functions.converted(term, self.tokens.expect(*functions.TYPES))
        return term

    def _value(self) -> Term:
        tokens = self.tokens
        if tokens.take("("):
            term, _ = self.expression(), tokens.expect(")")
            return term
        if tokens.next.kind not in ("number", "text", "word", "name"):
            tokens.refuse("a value")
        token = tokens.pop()
        if token.kind == "number":  # Polars' own whole numbers would overflow in silence
            return Term(f"CAST({token.value} AS DOUBLE)", Slot("number"), literal=token.value)
        if token.kind == "text":
            return _literal(token.value)
        if token.keyword in ("NULL", "TRUE", "FALSE"):
            return Term(token.keyword, Slot(None if token.keyword == "NULL" else "truth"))
        if token.keyword == "CASE":
            return self._case()
        if token.keyword == "DATE" and tokens.next.kind == "text":
            return _literal(tokens.pop().value).wanted_as("date")
        if token.kind == "word" and tokens.take("("):
            return self._call(token.keyword)
        mention = Mention(token.value, f"c{next(self._numbers)}", Slot())
        check = Check(f'"{mention.label}{UNREAD}"', mention)
        return Term(f'"{mention.label}"', mention.slot, (check,))

    def _case(self) -> Term:
        tokens = self.tokens
        subject = None if tokens.next.keyword == "WHEN" else self.expression()
        sql, tests, results = "CASE", [], []
        word = tokens.expect("WHEN")
        while word == "WHEN":
            test, _, result = self.expression(), tokens.expect("THEN"), self.expression()
            tests.append(_compared(subject, "=", test) if subject else test.wanted_as("truth"))
            results.append(result)
            sql += f" WHEN {tests[-1].sql} THEN {result.sql}"
            word = tokens.expect("WHEN", "ELSE", "END")
        if word == "ELSE":
            results.append(self.expression())
            sql += f" ELSE {results[-1].sql} "
            tokens.expect("END")
        return combined(f"{sql} END", alike(*results), *tests, *results)

    def _call(self, name: str) -> Term:
        tokens = self.tokens
        functions.refuse_unknown(name)
        if name == "EXTRACT":
            name, _ = tokens.expect("YEAR", "QUARTER", "MONTH", "DAY"), tokens.expect("FROM")
        if name != "CAST":
            return functions.call(name, self._arguments())
        term, _, target = self.expression(), tokens.expect("AS"), tokens.expect(*functions.TYPES)
        tokens.expect(")")
        return functions.converted(term, target)

    def _arguments(self) -> list[Term]:
        terms, _ = self._series(",", self.expression), self.tokens.expect(")")
        return terms


def _literal(text: str) -> Term:
    """A text, or the date that it spells as 2026-09-30."""
    try:
        if datetime.date.fromisoformat(text).isoformat() == text:
            return Term(f"(DATE '{text}')", Slot("date"))
    except ValueError:
        pass
    return Term("'" + text.replace("'", "''") + "'", Slot("text", texts=[text]), literal=text)


def _compared(left: Term, sign: str, right: Term) -> Term:
    slot = alike(left, right).shared
    slot.is_quantity |= sign in _ORDERS  # or dates that cannot be read would be ordered as text
    if sign in _ORDERS and any(re.fullmatch(r"\d+[-/.]\w+[-/.]\d+", text) for text in slot.texts):
        raise ValueError("would compare a date as text; write it as '2026-09-30'")
    # An empty cell is null, but whoever compares it with '' means that cell.
    first = f"COALESCE({left.sql}, '')" if right.literal == "" else left.sql
    return combined(f"{first} {sign} {right.sql}", "truth", left, right)
