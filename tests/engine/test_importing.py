"""Importing the engine changes nothing in the program that imports it."""

import json
import os
import subprocess
import sys

# The libraries are loaded first, as what they do on import is not the engine's doing.
PROGRAM = """
import ctypes, gc, importlib, json, logging, os, pkgutil, random, signal, sys, threading, warnings
import numba, numpy, scipy.interpolate, scipy.linalg, scipy.optimize, scipy.special, scipy.stats

numba.njit(lambda: 0)  # Numba sets up LLVM for the first function that it is given

def state():
    return {
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "search path": list(sys.path),
        "warnings": list(warnings.filters),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "threads": threading.active_count(),
        "interpreter": (gc.isenabled(), gc.get_threshold(), sys.getrecursionlimit()),
        "random numbers": (random.getstate(), numpy.random.get_state()[1].tolist()),
        "numpy": (numpy.geterr(), numpy.get_printoptions()),
        "numba": {k: repr(v) for k, v in vars(numba.config).items() if k.isupper()},
    }

def record(event, arguments):
    if event.startswith(("ctypes.dl", "subprocess.", "socket.", "os.putenv", "os.fork")):
        calls.append(event)

before, calls = state(), []
sys.addaudithook(record)
engine = importlib.import_module("ultimo.engine")
names = [module.name for module in pkgutil.walk_packages(engine.__path__, "ultimo.engine.")]
values = [value for name in names for value in vars(importlib.import_module(name)).values()]
kernels = [value for value in values if type(value).__name__ == "CPUDispatcher"]
after = state()
print(json.dumps({
    "modules": names,
    "kernels": len(kernels),
    "compiled": [kernel.__name__ for kernel in kernels if kernel.signatures],
    "changed": [name for name in before if before[name] != after[name]],
    "calls": calls,
}))
"""


def test_importing_every_module_of_the_engine_has_no_side_effects(tmp_path):
    environment = {**os.environ, "HOME": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    found = json.loads(done.stdout)  # fails if anything else was printed
    assert "ultimo.engine.solver.thiele" in found["modules"]
    assert found["kernels"] > 0
    assert (found["compiled"], found["changed"], found["calls"]) == ([], [], [])
    assert list(tmp_path.iterdir()) == []
