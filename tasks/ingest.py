"""Reading every input, checking it on its own, and storing it as Parquet."""

import datetime
import json
from dataclasses import replace
from pathlib import Path

import polars as pl

from ultimo.data.files import sha256
from ultimo.data.readers.parsing import Parsed
from ultimo.data.readers.sources import portfolio_columns, read_portfolio, read_source
from ultimo.data.readers.valuation_file import resolve
from ultimo.schemas.faults import InputError, refuse
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.validation import policy_faults
from ultimo.tasks.work import INPUTS, Setup


def input_paths(
    settings: ValuationSettings, file: Path, date: datetime.date, portfolio: Path | None = None
) -> dict[str, Path]:
    """The file behind each stored input."""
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
    inputs.mkdir()
    paths = input_paths(settings, file, date, portfolio)
    faults: dict[str, list[pl.DataFrame]] = {}
    records, policies = {}, None
    for name, source in {s.input_name: s for _, s in settings.find(Source)}.items():
        path, stored = paths[name], inputs / f"{name}.parquet"
        try:
            if name == "portfolio":
                schema = replace(source.table_schema, columns=portfolio_columns(settings))
                parsed = read_portfolio(settings, path)
                policies = parsed.frame
            else:
                schema, parsed = source.table_schema, read_source(source, path)
        except InputError as error:
            faults[name] = [error.faults]
            continue
        faults[name] = _first_of_each_cell(parsed, schema.faults(parsed.frame, path))
        parsed.frame.write_parquet(stored, compression="lz4")
        records[name] = {
            "file": str(path),
            "sha256": sha256(path),
            "stored_sha256": sha256(stored),
            "rows": len(parsed.frame),
        }
    record = {
        "file": str(file),
        "date": date.isoformat(),
        "settings": settings.model_dump(mode="json"),
        "inputs": records,
    }
    (inputs / "setup.json").write_text(json.dumps(record, indent=1), encoding="utf-8")
    in_portfolio = faults.pop("portfolio")
    in_tables = [frame for frames in faults.values() for frame in frames]
    setup = None if in_tables else Setup.stored_in(folder)
    in_context = policy_faults(settings, date, setup, policies, paths["portfolio"], in_portfolio)
    refuse([*in_tables, *in_portfolio, *in_context])


def _first_of_each_cell(parsed: Parsed, broken: list[pl.DataFrame]) -> list[pl.DataFrame]:
    """A cell that did not parse is not also reported as empty."""
    if not parsed.faults:
        return broken
    unread = pl.concat(parsed.faults)
    stands_in = {"birth_date": "issue_age", "duration_months": "issue_date"}
    cells = pl.concat([unread, unread.with_columns(pl.col("column").replace(stands_in))])
    return [unread, *(frame.join(cells, on=["row", "column"], how="anti") for frame in broken)]
