"""Prefect servers that Ultimo starts. They send no analytics, and end when this process does.

Nothing heavy is imported here, so that a server can be started before anything else is loaded.
"""

import atexit
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

LOOPBACK = "127.0.0.1"
NO_ANALYTICS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "DO_NOT_TRACK": "1",
}
_STOP_SECONDS = 2


class Server:
    """A Prefect server in a child process. ``folder`` has its log, and is removed with it."""

    def __init__(self, folder: Path, arguments: list[str], environment: Mapping[str, str]) -> None:
        """Start the process without waiting for it; ``server_process`` reads the ``arguments``."""
        self._folder, self._port, self._lock = folder, 0, threading.Lock()
        with (folder / "server.log").open("wb") as log:
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "ultimo.flows.server_process",
                    str(folder),
                    *arguments,
                ],
                env={**environment, **NO_ANALYTICS},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the run, which then stops the server
            )

    @property
    def is_alive(self) -> bool:
        """Whether the process is still running."""
        return self._process.poll() is None

    @property
    def is_ready(self) -> bool:
        """Whether the server is known to answer, because ``wait`` has returned."""
        return bool(self._port)

    def wait(self) -> int:
        """Return the server's port, once it answers."""
        assert self._process.stdout
        with self._lock:
            self._port = self._port or int(self._process.stdout.readline() or 0)
        if not self._port:
            raise OSError(f"Prefect's server did not start: {self.log_tail}")
        return self._port

    @property
    def log_tail(self) -> str:
        """The end of the server's log, for an error message."""
        return (self._folder / "server.log").read_text(errors="replace")[-2000:].strip()

    def stop(self, timeout: float = _STOP_SECONDS) -> None:
        """End the process, kill it after ``timeout`` seconds, and remove its folder."""
        if not self._process.stdin or self._process.stdin.closed:
            return
        try:
            self._process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.communicate()
        shutil.rmtree(self._folder, ignore_errors=True)


class PrivateServer(Server):
    """The server of runs that have none configured: on loopback, with a password and no UI.

    Its database is its own and temporary, so that two first starts cannot race on migration.
    """

    def __init__(self) -> None:
        """Start it on a free port, with a random password and none of the user's settings."""
        self.password = f"ultimo:{secrets.token_hex(16)}"
        folder = Path(tempfile.mkdtemp(prefix="ultimo-prefect-"))
        environment = {
            **{name: text for name, text in os.environ.items() if not name.startswith("PREFECT_")},
            "PREFECT_HOME": str(folder),
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{folder}/prefect.db",
            "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
            "PREFECT_SERVER_API_AUTH_STRING": self.password,
            "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": f"http://{LOOPBACK}",
            "PREFECT_SERVER_UI_ENABLED": "false",
            "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
            **{
                f"PREFECT_SERVER_SERVICES_{service}_ENABLED": "false"
                for service in ("EVENT_PERSISTER", "TASK_RUN_RECORDER", "TRIGGERS")
            },
        }
        super().__init__(folder, [LOOPBACK, "0", "private"], environment)


_private: PrivateServer | None = None
_starting = threading.Lock()


def private_server() -> PrivateServer:
    """The server that all runs of this process share. It is started if need be, not waited for."""
    global _private
    with _starting:
        if not (_private and _private.is_alive):
            _private = PrivateServer()
        return _private


@atexit.register
def stop_private_server() -> None:
    """Kill this process's private server, if it has one."""
    if _private:
        _private.stop(timeout=0)


def configure_client() -> None:
    """Call this before Prefect is imported: no analytics, and no proxy on the way to loopback."""
    os.environ.update(NO_ANALYTICS)
    bypassed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if bypassed != "*" and LOOPBACK not in bypassed.split(","):
        os.environ["no_proxy"] = f"{bypassed},{LOOPBACK}".lstrip(",")


def prefect_home() -> Path:
    """Return Prefect's folder of settings and data, without importing Prefect."""
    return Path(os.environ.get("PREFECT_HOME") or "~/.prefect").expanduser().absolute()


def configured_url() -> str | None:
    """Return the address of the API that the user's Prefect settings name, if any.

    Prefect is slow to import, so it is asked only if a variable or a file may contain one.
    """
    configure_client()
    profiles = Path(os.environ.get("PREFECT_PROFILES_PATH") or prefect_home() / "profiles.toml")
    hints = {profiles: "API_URL", Path(".env"): "API_URL", Path("pyproject.toml"): "[tool.prefect"}
    may_have_one = bool(os.environ.get("PREFECT_API_URL")) or Path("prefect.toml").exists()
    for file, hint in hints.items():
        with suppress(OSError):
            may_have_one = may_have_one or hint in file.read_text(errors="replace")
    if not may_have_one and "prefect" not in sys.modules:
        return None
    from prefect.settings import get_current_settings

    return get_current_settings().api.url or None


def start_early(*, direct: bool) -> None:
    """Let the private server load, if the run will need it, while the caller does other work."""
    if not direct and not configured_url():
        private_server()
