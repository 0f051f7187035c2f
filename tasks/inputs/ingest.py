"""Reading every input, checking it on its own, and storing it as Parquet."""

import contextlib
import datetime
import json
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl

from ultimo.data.files import sha256
from ultimo.data.readers.changing_files import read_unchanged
from ultimo.data.readers.files import content_hash
from ultimo.data.readers.parsing import Parsed
from ultimo.data.readers.portfolio import portfolio_columns, read_portfolio
from ultimo.data.readers.sources import read_source
from ultimo.data.readers.valuation_file import resolve
from ultimo.engine import ModelError
from ultimo.schemas.faults import InputError, all_faults, first_causes, refuse
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import TableSchema
from ultimo.tasks.builders.products import build_product
from ultimo.tasks.inputs import plausibility
from ultimo.tasks.inputs.asset_share_check import check_asset_shares
from ultimo.tasks.inputs.overridden_terms import overridden_warnings
from ultimo.tasks.inputs.set_aside import set_aside, valid_policies
from ultimo.tasks.inputs.validation import policy_faults
from ultimo.tasks.inputs.without_effect import without_effect
from ultimo.tasks.runtime.task_io import INPUTS, Setup, write_warnings


def input_paths(
    settings: ValuationSettings, file: Path, date: datetime.date, portfolio: Path | None = None
) -> dict[str, Path]:
    """The file behind each stored input. The portfolio may be a folder."""
    paths = {s.input_name: resolve(s.file, file.parent, date) for _, s in settings.find(Source)}
    return {**paths, "portfolio": portfolio or paths["portfolio"]}


def ingest(
    folder: Path,
    settings: ValuationSettings,
    file: Path,
    date: datetime.date,
    portfolio: Path | None,
) -> None:
    """Store the inputs and settings. All faults, of all files, are raised together."""
    inputs = folder / INPUTS
    taken = read_unchanged(
        lambda: input_paths(settings, file, date, portfolio).values(),
        lambda: _take_all(inputs, settings, input_paths(settings, file, date, portfolio), date),
    )
    paths, read, faults, records = taken.paths, taken.read, taken.faults, taken.records
    del taken
    sources = {source.input_name: source for _, source in settings.find(Source)}
    record = {
        "file": str(file),
        "date": date.isoformat(),
        "settings": settings.model_dump(mode="json"),
        "inputs": records,
    }
    (inputs / "setup.json").write_text(json.dumps(record, indent=1), encoding="utf-8")

    own, path = faults.pop("portfolio"), paths["portfolio"]
    in_tables = all_faults(first_causes(found) for found in faults.values())
    policies = read["portfolio"].frame if "portfolio" in read else None
    setup = Setup.stored_in(folder)
    in_context = policy_faults(setup, policies, path, own, tables_valid=in_tables.is_empty())
    in_portfolio = first_causes(all_faults([own, in_context.filter(file=str(path))]))
    others = [in_tables, in_context.filter(pl.col("file") != str(path))]
    if policies is None or any(map(len, others)) or in_portfolio["row"].has_nulls():
        refuse([*others, in_portfolio])
    assert policies is not None
    warnings = set_aside(folder, setup, policies, in_portfolio, path)
    # Subjects are the valuation file's own words, so that results do not depend on its folder.
    subjects = {**{name: source.file for name, source in sources.items()}, "portfolio": "portfolio"}
    warnings += [(subjects[name], note) for name in read for note in read[name].notes]
    warnings += plausibility.table_warnings(setup, {name: read[name].title for name in read})
    warnings += plausibility.interest_warnings(setup)
    del policies, read
    check_asset_shares(setup, valid_policies(folder))
    warnings += plausibility.premium_warnings(setup, valid_policies(folder))
    warnings += overridden_warnings(setup, valid_policies(folder))
    warnings += without_effect(setup, valid_policies(folder), paths)
    if warnings:
        write_warnings(folder, dict.fromkeys(warnings))


@dataclass(frozen=True)
class _Taken:
    """For each input, by name: its path, its table, its own faults and its manifest's entry."""

    paths: dict[str, Path]
    read: dict[str, Parsed] = field(default_factory=dict)
    faults: dict[str, pl.DataFrame] = field(default_factory=dict)
    records: dict[str, dict[str, object]] = field(default_factory=dict)


def _take_all(
    inputs: Path, settings: ValuationSettings, paths: dict[str, Path], date: datetime.date
) -> _Taken:
    """Read, check, hash and store every input, in place of what an earlier attempt stored.

    Nothing else may open the users' files: only here are they known not to change.
    """
    shutil.rmtree(inputs, ignore_errors=True)
    inputs.mkdir()
    taken = _Taken(paths)
    for name, source in {s.input_name: s for _, s in settings.find(Source)}.items():
        path, stored = paths[name], inputs / f"{name}.parquet"
        if source.may_be_absent and not path.exists():
            continue
        try:
            parsed, schema = _read(settings, source, path, date)
        except InputError as error:
            taken.faults[name] = error.faults
            continue
        with ThreadPoolExecutor(1) as beside:
            storing = beside.submit(_store, parsed.frame.clone(), path, stored)
            taken.faults[name] = all_faults([*parsed.faults, *schema.faults(parsed.frame, path)])
        taken.read[name], taken.records[name] = parsed, storing.result()
    return taken


def _read(
    settings: ValuationSettings, source: Source, path: Path, date: datetime.date
) -> tuple[Parsed, TableSchema]:
    """A source, and the schema that it must obey."""
    if source is not settings.portfolio:
        return read_source(source, path, date), source.table_schema
    schema = replace(source.table_schema, columns=portfolio_columns(settings))
    return read_portfolio(settings, path, set(_states(settings))), schema


def _store(frame: pl.DataFrame, path: Path, stored: Path) -> dict[str, object]:
    """Store what was read from ``path``, and return its entry among the inputs."""
    with stored.open("wb") as file:
        frame.write_parquet(file, compression="lz4")
    hashes = {"sha256": content_hash(path), "stored_sha256": sha256(stored)}
    return {"file": str(path), **hashes, "rows": len(frame)}


def _states(settings: ValuationSettings) -> Iterator[str]:
    for product in settings.products.values():
        with contextlib.suppress(ModelError):  # reported when the product's model is built
            yield from build_product(product).states
