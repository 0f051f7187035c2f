"""The bundled examples: a folder each, and for the demo a generated book."""

import datetime
import shutil
import tempfile
from pathlib import Path

from ultimo.data.examples.demo_quarters import write_demo_quarters
from ultimo.schemas.faults import InputError, fault, nearest, refuse

EXAMPLES = ("textbook", "with-profit", "solvency", "demo")
DATE = datetime.date(2026, 9, 30)
"""The date that the examples' portfolios are written for."""
EARLIER_DATE = datetime.date(2026, 6, 30)
"""The demo's other date."""


def write_example(name: str, folder: Path, demo_size: int = 20_000) -> Path:
    """Write an example into a folder, overwriting nothing, and return its valuation file."""
    if name not in EXAMPLES:
        raise InputError(fault("example", f"is no example; {nearest(name, EXAMPLES)}", value=name))
    if folder.is_file():
        raise InputError(fault(folder, "is a file; name a folder"))
    with tempfile.TemporaryDirectory(prefix="ultimo-") as scratch:
        if name == "demo":
            write_demo_quarters(Path(scratch), EARLIER_DATE, DATE, demo_size)
        files = [*(Path(__file__).parent / name).iterdir(), *Path(scratch).iterdir()]
        refuse(
            fault(folder / f.name, "exists already; name another folder")
            for f in files
            if (folder / f.name).exists()
        )
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)
    return folder / "valuation.toml"
