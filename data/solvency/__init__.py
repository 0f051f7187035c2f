"""The rule sets of Solvency II, which are the TOML files in this folder, and a user's changes."""

import datetime
import math
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Any

from ultimo.schemas.faults import fault, nearest, refuse

EU_2027_FROM = datetime.date(2027, 1, 30)

Value = bool | float | tuple[float, ...]


@dataclass(frozen=True)
class Parameter:
    """A rule's ``value`` and its ``source``; it is ``confirmed`` if read in the legal text."""

    value: Value
    source: str
    confirmed: bool
    overridden: bool = False


@dataclass(frozen=True)
class RuleSet:
    """A named set of ``parameters``, by their dotted names."""

    name: str
    parameters: Mapping[str, Parameter]

    @property
    def tables(self) -> dict[str, Any]:
        """The values as nested tables, as the file has them."""
        nested: dict[str, Any] = {}
        for name, parameter in self.parameters.items():
            table, (*path, key) = nested, name.split(".")
            for part in path:
                table = table.setdefault(part, {})
            table[key] = parameter.value
        return nested


def rules_in_force(date: datetime.date) -> str:
    """Name the EU's rule set for a valuation date."""
    return "eu_2027" if date >= EU_2027_FROM else "eu_2015"


@cache
def rule_set(name: str) -> RuleSet:
    """Read a rule set as it is shipped, with all that it inherits."""
    content = tomllib.loads((files(__name__) / f"{name}.toml").read_text("utf-8"))
    parent, sources = content.pop("extends", None), content.pop("sources")
    inherited = content.pop("inherited_source", None)
    known = dict(rule_set(parent).parameters) if parent else {}
    if inherited:
        text, confirmed = inherited["text"], inherited["confirmed"]
        known = {key: Parameter(own.value, text, confirmed) for key, own in known.items()}
    for key, value in _flattened(content):
        fitting = [group for group in sources if f"{key}.".startswith(f"{group}.")]
        if fitting:
            source = sources[max(fitting, key=len)]
            known[key] = Parameter(value, source["text"], source["confirmed"])
        else:
            known[key] = Parameter(value, known[key].source, known[key].confirmed)
    return RuleSet(name, known)


def overridden(rules: RuleSet, changes: Mapping[str, Any], file: str) -> RuleSet:
    """Return a rule set with the changes of a valuation ``file``, or raise ``InputError``."""
    known, faults = dict(rules.parameters), []
    for key, value in _flattened(changes):
        if key not in known:
            rule = f"is no parameter of {rules.name}; {nearest(key, known)}"
        elif not (rule := _broken_rule(key, value, known[key].value)):
            known[key] = Parameter(value, "The valuation file", False, True)
            continue
        faults.append(fault(file, rule, f"solvency_ii.parameters.{key}", value))
    lists: dict[str, dict[str, int]] = {}
    for key, own in known.items():
        if isinstance(own.value, tuple):
            table, _, name = key.rpartition(".")
            lists.setdefault(table, {})[name] = len(own.value)
    for table, lengths in lists.items():
        if len(set(lengths.values())) > 1:
            rule = f"has lists of different lengths; give {', '.join(lengths)} as many entries each"
            faults.append(fault(file, rule, f"solvency_ii.parameters.{table}"))
    refuse(faults)
    return RuleSet(rules.name, known)


def _broken_rule(key: str, value: object, usual: Value) -> str:
    """Say what is wrong with a parameter's new value, or nothing."""
    if key == "interest.liquid_rates":
        return "is the method of the rule set, and cannot be changed; name another rule set"
    if isinstance(usual, bool):
        return "" if isinstance(value, bool) else "must be true or false"
    numbers = value if isinstance(value, tuple) else (value,)
    is_finite = all(type(own) is float and math.isfinite(own) for own in numbers)
    if not (numbers and is_finite) or isinstance(value, tuple) != isinstance(usual, tuple):
        return "must be a list of numbers" if isinstance(usual, tuple) else "must be a number"
    if key.endswith((".maturities", ".duration_above")):
        is_rising = all(a < b for a, b in pairwise(numbers))
        starts = numbers[0] == 0 or key.endswith("maturities")
        return "" if is_rising and starts else "must increase, and for durations start at 0"
    lowest = -1 if key.startswith(("correlations.", "mcr.linear.", "interest.floor")) else 0
    if key.endswith((".absolute_floor", ".premium_growth")):
        return "" if numbers[0] >= 0 else "must be at least 0"
    if all(lowest <= own <= 1 for own in numbers):
        return ""
    return f"must be from {lowest} to 1; write 6% as 0.06"


def _flattened(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values of nested tables by their dotted names, with all numbers as floats."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return tuple(map(plain, value))
        return float(value) if type(value) is int else value

    for key, value in tables.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, plain(value)
