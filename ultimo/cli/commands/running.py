"""Commands that check and run a valuation."""

from pathlib import Path
from typing import Annotated

import typer

from ultimo.cli.options import DEFAULT_STORE, Date, Direct, File, Portfolio, StoreFolder

app = typer.Typer()


@app.command()
def validate(file: File, date: Date, portfolio: Portfolio = None) -> None:
    """Check a valuation file and all its inputs, without valuing anything."""
    from ultimo.cli.progress import progress_display
    from ultimo.flows.plan import direct_executor, prepare
    from ultimo.tasks.request import Request

    with progress_display() as progress, direct_executor(progress) as executor:
        book = prepare(Request.of(file, date, portfolio), executor)
        rows = sum(len(batch.read()) for batch in book.batches)
        if "warnings" in book.inputs.tables:
            for subject, message in book.inputs.table("warnings").iter_rows():
                print(f"Warning, {subject}: {message}")
    print(f"Valid. Policies: {rows:,}. Cohorts: {len(book.by_cohort)}.")


@app.command()
def run(
    file: File,
    date: Date,
    portfolio: Portfolio = None,
    store: StoreFolder = DEFAULT_STORE,
    stages: Annotated[
        str | None, typer.Option(help="Such as reserves,means,bonus,surplus.")
    ] = None,
    direct: Direct = False,
) -> None:
    """Value the book and publish a version."""
    from ultimo.cli.progress import progress_display
    from ultimo.cli.summary import print_summary
    from ultimo.data.store.reading import Version
    from ultimo.flows.launch import launch
    from ultimo.tasks.request import Request

    request = Request.of(file, date, portfolio, store, stages)
    with progress_display() as progress:
        path: Path = launch(request, direct=direct, progress=progress)
    print_summary(Version(path))
