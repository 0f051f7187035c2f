"""The lines of a drafted valuation file: settings, comments and open questions, in TOML.

Names and values come from the extract and may contain anything, so all text passes through here.
"""

import contextlib
import re
import textwrap
from collections.abc import Mapping

from ultimo.data.readers.open_decisions import MARK
from ultimo.schemas.sql.grammar import read_expression

_WIDTH = 100


def toml(value: object) -> str:
    """Write a text, number, truth value, list or inline table as TOML."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{toml_key(k)} = {toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    if not isinstance(value, str):
        return str(value).lower()
    if '"' in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    escaped = value.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'


def toml_key(name: str) -> str:
    """Write one part of a key, in quotes if TOML needs them."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml(name)


def sql_name(name: str) -> str:
    """Write a column's name for an expression under ``where`` or ``derive``."""
    with contextlib.suppress(ValueError):  # a keyword, or a name with signs, needs quotes
        if name.isidentifier() and read_expression(name).column == name:
            return name
    return '"' + name.replace('"', '""') + '"'


def sql_text(value: str) -> str:
    """Write a text for an expression under ``where`` or ``derive``."""
    return "'" + value.replace("'", "''") + "'"


def setting(key: str, value: object, remark: str = "") -> str:
    """Write a line that gives a dotted key its value."""
    return f"{key} = {toml(value)}" + (f"  # {_one_line(remark)}" if remark else "")


def comment(text: str) -> list[str]:
    """Write a text as comment lines."""
    wrapped = textwrap.wrap(_one_line(text), _WIDTH - 2, break_on_hyphens=False)
    return [f"# {line}" for line in wrapped]


def decide(topic: str, question: str, advice: str = "") -> list[str]:
    """Write an open question after an empty line. A ``topic`` may occur once in each section."""
    plain = _one_line(question).replace('"', "'").replace("\\", "/")
    return ["", setting(f"{MARK}.{topic}", plain), *comment(advice)]


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)
