"""A flow run's totals, checks and faults, as artifacts in Prefect's UI."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.logging import get_run_logger

from ultimo.tasks.errors import InputError
from ultimo.tasks.versions.run_summary import Outcome, first_rows


@contextmanager
def faults_shown() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        with _optional():
            rows = first_rows(error.faults)
            about = f"Faults in the input: {len(rows):,} of {len(error.faults):,}"
            create_table_artifact(rows, "faults", about)
        raise


def show_version(version: Path) -> None:
    with _optional():
        outcome = Outcome.of(version)
        create_markdown_artifact(outcome.markdown, "version", "What was published")
        for title, rows in outcome.tables.items():
            key = re.sub(r" since .*", "", title).lower().replace(" ", "-")
            create_table_artifact(rows, key, title)


@contextmanager
def _optional() -> Iterator[None]:
    """A server that cannot take an artifact must not change how the run has ended."""
    try:
        yield
    except Exception:
        get_run_logger().exception("An artifact could not be shown")
