"""Publishing a version: it is staged, synced and renamed into place."""

import datetime
import errno
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from ultimo.data.files import sync

FORMAT_VERSION = 1


@contextmanager
def staging(store: Path) -> Iterator[Path]:
    """A hidden folder on the store's disk, removed unless it has been published."""
    folder = store / f".staging-{uuid.uuid4().hex}"
    folder.mkdir(parents=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_table(folder: Path, name: str, frame: pl.DataFrame) -> None:
    # pyarrow cannot filter the string views of newer compatibility levels.
    frame.write_ipc(folder / f"{name}.arrow", compat_level=pl.CompatLevel.oldest())
    frame.write_parquet(folder / f"{name}.parquet")


def publish(staged: Path, store: Path, name: str, date: datetime.date) -> Path:
    """Make a staged folder the date's next version. Of two at once, the later takes the next."""
    for path in [*staged.rglob("*"), staged]:
        sync(path)
    parent = store / name / date.isoformat()
    parent.mkdir(parents=True, exist_ok=True)
    number = max((int(path.name[1:]) for path in parent.glob("v[0-9]*[0-9]")), default=0)
    while True:
        number += 1
        try:
            version = staged.rename(parent / f"v{number:04d}")
        except OSError as error:
            if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
                raise
        else:
            sync(parent)
            return version
