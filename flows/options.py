"""A run's options, from the functions that users call to the objects that the plan takes.

Each option is declared with its default in one place: in ``Request.of`` if it says what is valued,
and in ``Resources`` if it says what to compute on. ``ultimo.run``, the command ``run`` and the
deployment ``rerun`` only list the options in their signatures, from which Python's help, the flags
and Prefect's form are made, and pass them all on by name. A test keeps those lists in step.
"""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

from ultimo.flows.server import start_early

if TYPE_CHECKING:
    from ultimo.flows.resources import Resources
    from ultimo.tasks.runtime.request import Request


def read_options(*, direct: bool, **options: Any) -> tuple["Request", "Resources"]:
    """Check a run's options, and divide them into the request and the resources.

    Unless the run is ``direct``, Prefect's server is started first, so that it loads meanwhile.
    """
    start_early(direct=direct)
    from ultimo.flows.resources import Resources
    from ultimo.tasks.runtime.request import Request

    resources = {field.name: options.pop(field.name) for field in fields(Resources)}
    return Request.of(**options), Resources(**resources)
