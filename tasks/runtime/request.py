"""What a user asks to be valued."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import ValidationError

from ultimo.data.readers.valuation_file import read_settings
from ultimo.data.store.access import check_writable, nearest_folder
from ultimo.schemas.faults import InputError, fault, nearest, refuse
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.stages import STAGE_INPUTS, STAGES, Scope, readers_of
from ultimo.schemas.stages import Stage as Stage

Names = str | Sequence[str] | None
"""A list of names, or the names with commas between them."""

# The keys that a request may replace, by section, and the stages that read each section.
_REPLACED = {"scenarios": {"scenarios": "count", "seed": "seed"}, "surplus": {"seed": "seed"}}
_READ_BY = {
    "scenarios": (*readers_of("scenarios"), "stresses", "solvency_ii"),  # they may project bonus
    "surplus": readers_of("surplus"),
}


@dataclass(frozen=True)
class Selection:
    """The part of the book to value: the policies of these funds and products; empty for all."""

    funds: tuple[str, ...] = ()
    products: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        """Whether only a part of the book is selected."""
        return bool(self.funds or self.products)

    @property
    def ruled_out(self) -> dict[str, str]:
        """The stages whose results would mislead on this part of the book, and why."""
        reasons = {}
        if self:
            reasons[Scope.BOOK] = "explains the whole book's change; choose no funds or products"
        if self.products:
            reasons[Scope.FUND] = (
                "needs each fund's whole balance sheet; choose funds, not products"
            )
        return {
            stage: reasons[inputs.scope]
            for stage, inputs in STAGE_INPUTS.items()
            if inputs.scope in reasons
        }


@dataclass(frozen=True)
class Request:
    """A valuation file at a date. ``stages`` are in running order.

    ``settings`` are the file's with the ``changes`` made. ``repeats`` is the published version
    whose stored inputs are to be valued again, in place of the file's.
    """

    file: Path
    settings: ValuationSettings
    date: datetime.date
    portfolio: Path | None
    store: Path
    stages: tuple[str, ...]
    selection: Selection = field(default_factory=Selection)
    stress: str | None = None
    changes: tuple[tuple[str, int], ...] = ()
    reason: str | None = None
    repeats: Path | None = None

    @classmethod
    def of(
        cls,
        file: str | Path,
        date: str | datetime.date,
        portfolio: str | Path | None = None,
        store: str | Path = "store",
        stages: Names = None,
        *,
        funds: Names = None,
        products: Names = None,
        scenarios: int | None = None,
        seed: int | None = None,
        stress: str | None = None,
        reason: str | None = None,
    ) -> "Request":
        """Read the valuation file and check the options against it.

        These arguments are the options of a run, as ``ultimo.run`` describes them. ``stages``
        default to the file's, less those that the chosen funds or products rule out.
        """
        own = read_settings(Path(file))
        selection = Selection(_names(funds), _names(products))
        running = _stages(_names(stages), own, selection)
        nearest_folder(Path(store))  # refuses a file
        asked = {"scenarios": scenarios, "seed": seed}
        changes = {name: value for name, value in asked.items() if value is not None}
        settings = _changed(own, running, changes)
        return cls(
            Path(file).absolute(),
            settings,
            parse_date(date),
            Path(portfolio).absolute() if portfolio else None,
            Path(store).absolute(),
            running,
            selection,
            stress or None,
            tuple(changes.items()) if settings != own else (),
            reason or None,
        )

    @property
    def is_official(self) -> bool:
        """Whether this is the file's own valuation in full, fit to be the date's result."""
        departs = self.selection or self.stress or self.changes or self.repeats
        return not departs and set(self.settings.stages) <= set(self.stages)


def _names(given: Names) -> tuple[str, ...]:
    """Return the distinct names in a list or in comma-separated text, sorted."""
    names = given.split(",") if isinstance(given, str) else given or ()
    return tuple(sorted({name.strip() for name in names} - {""}))


def _stages(
    asked: tuple[str, ...], settings: ValuationSettings, selection: Selection
) -> tuple[str, ...]:
    """Return the stages to run, in running order, and refuse unknown or ruled-out ones."""
    ruled_out = selection.ruled_out
    wanted = asked or [name for name in settings.stages if name not in ruled_out] or settings.stages
    refuse(
        fault("stages", ruled_out.get(name, f"is no stage; {nearest(name, STAGES)}"), value=name)
        for name in wanted
        if name not in STAGES or name in ruled_out
    )
    return tuple(stage for stage in STAGES if stage in wanted)


def _changed(
    settings: ValuationSettings, stages: tuple[str, ...], changes: dict[str, int]
) -> ValuationSettings:
    """Put the requested number of scenarios and seed into the settings of the stages that run."""
    if not changes:
        return settings
    content = settings.model_dump(mode="json")
    for name, value in changes.items():
        sections = [section for section, keys in _REPLACED.items() if name in keys]
        readers = [stage for section in sections for stage in _READ_BY[section]]
        if not set(readers) & set(stages):
            rule = f"would change nothing without one of the stages {', '.join(readers)}"
            raise InputError(fault(name, rule, value=value))
        for section in sections:
            if set(_READ_BY[section]) & set(stages):
                content[section] = {**(content[section] or {}), _REPLACED[section][name]: value}
        try:
            settings = ValuationSettings.model_validate(content)
        except ValidationError as errors:
            rule = errors.errors()[0]["msg"].replace("Input should", "must")
            raise InputError(fault(name, rule.removeprefix("Value error, "), value=value)) from None
    return settings


def check_store(store: Path, name: str, date: datetime.date | None = None) -> None:
    """Raise ``InputError`` unless the store can take a version of this valuation and date."""
    check_writable(store, name, *([date.isoformat()] if date else []))


def parse_date(date: str | datetime.date) -> datetime.date:
    """Read a valuation date, and raise ``InputError`` unless it is one in 1900 to 2200."""
    try:
        parsed = datetime.date.fromisoformat(date) if isinstance(date, str) else date
    except ValueError:
        raise InputError(fault("date", "must be a date such as 2026-09-30", value=date)) from None
    if not 1900 <= parsed.year <= 2200:
        raise InputError(fault("date", "must be in the years 1900 to 2200", value=date))
    return datetime.date(parsed.year, parsed.month, parsed.day)
