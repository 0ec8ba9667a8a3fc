"""Takes the fixes that Traccar forwards over HTTP. Its MQTT forwarding needs a broker with MQTT 5."""

import hmac
from collections.abc import Awaitable, Callable

from aiohttp import web

from streamroute.errors import InputError
from streamroute.messages import decode
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.tracker_topics import TRACKER_MESSAGE_BYTES, Inbox
from streamroute_services.feeds.positions import traccar_fix
from streamroute_services.feeds.request import Update


async def receive(
    address: tuple[str, int],
    token: str | None,
    publish: Callable[[list[Update]], Awaitable[None]],
    console: Console,
) -> None:
    """Run until cancelled."""
    inbox = Inbox("traccar", console.report)

    async def take(request: web.Request) -> web.Response:
        offered = request.headers.get("Authorization", "").encode(errors="replace")
        if token and not hmac.compare_digest(offered, f"Bearer {token}".encode()):
            return web.Response(status=401, text="set forward.header to Authorization: Bearer TOKEN\n")
        # A browser's request names its origin, and a web page must not move vehicles.
        if "Origin" in request.headers:
            return web.Response(status=403)
        if request.method != "POST" or request.content_type != "application/json":
            console.report("a request was no POST of JSON; set Traccar's forward.type to json")
            return web.Response(status=415, text="set forward.type to json\n")
        try:
            inbox.add(traccar_fix(decode(await request.read())))
        except InputError as error:
            # Traccar would answer an error status by sending the same fix again.
            console.report(str(error))
            return web.Response(text=f"left out: {error}\n")
        return web.Response(status=202)

    app = web.Application(client_max_size=TRACKER_MESSAGE_BYTES)
    app.router.add_route("*", "/{path:.*}", take)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise InputError(f"--listen: cannot listen on port {address[1]}: {error.strerror}") from None
        console.say(f"listening for Traccar on port {runner.addresses[0][1]}")
        await inbox.pass_on(publish)
    finally:
        await runner.cleanup()
