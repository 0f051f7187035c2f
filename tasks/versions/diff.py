"""What changed between two versions, in inputs, settings and results."""

import json
from collections.abc import Iterator, Mapping
from pathlib import PureWindowsPath
from typing import Any

import polars as pl

from ultimo.data.store.version import Version
from ultimo.schemas.faults import listed
from ultimo.tasks.report import headlines
from ultimo.tasks.report.listing import Listing, money_format
from ultimo.tasks.runtime.task_io import INPUTS

_MOST_POLICIES = 10
_VALUES = ("technical_reserve", "market_value")
_TOTALS = ("count", *_VALUES, "pv_benefits", "pv_expenses", "pv_commission", "pv_premiums")


def compare(old: Version, new: Version) -> dict[str, list[Listing]]:
    """List the differences between two versions under Inputs, Settings and Results."""
    parts = {
        "Inputs": [_files(old, new), *_portfolios(old, new)],
        "Settings": [_settings(old, new)],
        "Results": [*_policy_values(old, new), *_headlines(old, new), _tables(old, new)],
    }
    return {title: [part for part in own if len(part.frame)] for title, own in parts.items()}


def _texts(title: str, header: list[str], rows: list[tuple[str, ...]]) -> Listing:
    return Listing(title, pl.DataFrame(rows, dict.fromkeys(header, pl.String), orient="row"))


def _stored(version: Version, name: str) -> pl.LazyFrame:
    table = pl.scan_parquet(version.path / INPUTS / f"{name}.parquet", glob=False)
    return table.drop("row", strict=False)


def _files(old: Version, new: Version) -> Listing:
    """List the input files that were added, removed or changed."""

    def label(version: Version, name: str | None) -> str:
        if name is None:
            return "none"
        entry = version.manifest["inputs"][name]
        return f"{PureWindowsPath(entry['file']).name} ({entry['sha256'][:8]})"

    rows: list[tuple[str, ...]] = []
    for before, after in _paired(list(old.manifest["inputs"]), list(new.manifest["inputs"])):
        change = "added" if before is None else "removed"
        if before and after:
            first, second = old.manifest["inputs"][before], new.manifest["inputs"][after]
            if all(first[key] == second[key] for key in ("sha256", "stored_sha256")):
                continue
            change = _rows_changed(_stored(old, before).collect(), _stored(new, after).collect())
        kind = str(before or after).split("-")[0]
        rows.append((kind, label(old, before), label(new, after), change))
    return _texts("Files", ["Input", "Old", "New", "Change"], rows)


def _paired(old: list[str], new: list[str]) -> Iterator[tuple[str | None, str | None]]:
    """Pair stored inputs by name, and then by kind: the name changes with the file's."""
    added = [name for name in new if name not in old]
    for name in old:
        alike = next((other for other in added if other.split("-")[0] == name.split("-")[0]), None)
        if name not in new and alike:
            added.remove(alike)
        yield name, name if name in new else alike
    yield from ((None, name) for name in added)


def _rows_changed(old: pl.DataFrame, new: pl.DataFrame) -> str:
    """How two tables differ, row by row; "the same values" if they do not."""
    if len(old) != len(new):
        return f"from {len(old):,} to {len(new):,} rows"
    shared = [name for name in old.columns if old.schema[name] == new.schema.get(name)]
    differs = pl.DataFrame([old[name].ne_missing(new[name]) for name in shared])
    columns = [column.name for column in differs if column.any()]
    changes = []
    if columns:
        count = differs.select(pl.any_horizontal(pl.all()).sum()).item()
        changes.append(f"{count:,} of {len(old):,} rows differ in {listed(columns, 4)}")
    if others := sorted({*old.columns, *new.columns} - set(shared)):
        changes.append(f"columns come or go: {', '.join(others)}")
    return "; ".join(changes) or "the same values"


def _portfolios(old: Version, new: Version) -> Iterator[Listing]:
    """Count the policies that were added or removed, and those changed in each column."""
    before, after = _stored(old, "portfolio"), _stored(new, "portfolio")
    first, second = before.collect_schema(), after.collect_schema()
    both = before.join(after, on="policy_id", suffix=" new", maintain_order="left")
    groups = {
        "added": after.join(before, on="policy_id", how="anti", maintain_order="left"),
        "removed": before.join(after, on="policy_id", how="anti", maintain_order="left"),
    }
    found = {
        name: group.select("policy_id").collect().to_series() for name, group in groups.items()
    }
    shared = [name for name in first if name != "policy_id" and first[name] == second.get(name)]
    flags = [pl.col(name).ne_missing(pl.col(f"{name} new")) for name in shared]
    changed = both.select("policy_id", *flags).collect()
    found |= {f"changed in {name}": changed["policy_id"].filter(changed[name]) for name in shared}
    rows = [
        (name, len(ids), ", ".join(map(str, ids.head(5))))
        for name, ids in found.items()
        if len(ids)
    ]
    header = {"Change": pl.String, "Policies": pl.Int64, "Such as": pl.String}
    yield Listing("Portfolio", pl.DataFrame(rows, header, orient="row"), formats={"Policies": ","})


