"""The command that writes a valuation's economic scenarios to a file."""

from pathlib import Path
from typing import Annotated

import typer

from ultimo.cli.options import Date, File, Portfolio

app = typer.Typer()


@app.command()
def scenarios(
    file: File,
    date: Date,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The .parquet or .csv file.", show_default=False)
    ],
    fund: Annotated[str | None, typer.Option(help="Needed if several have bonus.")] = None,
    portfolio: Portfolio = None,
) -> None:
    """Write the scenarios on which a fund's bonus is projected."""
    from ultimo.flows.executor import open_executor
    from ultimo.flows.plan import prepare
    from ultimo.tasks.bonus.on_request import TENORS, write_scenarios
    from ultimo.tasks.runtime.request import Request

    with open_executor() as executor:
        book = prepare(Request.of(file, date, portfolio, stages=["bonus"]), executor)
        count = write_scenarios(book.setup, book.batches, fund, output)
    print(f"Wrote {count:,} scenarios to {output}, with continuous zero rates at {list(TENORS)}.")
