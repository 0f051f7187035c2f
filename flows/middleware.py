"""ASGI middleware for the Prefect servers that Ultimo starts."""

import asyncio
import time
from http import HTTPStatus
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 0.5


def own_pages_only(app: ASGIApp, host: str) -> ASGIApp:
    """Refuse requests that name another host, or that come from another site's page.

    Without a password, any web page that the user opens could otherwise post to loopback.
    """

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(raw=scope.get("headers", []))
        own = f"http://{headers.get('host', 'localhost')}"
        is_own = urlsplit(own).hostname in (host, "localhost", "127.0.0.1", "::1")
        if is_own and headers.get("origin", own) == own:
            await app(scope, receive, send)
        else:
            refusal = "Without a password, this server answers only its own pages on loopback."
            await PlainTextResponse(refusal, 403)(scope, receive, send)

    return guarded


class _Attempt:
    """One try at a request. It replays what earlier tries read, and holds back a 503."""

    def __init__(self, read: list[Message], receive: Receive, send: Send) -> None:
        self.refusal: list[Message] = []
        self._read, self._again, self._receive, self._send = read, iter([*read]), receive, send

    async def receive(self) -> Message:
        if (message := next(self._again, None)) is None:
            self._read.append(message := await self._receive())
        return message

    async def send(self, message: Message) -> None:
        if self.refusal or message.get("status") == HTTPStatus.SERVICE_UNAVAILABLE:
            self.refusal.append(message)
        else:
            await self._send(message)

    async def release(self) -> None:
        for message in self.refusal:
            await self._send(message)


def waiting_for_database(app: ASGIApp, seconds: float = 30) -> ASGIApp:
    """Repeat, for up to ``seconds``, a request that found the database busy.

    SQLite refuses at once a transaction that has read and then wants to write while another does.
    Prefect rolls it back, answers 503 and raises the error. Its Python client tries again some
    two seconds later; a plain HTTP client just fails.
    """

    async def patient(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        read: list[Message] = []
        deadline, pause = time.monotonic() + seconds, _FIRST_PAUSE
        while True:
            attempt = _Attempt(read, receive, send)
            try:
                await app(dict(scope), attempt.receive, attempt.send)  # routing alters a scope
            except Exception:
                if not attempt.refusal or time.monotonic() >= deadline:
                    await attempt.release()
                    raise
            else:
                return await attempt.release()
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    return patient
