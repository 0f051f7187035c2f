"""Commands that check and run a valuation."""

from typing import TYPE_CHECKING, Annotated

import typer

from ultimo.cli.choosing import AtDate, Name, Number, Which
from ultimo.cli.options import (
    DEFAULT_STORE,
    Dask,
    Date,
    Direct,
    File,
    Portfolio,
    Reason,
    StoreFolder,
    Workers,
)
from ultimo.cli.starting import load_libraries
from ultimo.flows.options import read_options
from ultimo.flows.server import start_early

if TYPE_CHECKING:
    from ultimo.data.store.version import Version
    from ultimo.flows.resources import Resources
    from ultimo.tasks.runtime.request import Request

app = typer.Typer()


@app.command()
def validate(file: File, date: Date, portfolio: Portfolio = None) -> None:
    """Check a valuation file and all its inputs, without valuing anything."""
    load_libraries()
    from ultimo.cli.progress import progress_display
    from ultimo.flows.executor import open_executor
    from ultimo.flows.plan import prepare
    from ultimo.tasks.runtime.request import Request

    with progress_display() as progress, open_executor(progress=progress) as executor:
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
    funds: Annotated[str | None, typer.Option(help="Only these funds: a,b.")] = None,
    products: Annotated[str | None, typer.Option(help="Only these products: a,b.")] = None,
    scenarios: Annotated[int | None, typer.Option(help="The number of scenarios.")] = None,
    seed: Annotated[int | None, typer.Option(help="The simulations' seed.")] = None,
    stress: Annotated[str | None, typer.Option(help="Value under this stress.")] = None,
    reason: Reason = None,
    workers: Workers = None,
    dask: Dask = None,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Neither use nor leave checkpoints.")
    ] = False,
) -> None:
    """Value the book and publish a version.

    With fewer stages, some funds or products only, other scenarios, another seed or a stress,
    the version is marked as not official.
    """
    start_early(direct=direct)
    load_libraries(workers)
    request, resources = read_options(**locals())
    _launch(request, resources, direct)


@app.command()
def rerun(
    which: Which = None,
    store: StoreFolder = DEFAULT_STORE,
    name: Name = None,
    date: AtDate = None,
    version: Number = None,
    direct: Direct = False,
    reason: Reason = None,
    workers: Workers = None,
    dask: Dask = None,
) -> None:
    """Value a published version anew from its stored inputs, and compare the figures."""
    start_early(direct=direct)
    load_libraries(workers)
    from ultimo.data.store.naming import find_version
    from ultimo.flows.resources import Resources
    from ultimo.tasks.versions.provenance import differing_tables, repeat_of

    original = find_version(store, which, name, date, version)
    repeated = _launch(
        repeat_of(original, store, reason), Resources(workers, dask, fresh=True), direct
    )
    if differing := differing_tables(original, repeated):
        print(f"Differs from version {original.number} in: {', '.join(differing)}.")
        raise typer.Exit(1)
    print(f"Every table is exactly as in version {original.number}.")


def _launch(request: "Request", resources: "Resources", direct: bool) -> "Version":
    """Run a request with a progress display, and print the version's summary."""
    from ultimo.cli.progress import progress_display
    from ultimo.cli.summary import print_summary
    from ultimo.data.store.version import Version
    from ultimo.flows.launch import launch

    with progress_display() as progress:
        version = Version(launch(request, direct=direct, progress=progress, resources=resources))
    print_summary(version)
    if (run := version.manifest["run"])["tasks_reused"]:
        print(f"{run['tasks_reused']} of {run['tasks']} tasks came from checkpoints.")
    return version


@app.command()
def clean(
    older_than: Annotated[
        float, typer.Option(help="Only those unused for this long.", metavar="DAYS", min=0)
    ] = 0,
) -> None:
    """Remove checkpoints, except those of runs under way. Published versions are not touched."""
    from ultimo.tasks.runtime.cache import Cache

    if not (cache := Cache.configured()):
        print("Checkpoints are off.")
        return
    cleared = cache.clear(keep_days=older_than)
    print(
        f"Removed {cleared.removed:,} checkpoints ({cleared.freed_bytes / 1e6:,.1f} MB) "
        f"from {cache.root}; {cleared.left:,} are left."
    )
