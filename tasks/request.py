"""What a user asks to be valued."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ultimo.data.readers.valuation_file import read_settings
from ultimo.schemas.faults import InputError, fault, nearest, refuse
from ultimo.schemas.settings.valuation import STAGES, ValuationSettings


@dataclass(frozen=True)
class Request:
    """A valuation file at a date. ``stages`` are in running order."""

    file: Path
    settings: ValuationSettings
    date: datetime.date
    portfolio: Path | None
    store: Path
    stages: tuple[str, ...]

    @classmethod
    def of(
        cls,
        file: str | Path,
        date: str | datetime.date,
        portfolio: str | Path | None = None,
        store: str | Path = "store",
        stages: str | Sequence[str] | None = None,
    ) -> "Request":
        """Read the valuation file and check the rest; ``stages`` default to the file's."""
        settings = read_settings(Path(file))
        names = stages.split(",") if isinstance(stages, str) else stages
        wanted = [name.strip() for name in names or settings.stages]
        refuse(
            fault("stages", f"is no stage; {nearest(name, STAGES)}", value=name)
            for name in wanted
            if name not in STAGES
        )
        folder = next(
            path for path in (Path(store), *Path(store).absolute().parents) if path.exists()
        )
        if not folder.is_dir():
            raise InputError(fault(folder, "is a file, so the store cannot be a folder there"))
        return cls(
            Path(file).absolute(),
            settings,
            parse_date(date),
            Path(portfolio).absolute() if portfolio else None,
            Path(store).absolute(),
            tuple(stage for stage in STAGES if stage in wanted),
        )


def parse_date(date: str | datetime.date) -> datetime.date:
    try:
        parsed = datetime.date.fromisoformat(date) if isinstance(date, str) else date
    except ValueError:
        raise InputError(fault("date", "must be a date such as 2026-09-30", value=date)) from None
    if not 1900 <= parsed.year <= 2200:
        raise InputError(fault("date", "must be in the years 1900 to 2200", value=date))
    return datetime.date(parsed.year, parsed.month, parsed.day)
