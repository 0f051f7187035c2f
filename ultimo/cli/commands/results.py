"""Commands that read the store."""

from typing import Annotated

import typer

from ultimo.cli.options import DEFAULT_STORE, StoreFolder

app = typer.Typer()


@app.command()
def versions(store: StoreFolder = DEFAULT_STORE) -> None:
    """List the published versions."""
    import polars as pl

    from ultimo.api import open_store
    from ultimo.cli.summary import print_frame

    rows = [
        (
            v.name,
            str(v.date),
            v.path.name,
            v.manifest["created"],
            ",".join(v.manifest["run"]["stages"]),
        )
        for v in open_store(store).versions()
    ]
    print_frame(pl.DataFrame(rows, ["name", "date", "version", "created", "stages"], orient="row"))


@app.command()
def show(
    table: Annotated[str | None, typer.Argument(help="A table; left out, the totals.")] = None,
    store: StoreFolder = DEFAULT_STORE,
    name: Annotated[str | None, typer.Option(help="The valuation's name.")] = None,
    date: Annotated[str | None, typer.Option(help="Its date; left out, the latest.")] = None,
    version: Annotated[int | None, typer.Option(help="Its number; left out, the latest.")] = None,
) -> None:
    """Show a version's totals, or one of its tables."""
    from ultimo.api import open_store
    from ultimo.cli.summary import print_frame, print_summary

    found = open_store(store).version(name, date, version)
    if table is None:
        print_summary(found)
    else:
        print_frame(found.table(table).head(20))
