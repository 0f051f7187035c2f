"""The ``ultimo`` program: exit 0 on success, 2 for bad input and 1 otherwise."""

import importlib
import pkgutil
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from ultimo.cli import commands

if TYPE_CHECKING:
    import polars as pl

app = typer.Typer(
    help="Quarter-end valuation of life insurance.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _module in pkgutil.iter_modules(commands.__path__):
    app.add_typer(importlib.import_module(f"{commands.__name__}.{_module.name}").app)


def main(arguments: list[str] | None = None) -> None:
    try:
        app(arguments, prog_name="ultimo")
    except OSError as error:
        print(f"ultimo: {error}", file=sys.stderr)
        sys.exit(1)
    except Exception as error:
        from ultimo.schemas.faults import SHOWN, InputError

        if not isinstance(error, InputError):
            raise
        print(error, file=sys.stderr)
        if len(error.faults) > SHOWN:
            print(f"All of them are in {_save(error.faults)}", file=sys.stderr)
        sys.exit(2)


def _save(faults: "pl.DataFrame") -> Path:
    path = Path("ultimo-faults.csv").absolute()
    try:
        faults.write_csv(path)
    except OSError:
        path = Path(tempfile.mkdtemp(prefix="ultimo-")) / path.name
        faults.write_csv(path)
    return path
