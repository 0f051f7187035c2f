"""Which requests are repeated, on a small application that fails as Prefect's does."""

import asyncio

import httpx
import pytest
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Mount, Route

from ultimo.flows.middleware import waiting_for_database


def post(outcomes, seconds):
    """The answer to one request whose tries end as ``outcomes`` say, and the bodies they read."""
    outcomes, bodies = iter(outcomes), []

    async def endpoint(request):
        bodies.append(await request.body())
        if isinstance(outcome := next(outcomes), Exception):
            raise outcome
        return Response("answered", outcome)

    def handler(request, error):
        return Response("raised", 503 if isinstance(error, TimeoutError) else 500)

    async def parts():
        yield b"two "
        yield b"parts"

    async def send():
        routes = [Route("/runs", endpoint, methods=["POST"])]
        api = Starlette(routes=routes, exception_handlers={Exception: handler})
        app = waiting_for_database(Starlette(routes=[Mount("/api", api)]), seconds)
        transport = httpx.ASGITransport(app, raise_app_exceptions=False)
        async with httpx.AsyncClient(transport=transport) as client:
            return await client.post("http://127.0.0.1/api/runs", content=parts())

    answer = asyncio.run(send())
    return answer.status_code, answer.text, bodies


@pytest.mark.parametrize(
    ("outcomes", "seconds", "status", "text", "tries"),
    [
        pytest.param([TimeoutError(), TimeoutError(), 201], 600, 201, "answered", 3, id="busy"),
        pytest.param([TimeoutError(), 201], 0, 503, "raised", 1, id="busy for too long"),
        pytest.param([ValueError(), 201], 600, 500, "raised", 1, id="another fault"),
        pytest.param([503, 201], 600, 503, "answered", 1, id="a deliberate 503"),
    ],
)
def test_only_a_busy_database_is_waited_for(outcomes, seconds, status, text, tries):
    assert post(outcomes, seconds) == (status, text, [b"two parts"] * tries)
