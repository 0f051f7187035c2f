"""``ultimo serve``: a Prefect server with its UI, and a valuation file's deployments on it."""

import asyncio
import ipaddress
import os
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from filelock import FileLock

from ultimo.flows.resources import Resources
from ultimo.flows.server import LOOPBACK, Server, configured_url, prefect_home
from ultimo.tasks.errors import InputError, fault
from ultimo.tasks.runtime.request import check_store
from ultimo.tasks.schedule import Calendar

_PASSWORD = "PREFECT_SERVER_API_AUTH_STRING"
_RECORD_SECONDS = 1
"""How long the server gathers the states of task runs before it writes them."""


def check_exposure(host: str, password: str | None) -> None:
    """Refuse to listen beyond loopback without a password.

    Whoever can reach a Prefect server can run code through it.
    """
    try:
        is_loopback = ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_loopback = host == "localhost"
    if not is_loopback and not (password or "").partition(":")[2].strip():
        rule = f"is beyond loopback, which needs a password: set {_PASSWORD} to USER:PASSWORD"
        raise InputError(fault("host", rule, value=host))


def serve(file: Path, store: Path, host: str, port: int, resources: Resources) -> None:
    """Serve until interrupted, on the configured server or else one at ``host`` and ``port``."""
    calendar, password = Calendar.of(file), os.environ.get(_PASSWORD) or None
    check_store(store, calendar.settings.name)
    check_exposure(host, password)
    os.environ["ULTIMO_WORKERS"] = str(resources.threads)
    # Prefect reads the output of each run's process as UTF-8.
    os.environ["PYTHONIOENCODING"] = "utf-8:backslashreplace"
    if resources.dask:
        os.environ["ULTIMO_DASK"] = resources.dask
    with ExitStack() as stack:
        server, url = None, configured_url()
        if not url:
            print("Starting Prefect's server; its first start takes longest ...", flush=True)
            prefect_home().mkdir(parents=True, exist_ok=True)
            # Two first starts on one database would race on its migration.
            with FileLock(prefect_home() / "ultimo-start.lock"):
                server = _start_server(host, port, password)
                stack.callback(server.stop)
                url = f"{_origin(host, server.wait())}/api"
            stack.callback(time.sleep, 1.5 * _RECORD_SECONDS)  # for the last states to be written

        from prefect import settings

        from ultimo.flows.runners import Deployments
        from ultimo.flows.valuation import check_server

        if server:
            own = settings.temporary_settings({"api.url": url, "api.auth_string": password})
            stack.enter_context(own)
        check_server(url)
        notice = _notice(calendar, str(settings.get_current_settings().ui_url))

        def check() -> None:
            if server and not server.is_alive:
                raise OSError(f"Prefect's server has stopped. {server.log_tail}")

        asyncio.run(Deployments(file.absolute(), store.absolute(), calendar).run(notice, check))


def _origin(host: str, port: int) -> str:
    """Return the address at which this machine reaches a server that listens on ``host``."""
    host = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _start_server(host: str, port: int, password: str | None) -> Server:
    """Start a server with a UI, on the database of the user's Prefect settings."""
    environment = {
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(prefect_home() / "ultimo-ui"),
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        # By default each state of each task run is written alone, at some 15 ms of processor time.
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "200",
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": str(_RECORD_SECONDS),
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": _origin(host, port),
        **{name: text for name, text in os.environ.items() if name != _PASSWORD},
        **({_PASSWORD: password} if password else {}),
    }
    return Server(Path(tempfile.mkdtemp(prefix="ultimo-prefect-")), [host, str(port)], environment)


def _notice(calendar: Calendar, ui: str) -> str:
    """Compose what the operator is told once the deployments are being served."""
    name, schedule = calendar.settings.name, calendar.schedule
    lag = f"{schedule.lag_days} day{'s' * (schedule.lag_days != 1)} after each quarter end"
    lines = [
        f"Serving {name} at {ui}",
        f"  quarter-end/{name}: {schedule.time:%H:%M} {schedule.time_zone}, {lag}",
        f"  rerun/{name}: in the UI, choose it under Deployments, then Run and Custom run",
    ]
    portfolio = calendar.settings.portfolio.file
    if "{date}" not in portfolio and "{quarter}" not in portfolio:
        lines.append(
            f"Warning: every quarter reads the same {portfolio}; "
            "put {quarter} or {date} in its name, so that a late extract is waited for."
        )
    return "\n".join([*lines, "Ctrl-C stops serving."])
