"""Array types, the time tolerance and the way kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

TOLERANCE = 1e-9
"""Two times closer than this, in years, are the same date."""

EVE = 1.5 * TOLERANCE
"""How long before the start of a day the grid may have a node for the end of the day before.

The two are separate nodes, so that a transition can happen between them. A value at that date is
read at the earlier node.
"""

INSTANT = 1e-8
"""A first step this short holds a shock on the valuation date, before that date's premiums."""

_F = TypeVar("_F", bound=Callable[..., Any])

# Freeing one large array raises the size up to which glibc keeps freed memory. Without that, every
# block's arrays go back to the system and are faulted in again, which costs a third of a run.
np.empty(31 << 20, dtype=np.uint8)


def kernel(function: _F) -> _F:
    """Compile a serial kernel that releases the GIL and is cached on disk where possible.

    Numba's cache does not see edits to a callee in another file, so a kernel and the kernels it
    calls stay in one module. Multiplications may fuse with additions, but no sum is reordered.
    """
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return cast(_F, numba.njit(function, cache=True, **options))
    except RuntimeError:  # no writable cache folder
        return cast(_F, numba.njit(function, **options))
