"""The functions that an expression may call.

Each works on one row and gives the same result every day, so there is no SUM, RANDOM or NOW.
"""

from dataclasses import replace
from typing import cast

from ultimo.schemas.faults import nearest
from ultimo.schemas.sql.terms import Check, Kind, Term, alike, combined

_SIGNATURES = {
    "ABS CEIL EXP FLOOR LN LOG10 MOD POW POWER SIGN SQRT": "number: number",
    "ROUND TRUNC": "number: number whole",
    "CONCAT LOWER LTRIM REPLACE RTRIM TRIM UPPER": "text: text",
    "LEFT RIGHT SUBSTR SUBSTRING": "text: text whole",
    "LPAD RPAD": "text: text whole text",
    "SPLIT_PART": "text: text text whole",
    "LENGTH STRPOS": "number: text",
    "ENDS_WITH REGEXP_LIKE STARTS_WITH": "truth: text",
    "DAY MONTH QUARTER YEAR": "number: date",
    "MAKE_DATE": "date: whole",
}
"""The result's kind and then those of the arguments, of which the last may be repeated."""
_FUNCTIONS = {name: kinds for names, kinds in _SIGNATURES.items() for name in names.split()}
_OF_ONE_KIND = ("COALESCE", "GREATEST", "IFNULL", "LEAST", "NULLIF")
_TYPES = {
    **dict.fromkeys(("DOUBLE", "FLOAT", "REAL", "NUMERIC", "DECIMAL"), "number"),
    **dict.fromkeys(("INT", "INTEGER", "BIGINT"), "whole"),
    **dict.fromkeys(("VARCHAR", "TEXT", "STRING"), "text"),
    "DATE": "date",
    "BOOLEAN": "truth",
}
TYPES = tuple(_TYPES)


def refuse_unknown(name: str) -> None:
    """Raise ``ValueError`` unless ``name`` is a function that may be called."""
    known = [*_FUNCTIONS, *_OF_ONE_KIND, "IF", "CAST", "EXTRACT"]
    if name not in known:
        raise ValueError(f"calls {name}, which is no function of one row; {nearest(name, known)}")


def call(name: str, arguments: list[Term]) -> Term:
    """The term for a call of the function ``name``, whose arguments get the kinds it needs."""
    if name in (*_OF_ONE_KIND, "IF"):
        conditions = [first.wanted_as("truth") for first in arguments[: name == "IF"]]
        slot = alike(*arguments[len(conditions) :])
        return combined(f"{name}({', '.join(a.sql for a in arguments)})", slot, *arguments)
    if name == "MAKE_DATE" and len(arguments) == 3:
        return _made_date(*(term.wanted_as("number") for term in arguments))
    result, *kinds = _FUNCTIONS[name].replace(":", "").split()
    kinds += kinds[-1:] * len(arguments)
    given = [_argument(term, kind) for term, kind in zip(arguments, kinds, strict=False)]
    sql = f"{name}({', '.join(term.sql for term in given)})"
    sql = f"CAST({sql} AS DOUBLE)" if result == "number" else sql
    return combined(sql, cast(Kind, result), *given)


def _checked(result: Term, given: str, rule: str) -> Term:
    """The term with a check that it has a value wherever the SQL ``given`` has one."""
    failed = Check(f"({given} IS NOT NULL AND {result.sql} IS NULL)", value=given, rule=rule)
    return replace(result, checks=(*result.checks, failed))


def _made_date(*parts: Term) -> Term:
    """Polars stops at a day such as 30 February without naming the row, so days are counted on."""
    year, month, day = (
        f"CAST(LEAST(GREATEST({part.sql}, 1), {most}) AS INT)"
        for part, most in zip(parts, (9999, 12, 31), strict=True)
    )
    date = f"CAST(CAST(MAKE_DATE({year}, {month}, 1) AS INT) + {day} - 1 AS DATE)"
    names = ("YEAR", "MONTH", "DAY")
    exists = " AND ".join(f"{n}({date}) = {p.sql}" for n, p in zip(names, parts, strict=True))
    spelt = " || '-' || ".join(part.wanted_as("text").sql for part in parts)
    result = combined(f"CASE WHEN {exists} THEN {date} END", "date", *parts)
    return _checked(result, f"({spelt})", "is made a date, but is none")


def _argument(term: Term, kind: str) -> Term:
    if kind != "whole":
        return term.wanted_as(cast(Kind, kind))
    term = term.wanted_as("number")
    return replace(term, sql=term.literal or f"CAST({term.sql} AS BIGINT)")


def converted(term: Term, name: str) -> Term:
    """The term cast to the SQL type ``name``. A text that is no number fails a check."""
    kind = _TYPES[name]
    if kind in ("number", "whole") and term.slot.shared.kind == "text":
        number = combined(f"TRY_CAST({term.sql} AS DOUBLE)", "number", term)
        term = _checked(number, term.sql, "is cast to a number, but is none")
    if kind == "whole":
        return call("TRUNC", [term])
    term = term.wanted_as(cast(Kind, kind))
    return combined(term.sql, term.slot, term)
