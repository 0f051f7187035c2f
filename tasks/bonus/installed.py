"""Dividend rules and investment strategies that installed packages offer as entry points."""

import importlib.metadata
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ultimo.data.files import sha256
from ultimo.engine.errors import ModelError
from ultimo.schemas.faults import InputError, fault, nearest
from ultimo.schemas.settings.management import InstalledRule
from ultimo.tasks.runtime.fingerprints import folder_fingerprint
from ultimo.tasks.runtime.task_io import Setup

GROUPS = {"dividends": "ultimo.dividends", "investment": "ultimo.investments"}
"""The group of entry points in which each key of a fund looks for its rule."""


@dataclass(frozen=True)
class RuleRecord:
    """Where the rule under a ``key`` of the valuation file came from, for the manifest.

    ``source_sha256`` covers the Python files of the function's top-level package or module. It is
    part of the tasks' arguments, so that no checkpoint outlasts an edit.
    """

    key: str
    name: str
    function: str
    package: str
    version: str
    source_sha256: str


def _entry_point(setup: Setup, key: str, rule: InstalledRule) -> importlib.metadata.EntryPoint:
    """Find the one entry point that a fund's key names, or raise ``InputError``."""
    group = GROUPS[key.rpartition(".")[2]]
    offered = importlib.metadata.entry_points(group=group)
    found = list(offered.select(name=rule.name))
    if len({own.value for own in found}) == 1:
        return found[0]
    reason = f"no installed package has it as an entry point in {group}; "
    reason += nearest(rule.name, offered.names) if offered else "install the package that has"
    if found:
        reason = f"several installed packages have it in {group}; remove all but one"
    raise InputError(fault(setup.file, reason, f"{key}.name", rule.name))


def _load(setup: Setup, key: str, point: importlib.metadata.EntryPoint) -> Any:
    try:
        return point.load()
    except Exception as error:  # whatever the package's own code raises on import
        rule = f"its entry point {point.value} cannot be loaded: {error!r}"
        raise InputError(fault(setup.file, rule, f"{key}.name", point.name)) from error


def installed_function(
    setup: Setup, key: str, rule: InstalledRule, arguments: int, result: type
) -> Callable[..., Any]:
    """Return an installed rule with its parameters bound, checked to give a ``result``.

    Raises ``InputError`` unless it takes so many positional ``arguments`` and those parameters.
    """
    function = _load(setup, key, _entry_point(setup, key, rule))
    try:
        inspect.signature(function).bind(*[None] * arguments, **rule.parameters)
    except TypeError as error:
        reason = f"do not suit the rule '{rule.name}': {error}"
        raise InputError(fault(setup.file, reason, f"{key}.parameters")) from error

    def checked(*given: object) -> object:
        try:
            found = function(*given, **rule.parameters)
        except ModelError:
            raise
        except Exception as error:
            raise ModelError(f"the installed rule '{rule.name}' failed: {error!r}") from error
        if not isinstance(found, result):
            kinds = f"{type(found).__name__} in place of {result.__name__}"
            raise ModelError(f"the installed rule '{rule.name}' gives {kinds}")
        return found

    return checked


def rule_records(setup: Setup, fund: str) -> Iterator[RuleRecord]:
    """Yield a record of each installed rule that a fund names."""
    for name in GROUPS:
        rule, key = getattr(setup.settings.funds.get(fund), name, None), f"funds.{fund}.{name}"
        if isinstance(rule, InstalledRule):
            point = _entry_point(setup, key, rule)
            _load(setup, key, point)
            module = sys.modules[point.module]
            top = getattr(sys.modules[point.module.partition(".")[0]], "__file__", None)
            file = Path(top or module.__file__ or "")
            is_package = file.name == "__init__.py"
            digest = folder_fingerprint(file.parent, "**/*.py") if is_package else sha256(file)
            package, version = (point.dist.name, point.dist.version) if point.dist else ("", "")
            yield RuleRecord(key, rule.name, point.value, package, version, digest)


def rules_for_manifest(setup: Setup) -> list[dict[str, str]]:
    """Describe the funds' installed rules. A run without bonus may lack them, and lists none."""
    found: list[dict[str, str]] = []
    for fund in setup.settings.funds:
        with suppress(InputError):
            found += map(asdict, rule_records(setup, fund))
    return found
