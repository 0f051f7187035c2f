"""Publishes in child processes that are killed, run out of room, or race each other.

Usage: PICKLED_PUBLICATION STORE MISHAP. Each trial gets its own copy of the store, in the folder
beside it, and prints its name and its children's exit codes. Forking saves importing each time.
"""

import dataclasses
import errno
import itertools
import os
import pickle
import resource
import shutil
import signal
import sys
from pathlib import Path

import ultimo.data.store.tables
import ultimo.tasks.report.page  # noqa: F401
from ultimo.tasks.versions.publish import publish

NO_ROOM, OVERCAME = 28, 3
happened = []
pickled, original, mishap = Path(sys.argv[1]).read_bytes(), Path(sys.argv[2]), sys.argv[3]


def start(store, prepare):
    if child := os.fork():
        return child
    try:
        publication = dataclasses.replace(pickle.loads(pickled), store=store)
        prepare()
        publish(publication)
    except OSError as error:
        os._exit(NO_ROOM if "no room left to publish" in str(error) else 1)
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)
    os._exit(OVERCAME if happened else 0)


def trial(name, *preparations):
    store = shutil.copytree(original, original.with_name(f"trial-{name}"))
    children = [start(store, prepare) for prepare in preparations]
    codes = [os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children]
    print(store.name, *codes, flush=True)
    return codes


def before_change(number, happen):
    """Let something happen just before Python's nth new file, new folder or rename."""
    count = itertools.count()

    def hook(event, arguments):
        creates = event == "open" and arguments[2] & os.O_CREAT
        is_change = (creates or event in ("os.mkdir", "os.rename")) and "trial-" in str(
            arguments[0]
        )
        if is_change and next(count) == number:
            happened.append(event)
            happen()

    return lambda: sys.addaudithook(hook)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def run_out_of_room():
    raise OSError(errno.ENOSPC, "No space left on device")


def limit_files(size, on_excess):
    def prepare():
        signal.signal(signal.SIGXFSZ, on_excess)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    return prepare


if mishap == "race":
    trial("race", *[lambda: None] * 4)
else:
    for number in range(100):
        happen = die if mishap == "kill" else run_out_of_room
        if trial(number, before_change(number, happen)) == [0]:
            break
    # The system itself stops these in the middle of a file: an input, a table, the report.
    for size in (1_000, 7_000, 16_000):
        on_excess = signal.SIG_DFL if mishap == "kill" else signal.SIG_IGN
        trial(f"{size}-bytes", limit_files(size, on_excess))
