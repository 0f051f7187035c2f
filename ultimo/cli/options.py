"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

File = Annotated[Path, typer.Argument(help="The valuation file.", show_default=False)]
Date = Annotated[
    str, typer.Option(help="The valuation date, such as 2026-09-30.", show_default=False)
]
Portfolio = Annotated[Path | None, typer.Option(help="A portfolio to use in place of the file's.")]
StoreFolder = Annotated[Path, typer.Option(help="The folder of results.", envvar="ULTIMO_STORE")]
Direct = Annotated[bool, typer.Option("--direct", help="Run the same tasks without Prefect.")]
Workers = Annotated[
    int | None,
    typer.Option(help="Threads to value with; left out, one a core.", envvar="ULTIMO_WORKERS"),
]
Dask = Annotated[
    str | None,
    typer.Option(
        help="Value on a Dask scheduler's cluster.", metavar="ADDRESS", envvar="ULTIMO_DASK"
    ),
]
Reason = Annotated[str | None, typer.Option(help="Why this is run; kept in the manifest.")]
DEFAULT_STORE = Path("store")
