"""Runs in a warm process, of today's code or of the release 7bdfc4a.

The release is taken from git into build/, and runs on this interpreter and its libraries.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import polars as pl
from measure import DATE

RELEASE = "7bdfc4a"
ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("data", "engine", "flows", "schemas", "tasks")


def release_folder() -> Path:
    """The folder that holds the release as one ordinary package, which is unpacked if need be."""
    folder = ROOT / "build" / RELEASE
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        unpacked = Path(tempfile.mkdtemp(dir=folder.parent))
        command = ["git", "-C", ROOT, "archive", "-o", unpacked / "source.tar", RELEASE]
        if subprocess.run([*command, "ultimo", *FOLDERS]).returncode:
            sys.exit(f"The benchmark needs a git clone that has the commit {RELEASE}.")
        with tarfile.open(unpacked / "source.tar") as archive:
            archive.extractall(unpacked, filter="data")
        for name in FOLDERS:
            (unpacked / name).rename(unpacked / "ultimo" / name)
        unpacked.rename(folder)
    return folder


@dataclass(frozen=True)
class Run:
    """A published version, and the processor time from the files to it."""

    seconds: float
    version: Path

    def table(self, name: str) -> pl.DataFrame:
        return pl.read_ipc(self.version / f"{name}.arrow")


@dataclass(frozen=True)
class Warm:
    """A process that runs valuation files on one worker, and the environment that it has."""

    process: subprocess.Popen
    environment: dict[str, str]

    def run(self, file: Path, stages: str | None = None) -> Run:
        print(json.dumps([str(file), stages]), file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        if not answer:
            sys.exit(f"The run of {file} failed.")
        seconds, version = json.loads(answer)
        return Run(seconds, Path(version))


@contextmanager
def warm_process(*, release: bool) -> Iterator[Warm]:
    """Start a process with the release's code or with today's."""
    source = release_folder() if release else ROOT
    environment = {"PYTHONPATH": str(source)} if release else {}
    with subprocess.Popen(
        [sys.executable, __file__, source],
        env={**os.environ, **environment},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        yield Warm(process, environment)


def serve(source: Path) -> None:
    """Answer each line of input with a run, and check that all its code came from ``source``."""
    import ultimo

    for line in sys.stdin:
        file, stages = json.loads(line)
        store = tempfile.mkdtemp(dir=Path(file).parent)
        start = time.process_time()
        version = ultimo.run(file, DATE, store=store, stages=stages, direct=True, workers=1)
        seconds = time.process_time() - start
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] == "ultimo":
                path = Path(module.__file__).resolve()
                is_release = path.is_relative_to(ROOT / "build")
                assert path.is_relative_to(source) and is_release == (source != ROOT), path
        print(json.dumps([seconds, str(version.path)]), flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
