"""Checking a section whose settings vary by policy, and giving it its policies' values."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from ultimo.schemas.faults import nearest
from ultimo.schemas.settings.by_policy import (
    Ask,
    ClassError,
    Filling,
    KeyPath,
    Written,
    is_choice,
    nodes_in,
    same_class,
)
from ultimo.schemas.settings.section import Section
from ultimo.schemas.settings.sources import Source

_T = TypeVar("_T")

_AS_WRITTEN = object()
"""A stand-in for a column where the setting takes one itself: a moment, or an array of numbers."""

Fault = tuple[KeyPath, str, object]
"""Where in its section a setting is wrong, why, and its value."""


class SectionError(ValueError):
    """A section is wrong in some of its cases, whatever the policies are."""

    def __init__(self, faults: Sequence[Fault]) -> None:
        """Keep all the ``faults``, so that they are reported together."""
        super().__init__(faults)
        self.faults = faults


@dataclass(frozen=True)
class Filled(Generic[_T]):
    """The ``section`` of one class of policies, and what each varying key came to for it."""

    section: _T
    terms: Mapping[str, str]


@dataclass(frozen=True)
class Varying(Generic[_T]):
    """The ``written`` section with the dotted key ``name``, which ``kind`` checks once it is plain.

    Before any policy is known, a column has a *stand-in*: the first value of a few that its setting
    accepts. That checks the other keys, and tells whether the column holds numbers or ``names``,
    which are those of the valuation file's sections by table.
    """

    name: str
    written: Written
    kind: TypeAdapter[_T] = field(compare=False)
    names: Mapping[str, Collection[str]] = field(compare=False)
    _stand_ins: dict[KeyPath, object] = field(default_factory=dict, compare=False)

    @cached_property
    def examples(self) -> list[_T]:
        """Plain sections that between them have every case, with stand-ins for the columns."""
        found = []
        faults: dict[tuple[KeyPath, str], Fault] = {}
        for values in self.written.trials:
            filling = Filling(self.name, values.get)
            try:
                found.append(self._with_stand_ins(filling, filling.picked(self.written.content)))
            except ClassError:
                continue  # two settings are by one column, and not all cases are in both
            except SectionError as error:
                for path, rule, value in error.faults:
                    faults.setdefault((path, rule), (path, rule + _where(filling, path), value))
        if faults or not found:
            raise SectionError(
                list(faults.values()) or [((), "has no case that is complete", None)]
            )
        return found

    @cached_property
    def columns(self) -> list[str]:
        """The columns that the section's work is split by."""
        found: dict[str, None] = {}
        for values in self.written.trials if self.examples else ():
            filling = Filling(self.name, values.get)
            with suppress(ClassError):
                filling.picked(self.written.content)
            found.update((column, None) for _, column, _ in filling.choices)
            found.update((node["column"], None) for _, node in self._split_by(filling))
        return list(found)

    @property
    def takes_names(self) -> bool:
        """Whether a column gives the name of another section, or some other word."""
        return any(isinstance(stand_in, str) for stand_in in self._stand_ins.values())

    def varies(self, key: str) -> bool:
        """Whether one of the section's own keys may differ between policies."""
        content = self.written.content
        return is_choice(content) or any(nodes_in(content.get(key)))

    def filled(self, ask: Ask, skips: Callable[[KeyPath], bool] = lambda _: False) -> Filled[_T]:
        """The section for the policies whose values ``ask`` gives, without what it ``skips``."""
        filling = Filling(self.name, ask, skips)
        content = filling.picked(self.written.content)
        terms = {filling.key(p): f"the case for {c} = {v or ''}" for p, c, v in filling.choices}
        for path, node in self._split_by(filling):
            if (text := ask(node["column"])) is None and "default" not in node:
                rule = f"must be given, as {filling.key(path)} comes from it and has no default"
                raise ClassError(node["column"], rule)
            value = node["default"] if text is None else _parsed(text, self._stand_ins.get(path))
            if text is not None and self._stand_ins.get(path) in self._names_for(path):
                value = self._name(text, node["column"], filling, path)
            content = _replaced(content, path, value)
            terms[filling.key(path)] = f"{value}, from {node['column']}"
        try:
            return Filled(self.kind.validate_python(content), terms)
        except ValidationError as errors:
            first = errors.errors()[0]
            sources = [(p, node["column"]) for p, node in self._split_by(filling)]
            sources += [(p, column) for p, column, _ in filling.choices]
            path, column = next((s for s in sources if _is_at(first, s[0])), sources[0])
            rules = dict.fromkeys(
                _rule(e) for e in errors.errors() if _path(e)[:1] == _path(first)[:1]
            )
            key = filling.key(path if _is_at(first, path) else _path(first))
            rule = ", or ".join(rules).replace("Input should", "it must")
            raise ClassError(column, f"is no value for {key}: {rule}") from None

    def _split_by(self, filling: Filling) -> Iterator[tuple[KeyPath, dict[str, Any]]]:
        """The columns that are not left to the setting itself."""
        for path, node in filling.columns.items():
            if self._stand_ins.get(path) is not _AS_WRITTEN:
                yield path, node

    def _with_stand_ins(self, filling: Filling, content: Any) -> _T:
        """Check a section, trying one stand-in after another for each column that is refused."""
        untried = {path: self._candidates(path) for path in filling.columns}
        chosen = {path: untried[path].pop(0) for path in untried}
        while True:
            trial = content
            for path, value in chosen.items():
                trial = trial if value is _AS_WRITTEN else _replaced(trial, path, value)
            try:
                section = self.kind.validate_python(trial)
                break
            except ValidationError as failure:
                errors = failure.errors()
            refused = {path: e for path in chosen for e in errors if _is_at(e, path)}
            if not refused:
                raise SectionError([(_path(e), _rule(e), e["input"]) for e in errors])
            for path, error in refused.items():
                # Either the key is unknown, or it takes a column and that column is at fault.
                is_own = _path(error)[len(path) :] in (("column",), ("default",))
                if _path(error) == path if "unknown key" in error["msg"] else is_own:
                    raise SectionError([(_path(error), _rule(error), error["input"])])
                word = re.search(r"should be '(\w+)'", error["msg"])
                if word and chosen[path] == 1:  # no number will do, but this word does
                    untried[path].insert(0, word[1])
                if not untried[path]:
                    raise SectionError(
                        [(path, "cannot come from a column; use by and cases", None)]
                    )
                chosen[path] = untried[path].pop(0)
        for path in (path for path, value in chosen.items() if value is not _AS_WRITTEN):
            _require_not_for_reading(section, path)
        self._stand_ins.update(chosen)
        return section

    def _candidates(self, path: KeyPath) -> list[object]:
        """Stand-ins for a column. A name is one of a section that the setting may refer to."""
        others: list[object] = [0.01, 1, next(iter(self._names_for(path)), "name"), [0.01]]
        if path[-1:] == ("guarantee_years",) and "cash_refund" in self.written.content:
            return others  # a product cannot have both, so its policies are told apart by value
        return [_AS_WRITTEN, *others]

    def _names_for(self, path: KeyPath) -> list[str]:
        """The names of the sections that the setting at ``path`` would refer to by name."""
        key = str(path[-1]) if path else ""
        is_basis = key.endswith("basis") or key == "extends"
        table = "bases" if is_basis else "funds" if key == "fund" else "rates"
        table = "interest" if "interest" in (key, self.name.partition(".")[0]) else table
        is_rate = "rates" in (self.name.partition(".")[0], *path[:1]) and key != "file"
        return list(self.names.get(table, ())) if table != "rates" or is_rate else []

    def _name(self, text: str, column: str, filling: Filling, path: KeyPath) -> str:
        """The section that a cell names, whatever its capitals."""
        known = self._names_for(path)
        same = [text] if text in known else [n for n in known if same_class(n) == same_class(text)]
        if not same:
            rule = f"is no name for {filling.key(path)}; {nearest(text, known)}"
            raise ClassError(column, rule)
        return same[0]


