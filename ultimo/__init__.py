"""Quarter-end valuation of life insurance.

``run`` values a book, ``open_store`` reads the results, and ``value_fund`` projects a fund under
controls written in Python. ``ultimo.engine`` values one contract.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ultimo.api import InputError, open_store, run, value_fund

__all__ = ["InputError", "open_store", "run", "value_fund"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line and the engine start quickly.
    if name in __all__:
        return getattr(importlib.import_module("ultimo.api"), name)
    if name == "engine":
        return importlib.import_module("ultimo.engine")
    raise AttributeError(f"module 'ultimo' has no attribute '{name}'")
