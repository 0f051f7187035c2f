"""What to tell an operator about a published version."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from ultimo.data.store.reading import Version

Rows = list[dict[str, Any]]
_MOST_ROWS = 500
_TOTALS = ("count", "benefit", "premium", "technical_reserve", "market_value")


def remarks(version: Version) -> list[str]:
    """Sentences on how a version stands to the date's others, and on the work that was saved."""
    run, said = version.manifest["run"], []
    if run["identical_to"]:
        said.append(f"Identical to version {run['identical_to']}: same inputs, code and results.")
    if not run["official"]:
        departures = [
            *(f"{key} {', '.join(run[key])} only" for key in ("funds", "products") if run[key]),
            *(f"{key} {value}" for key, value in run["changes"].items()),
            *([f"stress {run['stress']}"] if run["stress"] else []),
            *([f"a rerun of version {run['repeats']}"] if run["repeats"] else []),
        ]
        if set(version.manifest["settings"]["stages"]) - set(run["stages"]):
            departures.insert(0, f"stages {', '.join(run['stages'])} only")
        said.append(f"Not the official result: {'; '.join(departures)}.")
    if run["tasks_reused"]:
        said.append(f"{run['tasks_reused']} of {run['tasks']} tasks came from checkpoints.")
    return said


def first_rows(frame: pl.DataFrame) -> Rows:
    return frame.head(_MOST_ROWS).to_dicts()


@dataclass(frozen=True)
class Outcome:
    """A note on a version, and its small tables by name."""

    markdown: str
    tables: dict[str, Rows]

    @classmethod
    def of(cls, path: Path) -> "Outcome":
        version = Version(path)
        frames = {
            "checks": version.table("checks").sort("passed", maintain_order=True),
            "warnings": version.table("warnings"),
            "reconciliation": version.table("reconciliation"),
        }
        if "policy_values" in version.tables:
            values, sums = version.table("policy_values"), pl.col(_TOTALS).sum().round(2)
            by_cohort = values.group_by("cohort").agg(sums).sort("cohort")
            whole = values.select(pl.lit("ALL").alias("cohort"), sums)
            frames["totals"] = pl.concat([whole, by_cohort])
        if "bonus_values" in version.tables:
            frames["bonus"] = version.table("bonus_values")
        passed, reason = frames["checks"]["passed"], version.manifest["run"]["reason"]
        lines = [
            *remarks(version),
            *([f"Reason: {reason}"] if reason else []),
            f"Checks passed: {passed.sum()} of {len(passed)}. Warnings: {len(frames['warnings'])}.",
            f"Report: {path / 'report.html'}",
        ]
        title = f"# {_plain(version.name)} at {version.date}, version {version.number}"
        return cls(
            "\n\n".join([title, *map(_plain, lines)]),
            {name: first_rows(frame) for name, frame in frames.items() if len(frame)},
        )


def _plain(text: str) -> str:
    """Users' text stays text in Markdown."""
    return re.sub(r"([\\`*_\[\]<>#|~])", r"\\\1", " ".join(text.split()))
