"""Reading every input, checking it on its own, and storing it as Parquet."""

import datetime
import json
import shutil
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import polars as pl

from ultimo.data.pieces import Shelf
from ultimo.data.readers.changing_files import read_unchanged
from ultimo.data.readers.extract.parts import Files, Origins, at_date, read_parts
from ultimo.data.readers.parsed import Parsed
from ultimo.data.readers.sources import read_source
from ultimo.schemas.faults import InputError, all_faults, first_causes, refuse
from ultimo.schemas.portfolio import PORTFOLIO
from ultimo.schemas.settings.movement import EXITS, EXITS_BY_STATUS
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.tables import TableSchema
from ultimo.tasks.builders.table_classes import policy_columns
from ultimo.tasks.inputs.asset_share_check import check_asset_shares
from ultimo.tasks.inputs.extract import explained, read_extract
from ultimo.tasks.inputs.frequency_columns import FREQUENCIES, with_frequency_columns
from ultimo.tasks.inputs.onsets import clock_warnings
from ultimo.tasks.inputs.overridden_terms import overridden_warnings
from ultimo.tasks.inputs.plausibility.interest import interest_warnings
from ultimo.tasks.inputs.plausibility.premiums import premium_warnings
from ultimo.tasks.inputs.plausibility.rate_tables import table_warnings
from ultimo.tasks.inputs.plausibility.setups import chosen_setups
from ultimo.tasks.inputs.second_lives import second_life_warnings
from ultimo.tasks.inputs.set_aside import set_aside, valid_portfolio
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.inputs.storing import checksums_of, entry_of, store_pieces, store_table
from ultimo.tasks.inputs.validation import policy_faults
from ultimo.tasks.inputs.without_effect import without_effect
from ultimo.tasks.runtime.task_io import INPUTS, Setup, write_warnings


def input_files(
    settings: ValuationSettings, file: Path, date: datetime.date, portfolio: Path | None = None
) -> dict[str, Files]:
    """Return the files of each input by name. A ``portfolio`` replaces the settings' own."""
    return {
        source.input_name: Files.of(
            source, file.parent, date, portfolio if source is settings.portfolio else None
        )
        for _, source in settings.find(Source)
    }


def ingest(
    folder: Path,
    settings: ValuationSettings,
    file: Path,
    date: datetime.date,
    portfolio: Path | None,
) -> None:
    """Read and validate all inputs, store them with the settings, and write their warnings.

    ``file`` is the valuation file. The faults of all files are raised together as one
    ``InputError``. Later tasks read only the stored copies.
    """
    inputs = folder / INPUTS
    files = partial(input_files, settings, file, date, portfolio)
    taken = read_unchanged(
        lambda: (path for own in files().values() for path in own.paths),
        lambda: _take_all(inputs, settings, files(), file.parent, date),
    )
    origins, read, faults, records = taken.origins, taken.read, taken.faults, taken.records
    sources = {source.input_name: source for _, source in settings.find(Source)}
    by_frequency: list[tuple[str, str]] = []
    policies = StoredPortfolio(folder) if "portfolio" in read else None
    if policies:
        settings, by_frequency = with_frequency_columns(settings, policies)
    record = {
        "file": str(file),
        "date": date.isoformat(),
        "settings": settings.model_dump(mode="json"),
        "inputs": {name: records[name] for name in sources if name in records} | records,
    }
    (inputs / "setup.json").write_text(json.dumps(record, indent=1), encoding="utf-8")

    own, path = faults.pop("portfolio"), Path(origins["portfolio"].label)
    in_tables = all_faults(origins[name].located(first_causes(faults[name])) for name in faults)
    setup = Setup.stored_in(folder)
    schema = taken.schemas.get("portfolio", PORTFOLIO)
    in_context = policy_faults(
        setup, policies, schema, path, own, tables_valid=in_tables.is_empty()
    )
    in_portfolio = first_causes(all_faults([own, in_context.filter(file=str(path))]))
    others = [in_tables, in_context.filter(pl.col("file") != str(path))]
    in_portfolio = own if policies is None else explained(in_portfolio, policies, settings)
    if policies is None or any(map(len, others)) or in_portfolio["row"].has_nulls():
        refuse([*others, origins["portfolio"].located(in_portfolio)])
    assert policies is not None
    warnings = set_aside(folder, setup, policies, in_portfolio, origins["portfolio"])
    # Subjects are the valuation file's own words, so that results do not depend on its folder.
    subjects = {**{name: source.file for name, source in sources.items()}, "portfolio": "portfolio"}
    warnings += [(subjects[name], note) for name in read for note in read[name].notes]
    warnings += by_frequency
    valid = valid_portfolio(folder)
    setups = chosen_setups(setup, valid)
    warnings += table_warnings(setups, {name: read[name].title for name in read})
    warnings += clock_warnings(setups)
    warnings += interest_warnings(setups)
    check_asset_shares(setup, valid)
    warnings += premium_warnings(setup, valid)
    warnings += overridden_warnings(setup, valid)
    warnings += second_life_warnings(setup, valid)
    paths = {name: own.parts for name, own in files().items()}
    warnings += without_effect(setup, valid, paths)
    if warnings:
        write_warnings(folder, dict.fromkeys(warnings))


