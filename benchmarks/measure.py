"""Timing a function or a whole process, and printing the figures."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

ULTIMO = (sys.executable, "-m", "ultimo")
DATE = "2026-09-30"

os.environ["ULTIMO_CACHE"] = "off"  # a repeat must not be served from checkpoints


def seconds(function: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of some calls. The caller has made one before, to compile and to check."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


@dataclass(frozen=True)
class Process:
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.gigabytes:.2f} GB"


def process(*command: object, **environment: str) -> Process:
    """The wall time and peak resident memory of a command, on Linux."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [str(part) for part in command],
        env={**os.environ, **environment},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )
    assert child.stderr is not None
    messages = child.stderr.read().decode()
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise RuntimeError(f"{command} failed:\n{messages}")
    return Process(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9)


def compare(work: str, ours: float, peer: str, theirs: float) -> None:
    print(f"{work}: {ours:.3f} s; {peer} {theirs:.3f} s; {theirs / ours:.1f} times", flush=True)
