"""The limit on the threads within a task, for flows, which do not import from ``data``."""

from ultimo.data.threads import allow_threads, threads_allowed

__all__ = ["allow_threads", "threads_allowed"]