@dataclass(frozen=True)
class _Taken:
    """For each input, by name: its origins, table, schema, own faults and manifest's entry.

    The portfolio's rows are only in its stored copy, and not yet checked against its schema.
    """

    origins: dict[str, Origins]
    read: dict[str, Parsed] = field(default_factory=dict)
    schemas: dict[str, TableSchema] = field(default_factory=dict)
    faults: dict[str, pl.DataFrame] = field(default_factory=dict)
    records: dict[str, dict[str, object]] = field(default_factory=dict)


def _take_all(
    inputs: Path,
    settings: ValuationSettings,
    files: dict[str, Files],
    folder: Path,
    date: datetime.date,
) -> _Taken:
    """Read, check, hash and store every input, in place of what an earlier attempt stored.

    Nothing else may open the users' files: only here are they known not to change.
    """
    shutil.rmtree(inputs, ignore_errors=True)
    inputs.mkdir()
    taken = _Taken({name: Origins(str(own.label)) for name, own in files.items()})
    sources = {source.input_name: source for _, source in settings.find(Source)}
    # The portfolio comes last, as the tables' classes say which further columns it needs.
    for name in sorted(sources, key=lambda own: own == "portfolio"):
        source, tables = sources[name], (own.frame for own in taken.read.values())
        optional = dict.fromkeys(
            [*FREQUENCIES, *(c for own in tables for c in policy_columns(own))]
        )
        path, stored = files[name].label, inputs / f"{name}.parquet"
        if source.may_be_absent and not any(part.exists() for part in files[name].parts):
            continue
        try:
            parsed, taken.origins[name], schema = _read(
                settings, source, files[name], folder, date, optional, stored
            )
        except InputError as error:
            taken.faults[name] = error.faults
            continue
        broken = () if name == "portfolio" else schema.faults(parsed.frame, path)
        taken.faults[name] = all_faults([*parsed.faults, *broken])
        entry, checksums = entry_of(path, stored), checksums_of(files[name], taken.origins[name])
        taken.read[name], taken.schemas[name] = parsed, schema
        taken.records[name] = entry | checksums
        if left_out := {reason: rows for reason, rows in parsed.left_out.items() if rows}:
            taken.records[name]["left_out"] = left_out
        if parsed.exits is not None:
            exits = parsed.exits.select("row", *EXITS.dtypes)
            store_table(exits, stored := inputs / f"{EXITS_BY_STATUS}.parquet")
            taken.records[EXITS_BY_STATUS] = entry_of(path, stored) | checksums
    return taken


def _read(
    settings: ValuationSettings,
    source: Source,
    files: Files,
    folder: Path,
    date: datetime.date,
    optional: Collection[str],
    stored: Path,
) -> tuple[Parsed, Origins, TableSchema]:
    """Read and store a source, and return it with its rows' origins and the schema it must obey."""
    dated = at_date(source, folder, date)
    if source is settings.portfolio:
        settings = settings.model_copy(update={"portfolio": dated})
        with Shelf(stored.parent) as shelf:
            return read_extract(
                settings, files, date, optional, shelf, lambda own: store_pieces(own, stored)
            )
    parsed, origins = read_parts(files, lambda path: read_source(dated, path, date))
    store_table(parsed.frame, stored)
    return parsed, origins, source.table_schema
