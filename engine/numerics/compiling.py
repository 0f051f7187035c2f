"""Compiling the engine's kernels with Numba, and keeping their machine code on disk.

A kernel's machine code contains the kernels that it calls and the constants that it reads, but
Numba only notices an edit to the kernel's own file. So each kernel is cached under a name that
contains a hash of its module and of every module of the engine that this imports, directly or not.
No edit or upgrade can then run stale code, and an edit recompiles only what it can affect.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

_F = TypeVar("_F", bound=Callable[..., Any])
_ENGINE = Path(__file__).parents[1]
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_IMPORT = re.compile(r"(?:from|import) ultimo\.engine([\w.]*)(?: import (\([^)]*|.*))?")

variable = cast(Callable[[int], int], np.int64)
"""Turns a constant into an ordinary integer, as Numba compiles a callee anew for each constant."""


def kernel(function: _F) -> _F:
    """Compile a serial kernel that releases the GIL and is cached on disk where possible.

    Multiplications may fuse with additions, but no sum is reordered.
    """
    return _compiled(function, _OPTIONS)


def lean_kernel(function: _F) -> _F:
    """Compile a ``kernel`` that allocates no arrays, and so need not count references to any."""
    return _compiled(function, {**_OPTIONS, "_nrt": False})


def _compiled(function: _F, options: dict[str, Any]) -> _F:
    # Numba names its cache files after the function.
    function.__qualname__ += "_" + source_hash(Path(function.__code__.co_filename))
    try:
        return cast(_F, numba.njit(function, cache=True, **options))
    except RuntimeError:  # no writable cache folder
        return cast(_F, numba.njit(function, **options))


def subroutine(function: _F) -> _F:
    """Compile a part of a ``lean_kernel`` that is too long to be copied into its callers."""
    options = {**_OPTIONS, "_nrt": False, "no_cfunc_wrapper": True}
    return cast(_F, numba.njit(function, no_cpython_wrapper=True, **options))


def inlined(function: _F) -> _F:
    """Compile a part of a kernel into the kernel that calls it, so that the call costs nothing."""
    return cast(_F, numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS))


@cache
def source_hash(module: Path) -> str:
    """A short hash of a module's source, and of all the engine's source that it can reach."""
    reached, waiting = set[Path](), {module}
    while waiting:
        reached |= waiting
        waiting = {imported for path in waiting for imported in _read(path)[1]} - reached
    digests = sorted(_read(path)[0] for path in reached)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:12]


@cache
def _read(module: Path) -> tuple[bytes, list[Path]]:
    """The digest of a module's source, and the files of the engine's modules that it imports."""
    source = module.read_bytes()
    candidates = []
    for dotted, names in _IMPORT.findall(source.decode()):
        place = _ENGINE.joinpath(*dotted.split("."))
        candidates += [place.with_suffix(".py"), place / "__init__.py"]
        candidates += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
    return hashlib.sha256(source).digest(), [path for path in candidates if path.is_file()]
