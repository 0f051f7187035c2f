"""Running Ultimo as its users do."""

import contextlib
import io
from dataclasses import dataclass
from pathlib import Path

import polars as pl

import ultimo
from ultimo.cli.app import main
from ultimo.data.examples import write_example

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
DATE = "2026-09-30"


@dataclass(frozen=True)
class Ran:
    code: int
    out: str
    err: str


def cli(*arguments):
    """Run the command line in this process."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
    return Ran(code, out.getvalue(), err.getvalue())


def example(folder, name, policies=None, *, replace=None, append="", size=20_000):
    """Write an example, with other policies (rows or columns) and changes to its valuation file."""
    file = write_example(name, folder, size)
    text = file.read_text()
    for old, new in (replace or {}).items():
        assert old in text
        text = text.replace(old, new)
    file.write_text(f"{text}\n{append}")
    if policies is not None:
        write_policies(folder, policies)
    return file


def valuation(folder, text, policies):
    """Write a valuation file from the sections ``text``, and its portfolio."""
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / "valuation.toml"
    file.write_text(f'name = "test"\nportfolio.file = "portfolio.csv"\n{text}')
    write_policies(folder, policies)
    return file


def write_policies(folder, policies):
    frame = pl.DataFrame(policies, strict=False, infer_schema_length=None)
    if "policy_id" not in frame.columns:
        frame = frame.with_columns(policy_id=pl.format("P{}", pl.int_range(1, pl.len() + 1)))
    frame.write_csv(folder / "portfolio.csv")


def value(file, date=DATE, **options):
    """Run a valuation file without Prefect, into a store beside it."""
    return ultimo.run(file, date, store=file.parent / "store", direct=True, **options)