def _parsed(text: str, stand_in: object) -> object:
    """A cell as a value of the same kind as its setting's stand-in."""
    if isinstance(stand_in, list):
        return [_parsed(text, stand_in[0])]
    if isinstance(stand_in, str):
        return text
    try:
        number = float(text)
    except ValueError:
        return text.casefold()  # a word such as "single" or "true"
    return int(number) if number.is_integer() else number


def _replaced(node: Any, path: KeyPath, value: object) -> Any:
    """A copy of nested tables and lists with another value at a path."""
    if not path:
        return value
    copy = node.copy()
    copy[path[0]] = _replaced(node[path[0]], path[1:], value)
    return copy


def _require_not_for_reading(section: object, path: KeyPath) -> None:
    """Refuse a column for a key that says how to read a file, which comes before the policies."""
    for depth, key in enumerate(path):
        if isinstance(section, Source) and key not in section.not_for_reading:
            rule = "is needed to read the file, and cannot come from a column; use by and cases"
            raise SectionError([(path[: depth + 1], rule, None)])
        section = getattr(section, str(key)) if isinstance(section, Section) else section[key]  # type: ignore[index]


def _path(error: ErrorDetails) -> KeyPath:
    """Where an error is, without the tags that say which kind of section was tried."""
    return tuple(part for part in error["loc"] if not str(part).startswith("<"))


def _is_at(error: ErrorDetails, path: KeyPath) -> bool:
    return _path(error)[: len(path)] == path


def _rule(error: ErrorDetails) -> str:
    return error["msg"].removeprefix("Value error, ")


def _where(filling: Filling, path: KeyPath) -> str:
    """The cases that a setting lies in, for a message."""
    within = (own for own in filling.choices if own[0] == path[: len(own[0])])
    cases = [f"{column} = {value}" for _, column, value in within if value and value.isprintable()]
    return f" (in the case {', '.join(cases)})" if cases else ""
