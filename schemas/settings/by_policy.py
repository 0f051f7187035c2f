"""Settings that vary by policy, and the plain section that they give for one class of policies.

Any setting of a product, basis, named rate or named interest may be written as

- ``{ column = "NAME" }``: the value in that column of the portfolio, or
- ``{ by = "NAME", cases = { A = ..., B = ... } }``: the case for the value in that column.

Either may have a ``default``, for an empty cell or a value without a case, and a case may vary in
turn. Such a section is kept as it was written. It is filled in, and checked like any other, once
for each combination of values that it asks for.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ultimo.schemas.faults import listed
from ultimo.schemas.settings.rates import AnyRate

KeyPath = tuple[str | int, ...]
"""The keys and list positions that lead to a setting within its section."""

Ask = Callable[[str], str | None]
"""Gives the policies' value in a column, as text; None is an empty cell."""

_OTHERS = "\0any other"
"""Stands for a value without a case, among the values that are tried."""

_SEXES = {"male": "m", "female": "f"}


class ClassError(ValueError):
    """Some policies' value in a ``column`` selects no case, or is no value for its setting."""

    def __init__(self, column: str, rule: str) -> None:
        """``rule`` says what is wrong with the value, and what to do about it."""
        super().__init__(rule)
        self.column = column


def is_column(node: object) -> bool:
    """Whether a setting is written ``{ column = ... }``."""
    is_table = isinstance(node, dict) and node.keys() <= {"column", "default"}
    return is_table and isinstance(node, dict) and isinstance(node.get("column"), str)


def is_choice(node: object) -> bool:
    """Whether a setting is written ``{ by = ..., cases = ... }``."""
    if not isinstance(node, dict):
        return False
    return isinstance(node.get("by"), str) and isinstance(node.get("cases"), dict)


def nodes_in(node: object) -> Iterator[dict[str, Any]]:
    """Every setting at or below ``node`` that names a column, in all cases."""
    if isinstance(node, dict) and (is_column(node) or is_choice(node)):
        yield node
    if isinstance(node, dict | list | tuple):
        for child in node.values() if isinstance(node, dict) else node:
            yield from nodes_in(child)


def same_class(value: object) -> str | float:
    """A class in the form in which it is compared: case does not matter, and 01 is 1.0."""
    text = " ".join(("" if value is None else str(value)).casefold().split())
    is_number = text.removeprefix("-").replace(".", "", 1).isdecimal()
    return float(text) if is_number else text


@dataclass
class Filling:
    """One pass through a written section, which picks the cases for some policies.

    ``name`` is the section's dotted key, for messages. Settings at the paths that ``skips`` are
    left out. Columns are left as they are, and listed in ``columns``. ``choices`` has the path, the
    column and the value of each case that was picked.
    """

    name: str
    ask: Ask
    skips: Callable[[KeyPath], bool] = lambda _: False
    columns: dict[KeyPath, dict[str, Any]] = field(default_factory=dict)
    choices: list[tuple[KeyPath, str, str | None]] = field(default_factory=list)

    def key(self, path: KeyPath) -> str:
        """The dotted key of a setting, as a message gives it."""
        return ".".join(map(str, (self.name, *path)))

    def picked(self, node: Any, path: KeyPath = ()) -> Any:
        """A copy of ``node`` with one case in place of each choice."""
        while is_choice(node):
            node = self._case(node, path)
        if is_column(node):
            self.columns[path] = node
        elif isinstance(node, dict):
            kept = (key for key in node if not self.skips((*path, key)))
            return {key: self.picked(node[key], (*path, key)) for key in kept}
        elif isinstance(node, list | tuple):
            return [self.picked(child, (*path, k)) for k, child in enumerate(node)]
        return node

    def _case(self, node: dict[str, Any], path: KeyPath) -> Any:
        column, cases = node["by"], node["cases"]
        value = self.ask(column)
        self.choices.append((path, column, value))
        names = [value] if value in cases else _matching(column, value, cases)
        if not names and "default" not in node:
            rule = (
                f"has no case in {self.key(path)}, which has {listed(cases) or 'none'}; "
                "correct the policy, or add a case or a default"
            )
            raise ClassError(column, rule if value is not None else f"is empty, and so {rule}")
        case = cases[names[0]] if names else node["default"]
        shared = {key: own for key, own in node.items() if key not in ("by", "cases", "default")}
        is_rate = "rates" in (self.name.partition(".")[0], *path[:1])
        if not shared:
            return case
        if is_rate and shared.keys() <= AnyRate.model_fields.keys():
            return {"rate": case, **shared}  # such as a scale, on top of the case's own
        return {**shared, **case} if isinstance(case, dict) else {**shared, "cases": case}


def _matching(column: str, value: str | None, cases: Collection[str]) -> list[str]:
    spellings = _SEXES if column == "sex" else {}
    wanted = same_class(value)
    return [name for name in cases if same_class(spellings.get(name, name)) == wanted]


@dataclass(frozen=True)
class Written:
    """A section with settings that vary by policy, as the valuation file has it."""

    content: Any

    @cached_property
    def trials(self) -> list[Mapping[str, str]]:
        """Values of the columns that between them reach every case, and every input file."""
        first = {
            node["by"]: next(iter(node["cases"]), _OTHERS)
            for node in reversed(list(nodes_in(self.content)))
            if is_choice(node)
        }
        unique = {tuple(sorted({**first, **own}.items())): None for own in _reaching(self.content)}
        return [dict(items) for items in unique]


def _reaching(node: Any) -> list[dict[str, str]]:
    """For each case at or below ``node``, the values of the columns that lead to it."""
    if is_choice(node):
        cases = {**node["cases"], **({_OTHERS: node["default"]} if "default" in node else {})}
        shared = {key: own for key, own in node.items() if key not in ("by", "cases", "default")}
        found = [
            {**inner, node["by"]: value}
            for value, case in cases.items()
            for inner in _reaching(
                {**shared, **case} if shared and isinstance(case, dict) else case
            )
        ]
        return found + [own for own in _reaching(shared) if own] or [{}]
    if not isinstance(node, dict | list | tuple):
        return [{}]
    parts = [_reaching(child) for child in (node.values() if isinstance(node, dict) else node)]
    if isinstance(node, dict) and "file" in node:
        # Each combination of a file's keys is a table of its own, which must be read and stored.
        combined: list[dict[str, str]] = [{}]
        for part in parts:
            pairs = ((one, other) for one in combined for other in part)
            combined = [a | b for a, b in pairs if all(a[k] == b[k] for k in a.keys() & b.keys())]
        return combined or [{}]
    return [own for part in parts for own in part if own] or [{}]
