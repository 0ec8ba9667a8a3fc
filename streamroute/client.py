"""An asyncio client for a running service."""

import asyncio
import itertools
import json
import os
import re
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import Any, Self

from streamroute.bus import (
    QUERIES,
    UPDATES,
    Bus,
    Interests,
    Message,
    Topic,
    bus_settings,
    events,
    open_bus,
    replies,
)
from streamroute.errors import BusError, InputError
from streamroute.messages import (
    UpdateKind,
    brief,
    check_size,
    decode,
    encode,
    error_reply,
    format_time,
    id_of,
    is_plain_name,
    limits,
    suggestion,
)

__all__ = ["Client", "Watch"]

_LONGEST_TIMEOUT_S = 86_400
_IN_FLIGHT = 256
_ASK_AGAIN_S = 0.25
_UNWATCH_S = 5
_TTL_S = 3600
_CHECK_EVERY_S = 5.0
_OK_REPLY = re.compile(rb'\{"id":"(#\d+)"(?=,"status":"ok")')
_WATCH_ID = "a watch's id must be a plain name: up to 100 letters, digits, '_', '-' or '.'"


class Watch:
    """A standing query: its first `answer`, and then its events by `async for`, up to `ended`."""

    def __init__(
        self, answer: dict[str, Any], bus: Bus, check: Callable[[], Awaitable[str | None]] | None = None
    ) -> None:
        self.id: str = answer["watch"]
        self.answer = answer
        self.missed = 0
        """How many events were published while the client was cut off from the broker."""
        self.has_ended = False
        self._sequence: int = answer["sequence"]
        self._bus = bus
        self._receiving: asyncio.Future[Message] | None = None
        self._checked_at = time.monotonic()
        self._check = check
        """Gives the cause if the watch has ended with no word from the service."""

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> dict[str, Any]:
        while not self.has_ended:
            try:
                event = await self._next_event()
            except InputError:
                continue
            sequence = event.get("sequence") if isinstance(event, dict) else None
            if isinstance(sequence, int) and sequence > self._sequence:
                self.missed += sequence - self._sequence - 1
                self._sequence = sequence
                self.has_ended = event.get("event") == "ended"
                return dict(event)
        raise StopAsyncIteration

    async def _next_event(self) -> Any:
        receiving = asyncio.ensure_future(self._bus.receive()) if self._receiving is None else self._receiving
        # It outlasts a cancelled or failed wait, so that no event is lost in between.
        self._receiving = receiving
        if not receiving.done():
            checking = asyncio.create_task(self._until_lost())
            try:
                either: list[asyncio.Future[Any]] = [receiving, checking]
                await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            finally:
                checking.cancel()
            if not receiving.done():
                frame = {"id": self.id, "watch": self.id, "sequence": self._sequence + 1}
                at = format_time(round(1000 * time.time()))
                return frame | {"at": at, "cause": checking.result(), "event": "ended"}
        self._receiving = None
        return decode(receiving.result().payload)

    async def _until_lost(self) -> str:
        while True:
            await asyncio.sleep(self._checked_at + _CHECK_EVERY_S - time.monotonic())
            cause = await self._check() if self._check else None
            self._checked_at = time.monotonic()
            if cause:
                return cause

    def _close(self) -> None:
        if self._receiving:
            self._receiving.cancel()


