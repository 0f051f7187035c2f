"""Commands that write and run the bundled examples."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ultimo.cli.commands.running import run
from ultimo.cli.options import DEFAULT_STORE, Direct, StoreFolder
from ultimo.flows.server import start_early

app = typer.Typer()


@app.command()
def demo(store: StoreFolder = DEFAULT_STORE, direct: Direct = False) -> None:
    """Value a generated book at two quarter ends; print the totals and the report's path."""
    start_early(direct=direct)
    from ultimo.cli.progress import progress_display
    from ultimo.data.examples import DATE, EARLIER_DATE, write_example
    from ultimo.flows.launch import launch
    from ultimo.tasks.runtime.request import Request

    with tempfile.TemporaryDirectory(prefix="ultimo-demo-") as folder:
        file = write_example("demo", Path(folder))
        # The movement needs no more of the earlier quarter than its policy values.
        earlier = Request.of(file, EARLIER_DATE, None, store, "reserves")
        with progress_display() as progress:
            launch(earlier, direct=direct, progress=progress)
        print(f"Valued the book at {EARLIER_DATE}, for the movement to start from.")
        run(file, DATE.isoformat(), store=store, direct=direct)


@app.command("compile")
def compile_kernels() -> None:
    """Compile the engine now, once per installation, and not in the first runs."""
    from ultimo.cli.progress import progress_display
    from ultimo.data.examples import DATE, EARLIER_DATE, write_example
    from ultimo.flows.launch import launch
    from ultimo.flows.resources import Resources
    from ultimo.tasks.runtime.compile import warm_up
    from ultimo.tasks.runtime.request import Request

    # Between them, a small demo, one homogeneous cohort and the warm-up call nearly every kernel.
    # Left are those that pool a large fund, and those of the further stages for summed instalments.
    runs = (("demo", EARLIER_DATE, "reserves"), ("demo", DATE, None), ("solvency", DATE, None))
    with tempfile.TemporaryDirectory(prefix="ultimo-") as scratch, progress_display() as progress:
        files = {n: write_example(n, Path(scratch) / n, 400) for n in ("demo", "solvency")}
        for name, date, stages in runs:
            request = Request.of(files[name], date, None, Path(scratch) / "store", stages)
            launch(request, direct=True, progress=progress, resources=Resources(fresh=True))
    warm_up(["reserves"])
    print("The engine is compiled.")


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="Where to write the files.")],
    example: Annotated[
        str, typer.Option(help="textbook, with-profit, solvency or demo.")
    ] = "textbook",
    extract: Annotated[
        Path | None, typer.Option("--from", help="Draft the file for this extract of policies.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="The extract's sheet.")] = None,
    header_row: Annotated[
        int | None, typer.Option(min=1, max=10**9, help="The row of the extract's header.")
    ] = None,
) -> None:
    """Write an example's valuation.toml and its inputs, or draft one for your own extract."""
    if extract is not None:
        if example != "textbook":
            raise typer.BadParameter("give --example or --from, not both")
        from ultimo.data.draft.valuation_file import write_draft

        draft = write_draft(extract, folder, sheet, header_row)
        print(
            f"Read {draft.rows:,} rows. Wrote {draft.file} with {draft.questions} open questions."
        )
        print(
            f"Settle each DECIDE line in it. Next: ultimo validate {draft.file} --date YYYY-MM-DD"
        )
        return
    if sheet is not None or header_row is not None:
        raise typer.BadParameter("--sheet and --header-row need --from")
    from ultimo.data.examples import DATE, EARLIER_DATE, write_example

    file = write_example(example, folder)
    print(f"Wrote {file}. Next: ultimo run {file} --date {DATE}")
    if example == "demo":
        print(f"For a movement, first: ultimo run {file} --date {EARLIER_DATE} --stages reserves")
