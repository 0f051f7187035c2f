"""The command that serves the schedule and the rerun form."""

from typing import Annotated

import typer

from ultimo.cli.options import DEFAULT_STORE, Dask, File, StoreFolder, Workers
from ultimo.flows.server import LOOPBACK

app = typer.Typer()


@app.command()
def serve(
    file: File,
    store: StoreFolder = DEFAULT_STORE,
    host: Annotated[
        str, typer.Option(help="Where to listen. Beyond loopback needs a password.")
    ] = LOOPBACK,
    port: Annotated[int, typer.Option(help="0 takes any free port.", min=0, max=65535)] = 4200,
    workers: Workers = None,
    dask: Dask = None,
) -> None:
    """Value each quarter on schedule, and take reruns from Prefect's UI.

    Joins the configured Prefect server, or else starts one.
    """
    from ultimo.flows import serving
    from ultimo.flows.resources import Resources

    serving.serve(file, store, host, port, Resources(workers, dask))
