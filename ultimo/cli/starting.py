"""Setting up the libraries of a process that the command line has to itself."""

import os
import sys


class _Hiding:
    """An import hook under which Pandera's optional libraries seem not to be installed."""

    def find_spec(self, name: str, *_: object, **__: object) -> None:
        """Refuse pandas and Hypothesis, and leave other modules to the usual finders."""
        if name in ("pandas", "hypothesis"):
            raise ModuleNotFoundError(f"No module named '{name}'", name=name)


def load_libraries(workers: int | None = None) -> None:
    """Give Polars as many threads as there are ``workers``, and import Pandera for Polars alone.

    Pandera would also load pandas and Hypothesis if they are installed, which takes most of a
    second. Nothing is done within a program that has imported Polars already.
    """
    if "polars" in sys.modules:
        return
    if workers is not None and 0 < workers < (os.cpu_count() or 1):
        os.environ.setdefault("POLARS_MAX_THREADS", str(workers))
    import polars as pl

    from ultimo.schemas.tables import broken_rules

    sys.meta_path.insert(0, hiding := _Hiding())
    try:
        broken_rules(pl.DataFrame(), "", [])  # its first use loads the rest of Pandera
    finally:
        sys.meta_path.remove(hiding)
