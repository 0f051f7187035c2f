"""The process of a Prefect server: ``FOLDER HOST PORT [private]``.

It writes its port to standard output once it answers, and ends when its standard input closes,
which happens however its parent ends.
"""

import contextlib
import gc
import os
import shutil
import socket
import sqlite3
import sys
import threading
from pathlib import Path

from ultimo.flows.middleware import own_pages_only, waiting_for_database

_IDLE_SECONDS = 75
"""Longer than clients keep an idle connection, so that none is closed as a request sets out."""


def _end_with_parent(pipe: int, folder: Path) -> None:
    """Wait until the parent's end of the pipe closes, then clean up and exit."""
    os.read(pipe, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)  # each write to the database is a transaction, so nothing needs closing


def _create_tables(database: Path) -> None:
    """Make the current tables at once; the hundreds of migrations to them take over ten seconds."""
    from prefect.server.database.orm_models import Base
    from sqlalchemy.dialects import sqlite
    from sqlalchemy.schema import BaseDDLElement, CreateIndex, CreateTable

    with contextlib.closing(sqlite3.connect(database)) as connection:
        connection.execute("PRAGMA synchronous = OFF")
        for table in Base.metadata.tables.values():
            statements: list[BaseDDLElement] = [CreateTable(table)]
            statements += (CreateIndex(i, if_not_exists=True) for i in table.indexes if i.unique)
            for statement in statements:
                connection.execute(str(statement.compile(dialect=sqlite.dialect())))


def main(folder: Path, host: str, port: int, *, is_private: bool) -> None:
    """Serve Prefect's API at ``host`` and ``port`` (0 for any free one) until the parent ends."""
    # Libraries must neither write to the parent nor wait on the standard input being read here.
    from_parent, to_parent = os.dup(0), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    threading.Thread(target=_end_with_parent, args=(from_parent, folder), daemon=True).start()
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        sys.exit(f"{error.strerror}; choose another with --port or --host")
    # Without this, each answer waits some 40 ms for the client's delayed acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    gc.disable()  # loading makes millions of lasting objects, and collecting them frees none

    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    class Announcing(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            gc.freeze()
            gc.set_threshold(50_000)  # a batch of events makes that many short-lived objects
            gc.enable()
            if self.started:
                os.write(to_parent, f"{listener.getsockname()[1]}\n".encode())

    if is_private:
        _create_tables(folder / "prefect.db")
    app = waiting_for_database(create_app(ephemeral=is_private))
    if not get_current_settings().server.api.auth_string:
        app = own_pages_only(app, host)
    config = uvicorn.Config(
        app, log_level="error", ws_per_message_deflate=False, timeout_keep_alive=_IDLE_SECONDS
    )
    Announcing(config).run([listener])


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]), is_private="private" in sys.argv[4:])