def _settings(old: Version, new: Version) -> Listing:
    """List the keys of the valuation file and of the run, and the packages, that differ."""

    def flat(version: Version) -> dict[str, str]:
        manifest = version.manifest
        run = {key: value for key, value in manifest["run"].items() if key not in incidental}
        around = {"date": manifest["date"], "run": run, "packages": manifest["packages"]}
        return dict(_flattened({**around, **manifest["settings"]}))

    incidental = ("fingerprint", "identical_to", "reason", "tasks", "tasks_reused")
    before, after = flat(old), flat(new)
    rows: list[tuple[str, ...]] = [
        (key, before.get(key, "not set"), after.get(key, "not set"))
        for key in {**before, **after}
        if before.get(key) != after.get(key)
    ]
    return _texts("", ["Key", "Old", "New"], rows)


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield each value of nested settings as JSON, under its dotted key."""
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for name, child in value.items():
            yield from _flattened(child, f"{key}.{name}".lstrip("."))
    elif value not in (None, []):
        yield key, json.dumps(value, ensure_ascii=False)


def _policy_values(old: Version, new: Version) -> Iterator[Listing]:
    """List the changes in value: in total, by cohort, and of the policies that changed most."""
    if "policy_values" not in set(old.tables) & set(new.tables):
        return
    first, second = old.manifest["control_totals"], new.manifest["control_totals"]
    totals = [(name, first[name], second[name], second[name] - first[name]) for name in _TOTALS]
    if any(row[-1] for row in totals):
        yield Listing(
            "Totals", pl.DataFrame(totals, ["Total", "Old", "New", "Change"], orient="row")
        )
    for key, title in (("cohort", "By cohort"), ("policy_id", "Policies that changed most")):
        changes = _changes(old, new, key)
        note = ""
        if key == "policy_id":
            note = f"Policies whose values differ: {len(changes):,}"
            size = pl.max_horizontal(pl.col("^.* change$").abs())
            changes = changes.sort(-size, key).head(_MOST_POLICIES)
        yield Listing(title, changes, note)


def _changes(old: Version, new: Version, key: str) -> pl.DataFrame:
    """Return the changes in reserve and market value for each ``key`` whose values differ."""

    def sums(version: Version) -> pl.LazyFrame:
        return version.scan("policy_values").group_by(key).agg(pl.sum(*_VALUES))

    def change(name: str) -> pl.Expr:
        return pl.col(f"{name} new").fill_null(0.0) - pl.col(name).fill_null(0.0)

    both = sums(old).join(sums(new), on=key, how="full", suffix=" new", coalesce=True)
    # Sums in another order differ in their last digits, which is no change.
    moved = pl.any_horizontal(
        change(v).abs() > 1e-12 * pl.col(v).fill_null(0).abs() for v in _VALUES
    )
    columns = {
        "Old market value": pl.col("market_value"),
        "New market value": pl.col("market_value new"),
        "Market value change": change("market_value"),
        "Technical reserve change": change("technical_reserve"),
    }
    return both.filter(moved).select(key, **columns).sort(key).collect()


def _headlines(old: Version, new: Version) -> Iterator[Listing]:
    """The main figures of the other stages that differ."""
    for part in headlines.OF_LATER_STAGES:
        if not ((before := part(old)) and (after := part(new))):
            continue
        earlier = {row[before.header[0]]: row for row in before.frame.iter_rows(named=True)}
        rows: list[tuple[str, ...]] = []
        for label, *values in after.frame.iter_rows():
            for name, value in zip(after.header[1:], values, strict=True):
                was = earlier.get(label, {}).get(name)
                if was is not None and value is not None and was != value:
                    form = after.formats.get(name) or money_format(max(abs(was), abs(value)))
                    rows.append(
                        (str(label), name, *(format(v, form) for v in (was, value, value - was)))
                    )
        header = [after.header[0], "Figure", "Old", "New", "Change"]
        yield _texts(after.title, header, rows)


def _tables(old: Version, new: Version) -> Listing:
    """List the result tables that were added, removed or changed."""
    rows: list[tuple[str, ...]] = []
    for name in sorted({*old.tables, *new.tables}):
        before, after = (version.manifest["files"].get(f"{name}.arrow") for version in (old, new))
        if before is None or after is None:
            rows.append((name, "added" if before is None else "removed"))
        elif before != after and not (first := old.table(name)).equals(second := new.table(name)):
            rows.append((name, _rows_changed(first, second)))
    return _texts("Tables", ["Table", "Change"], rows)
