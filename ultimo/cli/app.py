"""The ``ultimo`` program: exit 0 on success, 2 for bad input and 1 otherwise."""

import atexit
import gc
import importlib
import os
import pkgutil
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

from ultimo.cli import commands
from ultimo.cli.streams import unicode_output
from ultimo.flows.server import stop_private_server

if TYPE_CHECKING:
    import polars as pl

_INTERRUPTED = 130
"""The exit code that Typer makes of Ctrl-C."""

app = typer.Typer(
    help="Quarter-end valuation of life insurance.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Rich's help would take as long to load as all the rest
    context_settings={"terminal_width": 100},  # or descriptions are cut short
)
for _module in pkgutil.iter_modules(commands.__path__):
    app.add_typer(importlib.import_module(f"{commands.__name__}.{_module.name}").app)


def main(arguments: list[str] | None = None) -> None:
    """Run a command: the program's own, or else ``arguments`` within the caller's process."""
    if arguments is None:
        # Importing and compiling make millions of lasting objects, so collecting is wasted.
        gc.set_threshold(100_000, 50, 100)
        atexit.register(gc.freeze)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads come from the task runner
    with unicode_output():
        _run(arguments)


def _run(arguments: list[str] | None) -> None:
    """Run a command, and turn what stops it into a message and an exit code."""
    try:
        app(arguments, prog_name="ultimo")
    except SystemExit as stop:
        if stop.code == _INTERRUPTED and arguments is None:
            _exit_at_once()
        raise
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


def _exit_at_once() -> NoReturn:
    """A normal exit would wait for the kernels under way, which cannot be interrupted."""
    stop_private_server()
    print("ultimo: interrupted", file=sys.stderr, flush=True)
    sys.stdout.flush()
    os._exit(1)


def _save(faults: "pl.DataFrame") -> Path:
    """Export all faults to the working folder, or else to a temporary one, and return the file."""
    from ultimo.data.store.export import export
    from ultimo.schemas.faults import InputError

    path = Path("ultimo-faults.csv").absolute()
    try:
        export(path, {"faults": faults})
    except (OSError, InputError):
        path = Path(tempfile.mkdtemp(prefix="ultimo-")) / path.name
        export(path, {"faults": faults})
    return path
