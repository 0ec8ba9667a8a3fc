"""The bus over HTTP: the same JSON, posted to the name of its topic."""

import asyncio
import time
from typing import Any, cast

from aiohttp import web

from streamroute.bus import is_set_within
from streamroute.client import Client
from streamroute.errors import InputError
from streamroute.messages import (
    UPDATE_MODELS,
    Reply,
    UpdateKind,
    decode,
    encode,
    is_plain_name,
    limits,
    rejection,
    update_items,
    validate,
)
from streamroute_services.gateway.access import Refusal
from streamroute_services.gateway.streams import Streams

MAX_STREAMS = 100
_HEARTBEAT_S = 5
_STALLED_S = 20
_SHARED_S = 0.9
_ON_THE_LOOP_BYTES = 2**16
_STATUS_OF = {"timeout": 504, "overloaded": 503, "unavailable": 503, "internal": 500, "too_large": 413}


def json_response(body: object, status: int = 200) -> web.Response:
    return web.Response(body=encode(body), status=status, content_type="application/json")


def http_status(code: str) -> int:
    return _STATUS_OF.get(code, 400)


class Api:
    def __init__(self, client: Client, streams: Streams) -> None:
        self._client = client
        self._streams = streams
        self._shared: dict[str, tuple[float, asyncio.Task[bytes]]] = {}

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/queries", self._query),
            web.post("/{kind:" + "|".join(UPDATE_MODELS) + "}", self._update),
            web.get("/events", self._events),
            web.get("/events/{watch}", self._events),
            web.get("/{view:status|vehicles}", self._view),
        ]

    async def _query(self, request: web.Request) -> web.Response:
        body = await _body(request)
        query = decode(body) if len(body) <= _ON_THE_LOOP_BYTES else await asyncio.to_thread(decode, body)
        reply = await self._client.relay(query)
        if isinstance(reply, bytes):
            return web.Response(body=reply, content_type="application/json")
        if query.get("type") == "watch" and "sequence" in reply:
            self._streams.begin(reply["watch"], reply["sequence"])
        return json_response(
            reply, http_status(reply["error"]["code"]) if reply["status"] == "error" else 200
        )

    async def _update(self, request: web.Request) -> web.Response:
        kind = cast(UpdateKind, request.match_info["kind"])
        body = await _body(request)
        count, rejected = await asyncio.to_thread(_check, kind, body)
        if count > len(rejected):
            await self._client.publish(kind, body)
        reply: Reply = {
            "status": "ok",
            "accepted": count - len(rejected),
            "rejected": rejected[: limits.REPLY_ITEMS],
        }
        if rejected and count == len(rejected):
            return json_response(reply | {"status": "error", "error": rejected[0]["error"]}, 400)
        return json_response(reply, 202)

    async def _view(self, request: web.Request) -> web.Response:
        """However many browsers poll these, the service is asked about once a second."""
        view = request.match_info["view"]
        asked_at, asking = self._shared.get(view, (0, None))
        if asking is None or (asking.done() and time.monotonic() - asked_at > _SHARED_S):
            query = {"type": "status"} if view == "status" else {"type": "map", "layer": "vehicles"}
            asking = asyncio.create_task(self._encoded(query | {"id": view}))
            asking.add_done_callback(lambda done: done.cancelled() or done.exception())
            self._shared[view] = time.monotonic(), asking
        return web.Response(body=await asyncio.shield(asking), content_type="application/json")

    async def _encoded(self, query: dict[str, Any]) -> bytes:
        reply = await self._client.relay(query)
        return reply if isinstance(reply, bytes) else encode(reply)

    async def _events(self, request: web.Request) -> web.StreamResponse:
        watch = request.match_info.get("watch")
        after = request.headers.get("Last-Event-ID", "0")
        if (watch is not None and not is_plain_name(watch)) or not (after.isdecimal() and len(after) < 19):
            raise InputError("a watch's id is a plain name, and Last-Event-ID is a sequence number")
        if len(self._streams.listeners) >= MAX_STREAMS:
            raise Refusal(503, "overloaded", f"{MAX_STREAMS} streams are open already, which is the limit")
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        with self._streams.listening(watch, int(after)) as listener:
            await response.prepare(request)
            try:
                while not listener.has_fallen_behind:
                    await asyncio.wait_for(response.write(listener.take() or b":\n\n"), _STALLED_S)
                    await is_set_within(listener.filled, _HEARTBEAT_S)
            except (TimeoutError, ConnectionError):
                pass
        if request.transport:
            request.transport.abort()  # so that a listener that was cut off knows it
        return response


async def _body(request: web.Request) -> bytes:
    try:
        if (request.content_length or 0) <= limits.MESSAGE_BYTES:
            async with asyncio.timeout(3 * _STALLED_S):
                return await request.read()
    except web.HTTPRequestEntityTooLarge:
        pass
    except TimeoutError:
        raise Refusal(408, "timeout", f"the body did not arrive within {3 * _STALLED_S} s") from None
    raise InputError(f"the body is over the limit of {limits.MESSAGE_BYTES:,} bytes", "too_large")


def _check(kind: str, body: bytes) -> tuple[int, list[dict[str, Any]]]:
    """How many items there are, and what is wrong with their form. The service checks the rest."""
    data = decode(body)
    rejected = []
    items = update_items(data)
    for index, item in enumerate(items):
        try:
            validate(UPDATE_MODELS[kind], item)
        except InputError as error:
            rejected.append(rejection(kind, index if items is data else None, item, error.code, str(error)))
    return len(items), rejected
