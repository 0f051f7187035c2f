"""Quarter-end valuation of life insurance.

``run`` values a book, ``open_store`` reads the results, and ``value_fund`` projects a fund under
controls written in Python. ``ultimo.engine`` values one contract.
"""

import importlib
import importlib.machinery
import importlib.util
import os
import sys
from pathlib import Path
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


def _find_the_parts() -> None:
    """Make ``ultimo.engine`` and the other parts importable when Python starts in a clone.

    There this folder hides the installed package, and the parts lie beside it and not within it.
    The installed package then takes this one's place, so that Python runs the same code as the
    command ``ultimo`` does. An editable installation maps the parts by itself, and without any
    installation they are taken from the clone.
    """
    here = Path(__file__).parent
    if (here / "engine").is_dir():
        return
    # Unlike Path.is_dir, this passes over a folder that may not be read.
    whole = [p for p in sys.path if os.path.isdir(Path(p, __name__, "engine"))]  # noqa: PTH112
    installed = importlib.machinery.PathFinder.find_spec(__name__, whole)
    if installed and installed.loader:
        sys.modules[__name__] = importlib.util.module_from_spec(installed)
        installed.loader.exec_module(sys.modules[__name__])
    elif not importlib.util.find_spec(f"{__name__}.engine"):
        __path__.append(str(here.parent))


_find_the_parts()
