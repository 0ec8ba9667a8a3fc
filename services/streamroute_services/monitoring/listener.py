"""The HTTP server behind `--metrics`."""

import asyncio
import contextlib
import logging
import os
import re
import socket
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web
from aiohttp.http import HttpProcessingError

from streamroute.errors import InputError
from streamroute_services.monitoring.monitor import Monitor
from streamroute_services.monitoring.routes import operation_routes

_ADDRESS = re.compile(r"(?:\[([0-9a-fA-F:.]{2,45})\]|([\w.-]{1,253})):(\d{1,5})", re.ASCII)
_IDLE_S = 75
_HEADER_BYTES = 8_190

_log = logging.getLogger("streamroute")
_http_log = logging.getLogger("aiohttp.server")
# A malformed request gets its 400. It is no failure of ours, and must not be able to fill the log.
_http_log.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
)


def listen(
    flag: str,
    address: str,
    purpose: str = "health and metrics",
    check: Callable[[str], None] = lambda _: None,
) -> socket.socket:
    """With no host it is loopback. `check` sees the host before anything listens on it."""
    address = f"127.0.0.1:{address.lstrip(':')}" if address.lstrip(":").isdecimal() else address
    found = _ADDRESS.fullmatch(address)
    if not found or int(found[3]) > 65_535:
        raise InputError(f"{flag}: write HOST:PORT, like 127.0.0.1:9464 or [::1]:9464")
    check(found[1] or found[2])
    family = socket.AF_INET6 if found[1] else socket.AF_INET
    try:
        listener = socket.create_server((found[1] or found[2], int(found[3])), family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise InputError(f"{flag}: cannot listen on {address}: {cause}") from None
    _log.info("%s on http://%s:%d", purpose, address.rpartition(":")[0], listener.getsockname()[1])
    return listener


@contextlib.asynccontextmanager
async def answering(listener: socket.socket, monitor: Monitor) -> AsyncIterator[None]:
    """Answer on the running loop, so that a service whose loop is stuck does not pass for live."""
    application = web.Application()
    application.add_routes(operation_routes(monitor))
    runner = web.AppRunner(
        application,
        access_log=None,
        keepalive_timeout=_IDLE_S,
        max_line_size=_HEADER_BYTES,
        max_field_size=_HEADER_BYTES,
        shutdown_timeout=1,
    )
    await runner.setup()
    try:
        # A copy, so that the port stays open between one loop and the next.
        await web.SockSite(runner, listener.dup()).start()
        yield
    finally:
        await runner.cleanup()


@contextlib.contextmanager
def answering_from_a_thread(listener: socket.socket, monitor: Monitor) -> Iterator[None]:
    """For the time when the main thread compiles. It must be that one, since only it can be interrupted."""
    finished = threading.Event()

    async def answer() -> None:
        async with answering(listener, monitor):
            await asyncio.to_thread(finished.wait)

    with ThreadPoolExecutor(1, "health") as thread:
        answered = thread.submit(asyncio.run, answer())
        try:
            yield
        finally:
            finished.set()
        answered.result()
