"""Starting a valuation: directly, on a configured Prefect server, or on a private one."""

import os
from contextlib import ExitStack
from pathlib import Path

from ultimo.flows.executor import Progress
from ultimo.flows.plan import direct_executor, execute
from ultimo.flows.server import NO_ANALYTICS, private_server
from ultimo.tasks.request import Request
from ultimo.tasks.warm_up import warm_up


def launch(request: Request, *, direct: bool, progress: Progress | None = None) -> Path:
    """Run a valuation and return its version's folder."""
    if direct:
        with direct_executor(progress) as executor:
            return execute(request, executor)
    os.environ.update(NO_ANALYTICS)
    os.environ.setdefault("PREFECT_LOGGING_LEVEL", "CRITICAL")
    if progress:
        progress("starting Prefect", 0, 0)
    from prefect import settings

    with ExitStack() as stack:
        if not settings.get_current_settings().api.url:
            server = stack.enter_context(private_server())
            warm_up()
            server.wait()
            stack.enter_context(
                settings.temporary_settings(
                    {"api.url": server.url, "api.auth_string": server.password}
                )
            )
        from ultimo.flows.valuation import run_flow

        return run_flow(request, progress)
