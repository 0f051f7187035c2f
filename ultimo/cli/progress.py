"""Showing progress on standard error: a bar in a terminal, and otherwise plain lines."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 10


@contextmanager
def progress_display() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function to call with the current step, and its tasks done and submitted."""
    console = Console(stderr=True, highlight=False, markup=False)
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(SpinnerColumn(), *columns, console=console, transient=True)
    task = bar.add_task("starting", total=None)
    last_step, last_time = "", 0.0

    def show(step: str, done: int, submitted: int) -> None:
        nonlocal last_step, last_time
        bar.update(task, description=step, completed=done, total=submitted or None)
        is_due = done and time.monotonic() - last_time > _SECONDS_BETWEEN_LINES
        if not console.is_terminal and (step != last_step or is_due):
            console.print(f"{step}: {done} of {submitted} tasks" if done else f"{step} ...")
            last_step, last_time = step, time.monotonic()

    if console.is_terminal:
        with bar:
            yield show
    else:
        yield show
