"""Timing a function or a whole process, and printing the figures. Run, it names the machine."""

import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

ULTIMO = (sys.executable, "-m", "ultimo")
DATE = "2026-09-30"

os.environ["ULTIMO_CACHE"] = "off"  # a repeat must not be served from checkpoints

# A child's peak memory starts at its parent's, so a small process stands between.
_WATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_maxrss * 1024e-9, used.ru_utime + used.ru_stime)
"""


def seconds(function: Callable[[], object], repeats: int = 3, clock=time.perf_counter) -> float:
    """The shortest of some calls. The caller has made one before, to compile and to check."""
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def in_turns(*functions: Callable[[], object], turns: int, clock=time.perf_counter) -> list[float]:
    """The shortest time of each. They take turns, so that a drift in speed falls on all."""
    times = [[seconds(function, 1, clock) for function in functions] for _ in range(turns)]
    return [min(own) for own in zip(*times, strict=True)]


@dataclass(frozen=True)
class Process:
    seconds: float
    gigabytes: float
    processor_seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.gigabytes:.2f} GB"


def process(*command: object, **environment: str) -> Process:
    """The wall time, peak resident memory and processor time of a command, on Linux."""
    words = [sys.executable, "-c", _WATCH, *map(str, command)]
    done = subprocess.run(words, env={**os.environ, **environment}, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return Process(*map(float, done.stdout.split()))


def compare(work: str, ours: float, peer: str, theirs: float) -> None:
    """Print both times, and how many times as fast Ultimo is."""
    print(f"{work}: {ours:.3f} s; {peer} {theirs:.3f} s; {theirs / ours:.1f} times", flush=True)


def report(text: str, figure: float, least: float | None = None, most: float | None = None) -> None:
    """Print a figure after its text, and whether it meets its target if it has one."""
    verdict = ""
    if least is not None:
        verdict = f". At least {least:.2g}: {'met' if figure >= least else 'MISSED'}"
    if most is not None:
        verdict = f". At most {most:.2g}: {'met' if figure <= most else 'MISSED'}"
    print(f"{text}: {figure:.3g}{verdict}", flush=True)


if __name__ == "__main__":
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    print(f"{os.cpu_count()} x {names[0] if names else platform.machine()}, {memory:.0f} GiB")
    packages = ("numba", "numpy", "polars", "prefect", "lifelib", "scipy")
    print(f"Python {platform.python_version()}", *(f"{p} {version(p)}" for p in packages), sep=", ")
