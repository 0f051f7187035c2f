"""Kills and Ctrl-C, on real processes."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import ultimo
from harness import DATE, value
from support.books import alive, assert_same_results, book, computed, policies

pytestmark = pytest.mark.skipif(os.name == "nt", reason="uses POSIX signals")

# Runs a valuation, and dies just after the given call of a function has returned.
KILLED = """
import importlib, itertools, os, signal, sys
import ultimo
module, name, call, file, date, store = sys.argv[1:]
module, calls = importlib.import_module(module), itertools.count(1)
function = getattr(module, name)
def fatal(*args, **kwargs):
    result = function(*args, **kwargs)
    if next(calls) == int(call):
        os.kill(os.getpid(), signal.SIGKILL)
    return result
setattr(module, name, fatal)
ultimo.run(file, date, store=store, direct=True, workers=1)
"""
POINTS = [
    ("ultimo.tasks.inputs.cohorts", "write_frame", 3, 0),  # amid the batches
    ("ultimo.tasks.reserves", "write_result", 4, 1 + 6 + 3),  # the fourth cohort's half-done task
    ("ultimo.data.store.tables", "write_table", 2, 1 + 6 * 3),  # amid the version's tables
]


def test_a_killed_run_resumes_and_equals_an_uninterrupted_one(tmp_path, cache):
    file, store = book(tmp_path), tmp_path / "store"
    uninterrupted = value(file, fresh=True)
    for module, function, call, kept in POINTS:
        command = [sys.executable, "-c", KILLED, module, function, str(call), file, DATE, store]
        assert subprocess.run(command).returncode == -signal.SIGKILL
        assert len(list((cache / "tasks").iterdir())) == kept
        assert [v.number for v in ultimo.open_store(store).versions()] == [1]
        assert not uninterrupted.check()
    resumed = value(file)
    assert (resumed.number, computed(resumed)) == (2, 1)
    assert resumed.manifest["run"]["identical_to"] == 1
    assert_same_results(uninterrupted, resumed)
    assert not list((cache / "runs").iterdir())


def start(tmp_path, *options):
    """A run whose reserves take minutes, with a temporary folder of its own."""
    rows = policies(60_000) | {"premium": [1000] * 60_000}
    file = book(tmp_path, rows, replace={'name = "textbook"': 'name = "a"\nsteps_per_year = 365'})
    (tmp_path / "tmp").mkdir()
    return psutil.Popen(
        [sys.executable, "-m", "ultimo", "run", file, "--date", DATE, *options],
        cwd=tmp_path,
        env={**os.environ, "TMPDIR": str(tmp_path / "tmp")},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.parametrize(("options", "servers"), [(["--direct"], 0), ([], 1)])
def test_ctrl_c_ends_a_run_and_leaves_nothing(tmp_path, options, servers):
    with start(tmp_path, *options) as run:
        try:
            assert any(line.startswith("reserves") for line in run.stderr)
            time.sleep(1)
            children = run.children(recursive=True)
            os.killpg(run.pid, signal.SIGINT)
            assert run.wait(timeout=15) == 1
        finally:
            if run.is_running():
                run.kill()
        rest = run.stderr.read()
    assert rest.endswith("ultimo: interrupted\n")
    assert "Traceback" not in rest
    assert len(children) == servers
    assert not alive(children)
    assert not (tmp_path / "store").exists()
    assert not list((tmp_path / "tmp").iterdir())


def test_the_private_server_does_not_outlive_a_killed_run(tmp_path):
    with start(tmp_path) as run:
        assert run.stderr.readline()
        (server,) = run.children()
        run.kill()
    assert not alive(psutil.wait_procs([server], timeout=10)[1])
    assert not list((tmp_path / "tmp").iterdir())
