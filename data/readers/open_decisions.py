"""The marks that ``ultimo init --from`` leaves in a valuation file, which stop every valuation."""

import re
from collections.abc import Sequence
from pathlib import Path

from ultimo.schemas.faults import fault, refuse

MARK = "DECIDE"
"""Starts a line with an open question, such as ``DECIDE.premium = "Is it an instalment?"``.

The mark is a key and not a comment, so that a file that is reformatted is still refused.
"""

BLANK = "???"
"""Stands for a value for which the extract suggests nothing."""

_QUESTION = re.compile(rf'\s*{MARK}\.\w+\s*=\s*"(.*)"')
_UNFILLED = re.compile(rf"""[^#]*(=\s*"|\* ){re.escape(BLANK)}["']""")


def refuse_open_decisions(lines: Sequence[str], path: Path) -> None:
    """Raise a fault for each open question in a valuation file, or else for each blank value."""
    refuse(
        fault(path, f"{found[1]} Then delete this {MARK} line.", f"line {number}")
        for number, line in enumerate(lines, 1)
        if (found := _QUESTION.match(line))
    )
    refuse(
        fault(path, f"put a value in place of {BLANK}", f"line {number}", line.strip())
        for number, line in enumerate(lines, 1)
        if _UNFILLED.match(line)
    )
