"""Reading the valuation file, and finding the files that it names."""

import datetime
import tomllib
from pathlib import Path

from pydantic import ValidationError

from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.settings.valuation import ValuationSettings


def read_settings(path: Path) -> ValuationSettings:
    """Parse a valuation file; all its faults are raised together."""
    try:
        return ValuationSettings.model_validate(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise InputError(fault(path, f"cannot be read: {error.strerror}")) from None
    except UnicodeDecodeError:
        raise InputError(fault(path, "is not UTF-8 text; save it as UTF-8")) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(fault(path, f"is not valid TOML: {error}")) from None
    except ValidationError as errors:
        found: dict[tuple[str, str | None], list[str]] = {}
        for detail in errors.errors():
            # Pydantic's names for the members of a union are no keys of the file.
            parts = [str(part) for part in detail["loc"]]
            key = ".".join(p for p in parts if not p.startswith(("<", "constrained-", "literal[")))
            value = detail["input"]
            shown = None if value is None or isinstance(value, dict) else str(value)
            message = (
                detail["msg"].removeprefix("Value error, ").replace("Field required", "is missing")
            )
            found.setdefault((key, shown), []).append(message.replace("Input should", "must"))
        faults = [fault(path, ", or ".join(rules), *place) for place, rules in found.items()]
        raise InputError(*faults) from None


def resolve(file: str, folder: Path, date: datetime.date) -> Path:
    """An input's path: relative to the valuation file, with its date and quarter filled in."""
    quarter = f"{date.year}Q{(date.month + 2) // 3}"
    return folder / file.replace("{date}", date.isoformat()).replace("{quarter}", quarter)