class Client:
    """Asks queries and publishes updates: `async with Client(url) as client`.

    Any number of tasks on one event loop may share it. It reconnects by itself.
    """

    def __init__(
        self,
        url: str = "mqtt://127.0.0.1:1883",
        *,
        prefix: str = "streamroute",
        username: str | None = None,
        password: str | None = None,
        ca_file: str | os.PathLike[str] | None = None,
        cert_file: str | os.PathLike[str] | None = None,
        key_file: str | os.PathLike[str] | None = None,
        timeout_s: float = 30,
    ) -> None:
        if not 0 < timeout_s <= _LONGEST_TIMEOUT_S:
            raise InputError(f"the timeout must be above 0 and at most {_LONGEST_TIMEOUT_S:,} seconds")
        self._settings = bus_settings(
            url,
            prefix=prefix,
            username=username,
            password=password,
            ca_file=ca_file,
            cert_file=cert_file,
            key_file=key_file,
        )
        self._timeout_s = timeout_s
        self._reply_to = f"client-{secrets.token_hex(8)}"
        self._tickets = map("#{}".format, itertools.count())  # no watch can have such an id
        self._waiting: dict[str, asyncio.Future[Any]] = {}
        self._relayed: set[str] = set()
        """The tickets whose replies need not be decoded."""
        self._bus: Bus | None = None
        self._renewed_until: dict[str, float] = {}
        """For each open watch, its end as `ask` has renewed it."""
        self._probe: tuple[float, asyncio.Task[dict[str, Any]]] | None = None

    async def __aenter__(self) -> Self:
        if self._bus:
            raise BusError("the client is open already")
        self._slots = asyncio.Semaphore(_IN_FLIGHT)
        self._stack = AsyncExitStack()
        interests = Interests(topics=(replies(self._reply_to),))
        self._bus = await self._stack.enter_async_context(open_bus(self._settings, interests))
        self._stack.callback(asyncio.create_task(self._hand_out_replies(self._bus)).cancel)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._bus = None
        for reply in self._waiting.values():
            if not reply.done():
                reply.set_result(None)
        await self._stack.aclose()

    async def ask(self, query: Mapping[str, Any]) -> dict[str, Any]:
        """Return the reply to `query`, whatever its `status`. Raise `BusError` if none comes in time.

        The query's `id` may be absent or repeated. Its `reply_to` is replaced by the client's own.
        """
        if not isinstance(query, Mapping):
            raise InputError(f"a query is a JSON object, not {brief(query)}")
        # On the wire each ask has an id of its own, so no reply can be taken for another's.
        # A watch keeps its id, since that names its events.
        is_watch = query.get("type") == "watch"
        ticket = (id_of(dict(query)) or "") if is_watch else next(self._tickets)
        if is_watch and not is_plain_name(ticket):
            return error_reply(dict(query), "invalid", f"id: {_WATCH_ID}")
        reply: dict[str, Any] = await self._ask_as(ticket, query)
        if is_watch and ticket in self._renewed_until and reply.get("status") != "error":
            self._renewed_until[ticket] = time.monotonic() + float(query.get("ttl_s") or _TTL_S)
        return reply | {"id": id_of(dict(query))}

    async def relay(self, query: Mapping[str, Any]) -> bytes | dict[str, Any]:
        """Not public. Like `ask`, but for the gateway an `ok` reply to anything but a `watch` stays JSON."""
        if not isinstance(query, Mapping) or query.get("type") == "watch":
            return await self.ask(query)
        self._relayed.add(ticket := next(self._tickets))
        try:
            reply: bytes | dict[str, Any] = await self._ask_as(ticket, query)
        finally:
            self._relayed.remove(ticket)
        name = id_of(dict(query))
        return b'{"id":%s%s' % (encode(name), reply) if isinstance(reply, bytes) else reply | {"id": name}

    def inbox(self) -> dict[Topic, Callable[[bytes], None]]:
        """Not public. For a service on the same event loop, whose replies then need no broker."""
        return {replies(self._reply_to): self._hand_out}

    @asynccontextmanager
    async def watch(
        self,
        query: Mapping[str, Any],
        *,
        id: str | None = None,
        ttl_s: float = _TTL_S,
        threshold_s: float | None = None,
        threshold_m: float | None = None,
    ) -> AsyncIterator[Watch]:
        """Watch `query` for the length of the block. Raise `InputError` if the service refuses it."""
        name = f"watch-{secrets.token_hex(8)}" if id is None else id
        if not is_plain_name(name):
            raise InputError(_WATCH_ID)
        self._open_bus()
        thresholds = {"threshold_s": threshold_s, "threshold_m": threshold_m}
        terms = {"id": name, "type": "watch", "query": query, "ttl_s": ttl_s}
        terms |= {field: value for field, value in thresholds.items() if value is not None}
        async with open_bus(self._settings, Interests(topics=(events(name),))) as bus:
            answer = await self.ask(terms)
            if answer["status"] == "error":
                raise InputError(answer["error"]["message"], answer["error"]["code"])
            watch = Watch(answer, bus, partial(self._why_lost, answer, time.monotonic(), ttl_s))
            self._renewed_until[name] = 0
            try:
                yield watch
            finally:
                self._renewed_until.pop(name, None)
                watch._close()  # noqa: SLF001
                if not watch.has_ended:
                    watch.has_ended = True
                    # If the service is away, the watch ends when its time is up.
                    with suppress(BusError, TimeoutError):
                        await asyncio.wait_for(self.ask({"type": "unwatch", "watch": name}), _UNWATCH_S)

    async def publish(self, kind: UpdateKind, update: Mapping[str, Any] | list[Any] | str | bytes) -> None:
        """Send one update or a list of them, as objects or as JSON, and wait until the broker has it."""
        if Topic(kind) not in UPDATES:
            known = [topic.name for topic in UPDATES]
            raise InputError(f"unknown kind of update {brief(kind)}{suggestion(str(kind), known)}")
        message = _message(Topic(kind), _encode_update(update))
        try:
            async with self._open_slots(), asyncio.timeout(self._timeout_s):
                await self._open_bus().publish(message)
        except TimeoutError:
            raise BusError(
                f"the broker at {self._settings.address} did not take the update in {self._timeout_s:g} s"
            ) from None

    async def _why_lost(self, answer: dict[str, Any], began: float, ttl_s: float) -> str | None:
        """Raise `BusError` if a service that stores no watches has gone."""
        if "instance" not in answer or not self._open_bus().is_connected:
            return "ttl" if self._is_overdue(answer["watch"], began + ttl_s) else None
        # All watches share one question. An answer from before this watch began says nothing of it.
        if not self._probe or self._probe[0] < max(began, time.monotonic() - _CHECK_EVERY_S):
            self._probe = time.monotonic(), asyncio.create_task(self.ask({"type": "status"}))
            self._probe[1].add_done_callback(lambda done: done.cancelled() or done.exception())
        try:
            status = await asyncio.shield(self._probe[1])
        except BusError:
            if self._open_bus().is_connected:
                raise
            return None
        if status["status"] == "ok" and status.get("instance") != answer["instance"]:
            return "restart"
        return "ttl" if self._is_overdue(answer["watch"], began + ttl_s) else None

    def _is_overdue(self, watch_id: str, ends: float) -> bool:
        return time.monotonic() > max(ends, self._renewed_until.get(watch_id, 0)) + self._timeout_s

    def _open_bus(self) -> Bus:
        if self._bus is None:
            raise BusError("the client is not open; use it inside `async with`")
        return self._bus

    def _open_slots(self) -> asyncio.Semaphore:
        self._open_bus()
        return self._slots

    async def _ask_as(self, ticket: str, query: Mapping[str, Any]) -> Any:
        message = _message(QUERIES, _encode_query({**query, "id": ticket, "reply_to": self._reply_to}))
        async with self._open_slots():
            return await self._exchange(ticket, message, self._timeout_s + _search_time_s(query))

    async def _exchange(self, ticket: str, message: Message, timeout_s: float) -> Any:
        while earlier := self._waiting.get(ticket):
            # Two asks for one watch take turns, since their replies look alike.
            await asyncio.wait([earlier])
            await asyncio.sleep(0)
        coming = self._waiting[ticket] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(timeout_s):
                # A service that is starting or reconnecting will soon be subscribed.
                while not coming.done() and not await self._open_bus().publish(message):
                    await asyncio.wait([coming], timeout=_ASK_AGAIN_S)
                reply = await coming
        except TimeoutError:
            raise BusError(
                f"no reply in {timeout_s:g} s; is `streamroute serve` running on {self._settings.address} "
                f"with the prefix {self._settings.prefix!r}?"
            ) from None
        finally:
            self._waiting.pop(ticket).cancel()
        if reply is None:
            raise BusError("the client was closed before the reply came")
        return reply

    async def _hand_out_replies(self, bus: Bus) -> None:
        while True:
            self._hand_out((await bus.receive()).payload)

    def _hand_out(self, payload: bytes) -> None:
        if (start := _OK_REPLY.match(payload)) and (ticket := start[1].decode()) in self._relayed:
            reply = payload[start.end() :]  # all that follows the id
        else:
            try:
                reply = decode(payload)
            except InputError:
                return
            ticket = id_of(reply) or ""
        if (coming := self._waiting.get(ticket)) and not coming.done():
            coming.set_result(reply)


def _search_time_s(query: Mapping[str, Any]) -> float:
    asked = query.get("timeout_s")
    return asked if isinstance(asked, int | float) and 0 < asked <= limits.TIMEOUT_S else 0


def _encode_query(query: dict[str, Any]) -> bytes:
    # `encode` writes NaN as null, which would turn a wrong value into a default.
    try:
        return json.dumps(query, default=lambda value: decode(encode(value))).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"the query cannot be written as JSON: {error}") from None


def _encode_update(update: object) -> bytes:
    try:
        if isinstance(update, str | bytes):
            return update.encode() if isinstance(update, str) else update
        return encode(dict(update) if isinstance(update, Mapping) else update)
    except (TypeError, ValueError) as error:
        raise InputError(f"the update cannot be written as JSON: {error}") from None


def _message(topic: Topic, payload: bytes) -> Message:
    check_size(payload)
    return Message(topic, payload)
