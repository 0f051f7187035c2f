"""Choosing the columns of a rate table that contain its rates, and refusing to guess among them."""

import re
from dataclasses import replace

import polars as pl

from ultimo.data.readers.grid import TYPED, key
from ultimo.data.readers.headers import Table
from ultimo.data.readers.rate_header import filled_right
from ultimo.data.readers.rate_headings import Heading, Quantity, sex_in, symbol_in
from ultimo.schemas.faults import InputError, fault, listed

_NO_RATE = (
    r"\b(se|sd|std|var|ci|lower|upper|error|weight|exposure|improvement|trend|factor|share"
    r"|charge|penalty|commission|premium|interest)s?\b"
)
_SYMBOLS = ("q", "qx", "qy", "lx", "mx", "mu", "mux")
_ALIKE = 5
"""Two columns whose values are typically within this factor could both be the rates."""
_PREFERRED: dict[str | None, tuple[Quantity | None, ...]] = {
    None: ("probability", "intensity", "central_rate", None, "survivors"),
    "probability": ("probability", None, "survivors"),
    "intensity": ("intensity", "central_rate", None),
    "central_rate": ("central_rate", "intensity", None),
    "survivors": ("survivors", None),
}


def value_columns(table: Table, found: dict[int, Heading], kind: str | None) -> dict[int, Heading]:
    """The columns to read, which must differ in sex, duration or year."""
    names = {k: symbol_in(table.names[k - 1]) for k in found}
    # Beside lx and Dx, the capitals Lx and Mx are years lived and a commutation function.
    beside = {re.sub(r"\W", "", name) for name in names.values()}
    capitals = [a for a, b in (("Lx", "lx"), ("Mx", "Dx")) if b in beside]
    rates = {
        k: own
        for k, own in found.items()
        if own.quantity != "other" and re.sub(r"\W", "", names[k]) not in capitals
    }
    if [key(name) for k, name in names.items() if rates.get(k, Heading()).sex] == ["m"]:
        rates = {k: Heading(quantity="central_rate") if h.sex else h for k, h in rates.items()}
    if "qy" in map(key, names.values()):
        rates = {k: replace(h, sex="M") if key(names[k]) == "qx" else h for k, h in rates.items()}
    known = {k: own for k, own in rates.items() if own.known} or rates
    groups = ({k: h for k, h in known.items() if h.quantity == q} for q in _PREFERRED[kind])
    chosen = next(filter(None, groups), {})
    if known and not chosen:
        number, own = next(iter(known.items()))
        rule = f'is not what the column {names[number]} holds; set kind = "{own.quantity}"'
        raise InputError(fault(table.path, rule, "kind", kind))
    if wide := {k: h for k, h in known.items() if h.number is not None or h.ultimate}:
        plain = {k: replace(h, ultimate=h.duration is None) for k, h in chosen.items()}
        chosen = chosen if set(wide) <= set(chosen) else {**plain, **wide}
    for line in reversed(table.above):
        sexes = {k: sex_in(filled_right(line)[k - 1]) for k in chosen}
        if set(sexes.values()) == {"M", "F"} and not any(own.sex for own in chosen.values()):
            chosen = {k: replace(own, sex=sexes[k]) for k, own in chosen.items()}
    places = {(h.sex, h.duration, h.number, h.ultimate) for h in chosen.values()}
    by_sex = {own.sex is None for own in chosen.values()}
    if not chosen or len(places) < len(chosen) or len(by_sex) > 1:
        what = "several columns that could be" if chosen else "no column of"
        raise _undecided(table, what, list(chosen or found))
    return chosen


def choices(table: Table, numbers: "dict[int, Heading] | list[int]") -> str:
    """Columns by number, with all that the lines above say about each."""
    groups = [filled_right(line) for line in table.above[-3:] if sum(map(bool, line)) > 1]

    def label(k: int) -> str:
        return " / ".join(filter(None, (line[k - 1] for line in (*groups, table.names))))

    return listed((f"{k} ({label(k).replace(TYPED, '')})" for k in numbers), 24) or "there is none"


def rival_warnings(
    table: Table, cells: pl.DataFrame, chosen: dict[int, Heading], numeric: dict[int, Heading]
) -> tuple[str, ...]:
    """Refuse a table in which a column that was not chosen could as well be the rates.

    Such a column does not name another quantity, and its values are near the chosen ones. Beside a
    column that is headed exactly as Ultimo names it, such as qx, it only gets a warning.
    """

    def values(number: int) -> pl.Series:
        text = cells[str(number)].str.strip_chars(f"{TYPED} %‰").str.replace(",", ".")
        return text.cast(pl.Float64, strict=False)

    def is_rival(number: int) -> bool:
        name = table.names[number - 1].lower().replace("_", " ")
        if numeric[number].quantity or re.search(_NO_RATE, name):
            return False
        ratios = ((values(number) / values(k)).fill_nan(None).median() for k in chosen)
        is_whole = (values(number) % 1 == 0).all()
        return not is_whole and any(
            isinstance(ratio, float) and 1 / _ALIKE < ratio < _ALIKE for ratio in ratios
        )

    if not (rivals := [number for number in numeric if number not in chosen and is_rival(number)]):
        return ()
    if not all(table.names[number - 1].lower() in _SYMBOLS for number in chosen):
        raise _undecided(table, "several columns that could be", sorted([*chosen, *rivals]))
    return (
        f"is read from the column {choices(table, chosen)}, although {choices(table, rivals)} "
        "could also be the rates; say which with columns = { value = ... }",
    )


def _undecided(table: Table, what: str, numbers: list[int]) -> InputError:
    rule = (
        f"has {what} the rates; give columns = {{ value = ... }} or "
        "{ male = ..., female = ... }, by name or number: "
    )
    return InputError(fault(table.path, rule + choices(table, numbers)))
