"""What to tell an operator about a published version."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from ultimo.data.store.version import Version
from ultimo.tasks.report.headlines import headlines
from ultimo.tasks.report.official_status import standing

Rows = list[dict[str, Any]]
_MOST_ROWS = 500


def first_rows(frame: pl.DataFrame) -> Rows:
    """Return as many rows as an artifact should show, as dictionaries."""
    return frame.head(_MOST_ROWS).to_dicts()


@dataclass(frozen=True)
class RunSummary:
    """A note on a version, and its totals and checks by title."""

    markdown: str
    tables: dict[str, Rows]

    @classmethod
    def of(cls, path: Path) -> "RunSummary":
        """Summarise the published version in this folder."""
        version = Version(path)
        checks, warnings = version.table("checks"), version.table("warnings")
        tables = {
            **{
                totals.title: [dict(zip(totals.header, row, strict=True)) for row in totals.cells()]
                for totals in headlines(version)
            },
            "Checks": first_rows(checks.sort("passed", maintain_order=True)),
            "Warnings": first_rows(warnings),
            "Reconciliation": first_rows(version.table("reconciliation")),
        }
        run = version.manifest["run"]
        lines = [
            *standing(version),
            f"Checks passed: {checks['passed'].sum()} of {len(checks)}. Warnings: {len(warnings)}.",
            f"{run['tasks_reused']} of {run['tasks']} tasks came from checkpoints.",
            f"Report: {version.report}",
        ]
        title = f"# {_plain(version.name)} at {version.date}, version {version.number}"
        markdown = "\n\n".join([title, *map(_plain, lines)])
        return cls(markdown, {title: rows for title, rows in tables.items() if rows})


def _plain(text: str) -> str:
    """Escape users' text, so that Markdown shows it as it is."""
    return re.sub(r"([\\`*_\[\]<>#|~])", r"\\\1", " ".join(text.split()))
