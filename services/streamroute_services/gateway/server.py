"""Runs the gateway: its routes, its limits, and its two connections to the bus."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from aiohttp import web
from xstatic.pkg import leaflet

from streamroute.bus import EVENTS, BusSettings, Interests, open_bus
from streamroute.client import Client
from streamroute.errors import BusError, InputError
from streamroute.messages import error_reply, limits
from streamroute_services.gateway.access import AccessPolicy, Refusal
from streamroute_services.gateway.api import Api, http_status, json_response
from streamroute_services.gateway.documents import asyncapi, openapi
from streamroute_services.gateway.osrm import MAX_URL_BYTES, OsrmApi, is_osrm, osrm_refusal
from streamroute_services.gateway.streams import Streams

MAX_CONNECTIONS = 512
_MAX_POSTS = 32
_IDLE_S = 15
_PAGE = Path(__file__).parent / "page"
_PUBLIC = ("/page/", "/leaflet/", "/settings.json", "/healthz", "/readyz")
_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


@dataclass(frozen=True)
class GatewaySettings:
    access: AccessPolicy = field(default_factory=AccessPolicy)
    tiles: str | None = None
    """A URL with {z}, {x} and {y}, for a background."""
    notice: Callable[[], str] | None = None
    """Gives the text over the map, which may change."""
    credit: str | None = None
    start: dict[str, object] | None = None
    """A route query for the page to open with."""

    def check(self, host: str) -> None:
        self.access.check_address(host)
        self.tile_origin()

    def tile_origin(self) -> str:
        parts = urlsplit((self.tiles or "").replace("{s}", "*"))
        if self.tiles and (
            parts.scheme not in ("http", "https")
            or "{z}" not in self.tiles
            or set(parts.netloc) & set("; ,\r\n")
        ):
            raise InputError("--tiles must be an http or https URL with {z}, {x} and {y} in it")
        return f"{parts.scheme}://{parts.netloc}" if self.tiles else ""


@asynccontextmanager
async def running_gateway(
    listener: socket.socket,
    client: Client,
    settings: BusSettings,
    site: GatewaySettings,
    more_routes: Sequence[web.RouteDef] = (),
) -> AsyncIterator[Callable[[], dict[str, Any]]]:
    """Yields the function that tells its health."""
    site.check(listener.getsockname()[0])
    streams = Streams()
    silent = set[web.RequestHandler]()
    app = _application(settings, site, silent)
    app.add_routes([*Api(client, streams).routes(), *OsrmApi(client).routes(), *more_routes])
    runner = web.AppRunner(
        app,
        access_log=None,
        keepalive_timeout=_IDLE_S,
        shutdown_timeout=0.2,
        handler_cancellation=True,
        max_line_size=MAX_URL_BYTES,
    )
    async with client, open_bus(settings, Interests(topics=(EVENTS,))) as bus:
        await runner.setup()
        reading = asyncio.create_task(streams.read_forever(bus))
        server = await asyncio.get_running_loop().create_server(lambda: _admit(runner, silent), sock=listener)

        def health() -> dict[str, Any]:
            is_ready = not reading.done() and bus.is_connected
            return {"state": "online" if is_ready else "disconnected", "ready": is_ready}

        try:
            yield health
        finally:
            server.close()
            reading.cancel()
            await runner.cleanup()


class _HangUp(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


def _admit(runner: web.AppRunner, silent: set[web.RequestHandler]) -> asyncio.Protocol:
    if runner.server is None or len(runner.server.connections) >= MAX_CONNECTIONS:
        return _HangUp()
    connection = runner.server()
    silent.add(connection)

    def close_if_silent() -> None:
        if connection in silent:
            silent.remove(connection)
            connection.force_close()

    asyncio.get_running_loop().call_later(_IDLE_S, close_if_silent)
    return connection


def _failure(request: web.Request, status: int, code: str, message: str) -> web.Response:
    if is_osrm(request):
        return osrm_refusal(status, code, message)
    return json_response(error_reply(None, code, message), status)


def _application(
    settings: BusSettings, site: GatewaySettings, silent: set[web.RequestHandler]
) -> web.Application:
    posts = asyncio.Semaphore(_MAX_POSTS)  # each may hold a whole message in memory
    images = f"img-src 'self' data: {site.tile_origin()}"
    policy = f"default-src 'self'; {images}; frame-ancestors 'none'; base-uri 'none'"

    @web.middleware
    async def guard(request: web.Request, handler: _Handler) -> web.StreamResponse:
        silent.discard(request.protocol)
        try:
            is_public = request.path == "/" or request.path.startswith(_PUBLIC)
            site.access.check(request, is_public=is_public, is_shared=is_osrm(request))
            if request.method != "POST":
                return await handler(request)
            async with posts:
                return await handler(request)
        except Refusal as refusal:
            return _failure(request, refusal.status, refusal.code, str(refusal))
        except InputError as error:
            return _failure(request, http_status(error.code), error.code, str(error))
        except BusError as error:
            return _failure(request, 503, "unavailable", str(error))
        except web.HTTPClientError as error:
            message = f"{error.reason}; /openapi.json lists what there is"
            return _failure(request, error.status, "invalid", message)

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        if is_osrm(request) and (origin := site.access.allowed_origin(request)):
            response.headers.update({"Access-Control-Allow-Origin": origin, "Vary": "Origin"})
        response.headers.update(
            {
                "Content-Security-Policy": policy,
                "X-Content-Type-Options": "nosniff",
                "Cache-Control": "no-cache",
            }
        )

    def serving(make: Callable[[], web.StreamResponse]) -> _Handler:
        async def handle(_: web.Request) -> web.StreamResponse:
            return make()

        return handle

    shown = {
        "tiles": site.tiles,
        "credit": site.credit,
        "start": site.start,
        "prefix": settings.prefix,
    }
    app = web.Application(middlewares=[guard], client_max_size=limits.MESSAGE_BYTES)
    app.on_response_prepare.append(add_headers)
    app.add_routes(
        [
            web.get("/", serving(lambda: web.FileResponse(_PAGE / "index.html"))),
            web.get(
                "/settings.json",
                serving(lambda: json_response(shown | {"notice": site.notice and site.notice()})),
            ),
            web.get("/openapi.json", serving(lambda: json_response(openapi()))),
            web.get("/asyncapi.json", serving(lambda: json_response(asyncapi(settings.prefix)))),
            web.static("/page", _PAGE),
            web.static("/leaflet", leaflet.BASE_DIR),
        ]
    )
    return app
