"""Commands that write and run the bundled examples."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ultimo.cli.commands.running import run
from ultimo.cli.options import DEFAULT_STORE, Direct, StoreFolder

app = typer.Typer()


@app.command()
def demo(store: StoreFolder = DEFAULT_STORE, direct: Direct = False) -> None:
    """Run every stage on a generated book; print the totals and the report's path."""
    from ultimo.data.examples import DATE, write_example

    with tempfile.TemporaryDirectory(prefix="ultimo-demo-") as folder:
        run(write_example("demo", Path(folder)), DATE.isoformat(), store=store, direct=direct)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where to write the example.")],
    example: Annotated[
        str, typer.Option(help="textbook, with-profit, solvency or demo.")
    ] = "textbook",
) -> None:
    """Write an example's valuation.toml and its inputs."""
    from ultimo.data.examples import DATE, write_example

    file = write_example(example, folder)
    print(f"Wrote {file}. Next: ultimo run {file} --date {DATE}")
