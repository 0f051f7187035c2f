"""Reading the valuation file, and finding the files that it names."""

import datetime
import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import ValidationError

from ultimo.data.readers.open_decisions import refuse_open_decisions
from ultimo.data.readers.text import decode, read_bytes
from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.limits import VALUATION_FILE_BYTES
from ultimo.schemas.settings.sources import quarter_name
from ultimo.schemas.settings.valuation import ValuationSettings

_DEEPEST = 30
_UNION_MEMBERS = ("<", "constrained-", "literal[", "function-", "[key]")
_WORDING = {
    "Value error, ": "",
    "Field required": "is missing",
    "Input should": "must",
    "valid tuple": "list in [ ]",
    "valid dictionary": "table of keys",
    "a valid ": "a ",
}
_HINTS = (
    (r'"[^"]*\\', "in a path, write / for \\, or put the path in 'single quotes'"),
    ("[\u2018-\u201e]", 'use straight quotes (")'),
    (r"=\s*-?\d+,\d+\s*$", "numbers take a decimal point"),
    (r"=\s*-?[\d.]+\s*%", "write 0.03 for 3%"),
    ("^```", "remove the code fence"),
)


def read_settings(path: Path) -> ValuationSettings:
    """Parse a valuation file; all its faults are raised together."""
    try:
        return ValuationSettings.model_validate(_read_toml(path))
    except ValidationError as errors:
        raise InputError(*settings_faults(errors, path)) from None


def settings_faults(errors: ValidationError, path: str | Path) -> list[pl.DataFrame]:
    """A fault for each key that is wrong, in the words of the valuation file."""
    found: dict[tuple[str, str | None], list[str]] = {}
    for detail in errors.errors():
        # Pydantic's names for the members of a union are no keys of the file.
        parts = [str(part) for part in detail["loc"] if part not in ("str", "float")]
        key = ".".join(part for part in parts if not part.startswith(_UNION_MEMBERS))
        value, message = detail["input"], detail["msg"].split(" or instance of ")[0]
        shown = None if value is None or isinstance(value, dict) else str(value)
        for old, new in _WORDING.items():
            message = message.replace(old, new)
        if message.startswith("String should match pattern"):
            message = "must be a name: letters and digits, with spaces, . - or _ between them"
        if isinstance(value, str) and message.endswith(("a number", "a integer")):
            message += ", without quotes"
        found.setdefault((key, shown), []).append(message.replace("a integer", "a whole number"))
    return [fault(path, ", or ".join(rules), *place) for place, rules in found.items()]


def _read_toml(path: Path) -> dict[str, Any]:
    """Parse TOML, and add a hint to the error for the commonest slips."""
    decoded = decode(read_bytes(path, VALUATION_FILE_BYTES), path)
    text = unicodedata.normalize("NFC", decoded.utf8.decode())
    lines = re.split(r"\r\n|\r|\n", text.replace("\xa0", " "))
    if not text.strip():
        raise InputError(fault(path, "is empty"))
    try:
        content = tomllib.loads("\n".join(lines))
        _refuse_deep(content)
    except RecursionError:
        raise InputError(fault(path, f"nests deeper than the limit of {_DEEPEST} levels")) from None
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = lines[int(at[1]) - 1] if at else None
        hints = [hint for pattern, hint in _HINTS if re.search(pattern, line or "")]
        rule = "; ".join([f"is not valid TOML: {error}", *hints[:1]])
        raise InputError(fault(path, rule, value=line)) from None
    # Names become folders and labels, so a guess at their letters will not do; comments may.
    if decoded.guessed and not str(content).isascii():
        raise InputError(fault(path, "is not UTF-8 text; save it as UTF-8"))
    refuse_open_decisions(lines, path)
    return content


def _refuse_deep(value: object, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise RecursionError
    if isinstance(value, dict | list):
        for child in value.values() if isinstance(value, dict) else value:
            _refuse_deep(child, depth + 1)


def resolve(file: str, folder: Path, date: datetime.date) -> Path:
    """An input's path: relative to the valuation file, with its date and quarter filled in."""
    quarter = quarter_name(date)
    file = file.replace("{date}", date.isoformat()).replace("{quarter}", quarter)
    return folder / file.replace("\\", os.sep)
