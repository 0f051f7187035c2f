"""A cached property that does not make threads wait for one another.

Before Python 3.12, ``functools.cached_property`` has one lock for all instances of a class. Two
tasks could then not discretise their own blocks at the same time.
"""

import functools
import sys
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property(functools.cached_property):
        """A property that is computed at its first use, and then kept on the instance."""

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            """Compute the value. Once it is on the instance, Python no longer calls this."""
            if instance is None:
                return self
            value = vars(instance)[self.attrname] = self.func(instance)
            return value
