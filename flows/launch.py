"""Starting a valuation: directly, on a configured Prefect server, or on a private one."""

import os
from pathlib import Path

from ultimo.flows.executor import Progress, open_executor
from ultimo.flows.plan import complete, prepare
from ultimo.flows.resources import Resources
from ultimo.flows.server import LOOPBACK, configured_url, private_server
from ultimo.tasks.runtime.compile import warm_up
from ultimo.tasks.runtime.request import Request, check_store


def launch(
    request: Request,
    *,
    direct: bool,
    progress: Progress | None = None,
    resources: Resources | None = None,
) -> Path:
    """Run a valuation and return its version's folder.

    A ``direct`` run does not use Prefect. Any other is a flow run on the server that the user's
    Prefect settings name, or else on a private one that ends with this process.
    """
    check_store(request.store, request.settings.name, request.date)
    with open_executor(resources, progress) as executor:
        if direct:
            return complete(prepare(request, executor), executor)
        if "PREFECT_LOGGING_LEVEL" not in os.environ:  # the server still gets the log
            os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
        if url := configured_url():
            executor.begin("connecting to Prefect")
            from ultimo.flows.valuation import run_on_configured_server

            return run_on_configured_server(request, executor, url)
        # Nobody can look at a private server's record, so the input is checked and the kernels
        # are compiled while it starts, and bad input is refused without waiting for it.
        server = private_server()
        book = prepare(request, executor)
        if not server.is_ready:
            executor.begin("starting Prefect")
            if not (resources and resources.dask):
                executor.in_background(lambda: warm_up(request.stages))
        from ultimo.flows.valuation import run_on_private_server

        url = f"http://{LOOPBACK}:{server.wait()}/api"
        return run_on_private_server(book, executor, url, server.password)
