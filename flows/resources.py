"""What a run computes on: local threads, or a Dask cluster."""

import importlib
import os
import signal
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass

from ultimo.tasks.errors import InputError, fault

# Importing Polars, as the line above does, makes a waiting thread sleep on through Ctrl-C.
if hasattr(signal, "siginterrupt"):
    signal.siginterrupt(signal.SIGINT, True)

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 120
# Tasks in flight on a cluster: at least this many, for workers that join during the run.
_LEAST_CAPACITY = 64


@dataclass(frozen=True)
class Resources:
    """What a run computes on. None of it changes a figure.

    ``workers`` is a number of local threads, and ``dask`` the address of a scheduler whose cluster
    is used instead. A ``fresh`` run neither uses nor leaves checkpoints.
    """

    workers: int | None = None
    dask: str | None = None
    fresh: bool = False

    @property
    def threads(self) -> int:
        """``workers``, else ``ULTIMO_WORKERS``, else the cores that this process may use."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        default = os.environ.get("ULTIMO_WORKERS") or cores or 1
        given = str(default if self.workers is None else self.workers)
        if not given.isdecimal() or int(given) < 1:
            raise InputError(fault("workers", "must be a whole number, at least 1", value=given))
        return int(given)


@dataclass(frozen=True)
class Pool:
    """The threads that compute, and their ``capacity``: how many tasks to hand them at a time."""

    threads: futures.Executor
    capacity: int


@contextmanager
def cluster_pool(address: str) -> Iterator[Pool]:
    """Connect to a running Dask scheduler, which itself repeats the tasks of workers that die."""
    try:
        distributed = importlib.import_module("distributed")
    except ImportError:
        rule = "needs Dask; install Ultimo with its extra: pip install '.[dask]'"
        raise InputError(fault("dask", rule)) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError:
        rule = "must be a scheduler's address, such as tcp://127.0.0.1:8786"
        raise InputError(fault("dask", rule, value=address)) from None
    except OSError:
        raise ConnectionError(f"no Dask scheduler answers at {address}") from None
    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        capacity = max(2 * sum(client.nthreads().values()), _LEAST_CAPACITY)
        yield Pool(client.get_executor(pure=False), capacity)
    finally:
        client.close()
