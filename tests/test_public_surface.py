"""The public names, signatures, commands and flags are those of ``public_surface.txt``.

A line there may gain an optional argument or a flag. Any other change breaks users' programs.
"""

import dataclasses
import importlib
import inspect
import pkgutil
import re

import pytest
import typer

import ultimo.engine
from harness import ROOT
from ultimo.cli.app import app
from ultimo.data.store.reading import Store
from ultimo.data.store.version import Version
from ultimo.engine.analysis.surplus import Surplus
from ultimo.engine.analysis.values import PremiumSplit
from ultimo.engine.bonus.estimates import BonusValue, CohortValue, Estimate, Path
from ultimo.engine.bonus.q_modified import BonusUnits
from ultimo.engine.interest.curves import Interest
from ultimo.engine.rates.base import Rate
from ultimo.engine.savings.accounts import Accounts
from ultimo.engine.savings.affine import StateWise
from ultimo.engine.savings.projection import Projection
from ultimo.engine.surplus.distribution import Distribution
from ultimo.engine.surplus.moments import Moments, Spread
from ultimo.engine.surplus.portfolio import Simulated
from ultimo.engine.valuation.portfolio_means import Means

# Users are handed these and never import them, so only their members are pinned.
RECEIVED = (
    Accounts, BonusUnits, BonusValue, CohortValue, Distribution, Estimate, Interest, Means, Moments,
    Path, PremiumSplit, Projection, Rate, Simulated, Spread, StateWise, Store, Surplus, Version,
)  # fmt: skip
OWN_ARGUMENTS = ("self", "units", "with_benefits", "rule", "age_rates", "own_years")
OWN_ARGUMENTS += ("prices", "amounts_at", "summed")
OWN_ARGUMENTS += ("age_difference", "portion")

LINES = (ROOT / "tests/public_surface.txt").read_text(encoding="utf-8").splitlines()
COMMANDS = [line for line in LINES if line.startswith("ultimo ")]
PYTHON = {line.partition("(")[0]: line for line in LINES if line and line not in COMMANDS}
PAGES = [page.read_text("utf-8") for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))]
CODE = "\n".join(code for page in PAGES for code in re.findall(r"```.*?```|`[^`]+`", page, re.S))


def exported():
    parts = pkgutil.iter_modules(ultimo.engine.__path__, "ultimo.engine.")
    packages = [part.name for part in parts if part.ispkg]
    names = ["ultimo", "ultimo.engine", "ultimo.engine.templates", *packages]
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in map(importlib.import_module, names)
        for name in getattr(module, "__all__", ())
    }


def signature(function):
    """Without annotations, and with only the type of a default that is an object."""

    def plain(parameter):
        default = parameter.default
        if dataclasses.is_dataclass(default):
            default = type(default).__name__ + "(...)"
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([plain(p) for p in parameters if p.name not in OWN_ARGUMENTS]))
    return re.sub(r"'(\w+\(\.\.\.\))'", r"\1", text)


def described(name):
    """The line for an exported name, or for a member of an exported or received class."""
    known = {**exported(), **{kind.__name__: kind for kind in RECEIVED}}
    owner, _, member = name.rpartition(".")
    if name not in known and member in getattr(known[owner], "__dataclass_fields__", ()):
        return name
    found = known[name] if name in known else getattr(known[owner], member)
    is_error = inspect.isclass(found) and issubclass(found, Exception)
    return name + signature(found) if callable(found) and not is_error else name


def command_line(name, command):
    def word(parameter):
        text = "|".join(parameter.opts)
        if parameter.param_type_name == "argument":
            text = text.upper()
        elif not parameter.is_flag:
            text += "=" + (str(parameter.default) if parameter.default is not None else "")
        text += f"${parameter.envvar}" if parameter.envvar else ""
        return text if parameter.required else f"[{text}]"

    return " ".join(["ultimo", name, *map(word, command.params)])


def test_the_pinned_names_keep_their_signatures():
    assert [described(name) for name in PYTHON] == list(PYTHON.values())


def test_nothing_else_is_exported():
    assert set(exported()) - set(PYTHON) == set()


def test_the_commands_keep_their_arguments_and_flags():
    commands = typer.main.get_command(app).commands
    assert [command_line(*item) for item in sorted(commands.items())] == COMMANDS


def test_the_manual_shows_whatever_is_public():
    words = set(re.findall(r"\w+", CODE))
    assert [name for name in PYTHON if name.rpartition(".")[2] not in words] == []
    assert [line for line in COMMANDS if " ".join(line.split()[:2]) not in CODE] == []


@pytest.mark.parametrize(
    "pattern", [r"^from (ultimo\S*) import (.+)", r"(?<![\w./])(ultimo|engine)\.(\w+)\("]
)
def test_the_manual_uses_only_what_is_public(pattern):
    used = {
        f"{'ultimo.engine' if module == 'engine' else module}.{name}"
        for module, names in re.findall(pattern, CODE, re.M)
        for name in names.split(", ")
    }
    assert used
    assert used - {"ultimo.engine"} <= set(exported())
