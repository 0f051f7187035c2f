"""The result tables. Each module here declares some in its ``TABLES``."""

import importlib
import pkgutil
from functools import cache

from ultimo.schemas.tables import TableSchema


@cache
def result_tables() -> dict[str, TableSchema]:
    """All result tables by name."""
    names = (module.name for module in pkgutil.iter_modules(__path__))
    modules = (importlib.import_module(f"{__name__}.{name}") for name in names)
    return {table.name: table for module in modules for table in module.TABLES}
