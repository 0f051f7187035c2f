"""Warnings about rates of interest that seem to be in the wrong unit."""

from collections.abc import Iterator, Sequence

from ultimo.schemas.settings.interest import (
    ContinuousInterest,
    CurveFile,
    EffectiveInterest,
    ListedCurve,
)
from ultimo.schemas.settings.section import Section, find_in
from ultimo.tasks.runtime.task_io import Setup

_HIGH_INTEREST = 0.15


def interest_warnings(setups: Sequence[Setup]) -> Iterator[tuple[str, str]]:
    """Yield a warning for each rate of interest that looks 100 times too large or small.

    The first of the ``setups`` is the whole valuation's, and any others are its variants'.
    """
    setup, levels = setups[0], []
    for own in setups:
        sections = {"interest": own.settings.interest, "bases": own.settings.bases}
        found = setup.settings.find(Section) if own is setup else find_in(sections, Section, "")
        for key, s in found:
            if isinstance(s, EffectiveInterest):
                levels.append((key, s.effective))
            elif isinstance(s, ContinuousInterest):
                levels.append((key, s.force_of_interest))
            elif isinstance(s, ListedCurve):
                levels.append((key, max(s.spot_rates, key=abs, default=0)))
    for _, spec in setup.settings.find(CurveFile):
        rows = setup.table(spec)
        if "quotes" in rows and rows["quotes"][0] == "discount_factor":
            continue
        level = max(rows["rate"], key=abs)
        levels += [(spec.file, level)] if spec.unit is None else []
        if 0 < abs(level) < 1e-3 and spec.unit not in (None, "fraction"):
            yield spec.file, f'stays within {abs(level):.4%} a year; check unit = "{spec.unit}"'
    for subject, level in levels:
        if abs(level) > _HIGH_INTEREST:
            yield (
                subject,
                f"has a rate of {level:.0%} a year; 3% is written 0.03, unless unit says otherwise",
            )
