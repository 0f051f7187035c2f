"""A flow run's totals, checks and faults, as artifacts in Prefect's UI."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.logging import get_run_logger

from ultimo.tasks.errors import InputError
from ultimo.tasks.versions.run_summary import RunSummary, first_rows


@contextmanager
def faults_shown() -> Iterator[None]:
    """Show the faults of an ``InputError`` as a table in the UI, and raise the error again."""
    try:
        yield
    except InputError as error:
        with _optional():
            rows = first_rows(error.faults)
            about = f"Faults in the input: {len(rows):,} of {len(error.faults):,}"
            create_table_artifact(rows, "faults", about)
        raise


def show_version(version: Path) -> None:
    """Show a published version's summary, totals and checks as artifacts of the flow run."""
    with _optional():
        summary = RunSummary.of(version)
        create_markdown_artifact(summary.markdown, "version", "What was published")
        for title, rows in summary.tables.items():
            key = re.sub(r" since .*", "", title).lower().replace(" ", "-")
            create_table_artifact(rows, key, title)


@contextmanager
def _optional() -> Iterator[None]:
    """Log a failure to make an artifact, which must not change how the run has ended."""
    try:
        yield
    except Exception:
        get_run_logger().exception("An artifact could not be shown")
