"""Answers queries on a pool of threads. Whatever a query says, its reply goes under `replies`."""

import asyncio
import re
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

from streamroute.bus import Message, replies
from streamroute.engine import Engine, answer
from streamroute.engine.answers import TYPES
from streamroute.errors import InputError
from streamroute.messages import brief, decode, encode, error_reply, is_plain_name, limits, number_as_text
from streamroute_services.mqtt.backlog import Backlog
from streamroute_services.mqtt.events import Events
from streamroute_services.mqtt.outbox import Outbox
from streamroute_services.mqtt.updates import Updates

MAX_WAITING = 10_000
_MAX_WAITING_BYTES = 64 * 2**20
_MAX_WAIT_S = 20
CATCH_UP_S = 2.0
_DECODED_ON_THE_LOOP_BYTES = 2**16
# A reply starts with its id and, but for rare ones, its status; a large one need not be decoded.
_STATUS = re.compile(rb'\{"id":(?:null|"(?:[^"\\]|\\.)*"),"status":"(\w+)"')


class Queries:
    def __init__(
        self,
        engine: Engine,
        updates: Updates,
        outbox: Outbox,
        threads: Executor,
        events: Events | None = None,
    ) -> None:
        self.on_query: Callable[[str, str, float], None] = lambda kind, status, seconds: None
        self._events = events
        self._opened_at = 0.0
        self.counts = dict.fromkeys(("answered", "shed", "ahead_of_updates", "retained"), 0)
        self._engine = engine
        self._updates = updates
        self._outbox = outbox
        self._threads = threads
        self._backlog = Backlog(max_messages=MAX_WAITING, max_bytes=_MAX_WAITING_BYTES)
        self._in_hand = 0

    @property
    def pending(self) -> int:
        return len(self._backlog) + self._in_hand

    def accept(self, message: Message) -> None:
        if message.retained:
            # Whoever asked is long gone, and it would be answered again at every reconnection.
            self.counts["retained"] += 1
            message.settle()
            return
        for shed in self._backlog.push(self._updates.arrived, message):
            self._shed(shed, "too many queries are waiting")

    def open(self) -> None:
        """Time spent waiting for the service to catch up does not count against a query."""
        self._opened_at = time.monotonic()

    def refuse_waiting(self) -> None:
        while self._backlog:
            self._shed(self._backlog.pop()[1], "the service is stopping", code="unavailable")

    async def answer_forever(self) -> None:
        """Run one of these for each thread."""
        while True:
            earlier_updates, message = await self._backlog.take()
            if time.monotonic() - max(message.received_at, self._opened_at) > _MAX_WAIT_S:
                self._shed(message, f"the query waited {_MAX_WAIT_S} s for its turn")
                continue
            self._in_hand += 1
            try:
                await self._reply_to(message, earlier_updates)
            finally:
                self._in_hand -= 1

    async def _reply_to(self, message: Message, earlier_updates: int) -> None:
        if not await self._updates.catch_up(earlier_updates, message.received_at + CATCH_UP_S):
            self.counts["ahead_of_updates"] += 1
        aside = asyncio.get_running_loop().run_in_executor
        if len(message.payload) <= _DECODED_ON_THE_LOOP_BYTES:
            query = _as_object(message.payload)
        else:
            query = await aside(self._threads, _as_object, message.payload)
        if self._events and query.get("type") == "watch":
            release = self._events.hold(str(number_as_text(query.get("id"))))
            reply = await aside(self._threads, self._answer, message, query)
            await self._events.store_watches()

            def acknowledge() -> None:
                release()
                message.settle()

            reply = replace(reply, acknowledge=acknowledge)
        elif self._events and query.get("type") == "unwatch":
            reply = await self._events.end_watch(lambda: self._answer(message, query))
        else:
            reply = await aside(self._threads, self._answer, message, query)
        self.counts["answered"] += 1
        self._send(message, query, reply)

    def _send(self, asked: Message, query: dict[str, object], reply: Message) -> None:
        self._outbox.post(reply)
        kind = query.get("type")
        found = _STATUS.match(reply.payload)
        self.on_query(
            kind if isinstance(kind, str) and kind in TYPES else "unknown",
            found[1].decode() if found else decode(reply.payload)["status"],
            time.monotonic() - asked.received_at,
        )

    def _answer(self, message: Message, query: dict[str, object]) -> Message:
        if message.refused_response_topic is not None:
            cause = f"the response topic {brief(message.refused_response_topic)} is not a name under replies/"
            return _addressed(message, query, encode(error_reply(query, "invalid", cause)))
        reply = answer(self._engine, query or message.payload)
        if len(reply) > limits.MESSAGE_BYTES:
            cause = f"the reply has {len(reply):,} bytes; the limit is {limits.MESSAGE_BYTES:,}"
            reply = encode(error_reply(query, "too_large", cause))
        return _addressed(message, query, reply)

    def _shed(self, message: Message, cause: str, code: str = "overloaded") -> None:
        self.counts["shed"] += 1
        query = _as_object(message.payload)
        reply = encode(error_reply(query, code, f"{cause}; ask again"))
        self._send(message, query, _addressed(message, query, reply))


def _as_object(payload: bytes) -> dict[str, object]:
    """Empty if `payload` is no JSON object; the engine says what is wrong with it."""
    try:
        query = decode(payload)
    except InputError:
        return {}
    return query if isinstance(query, dict) else {}


def _addressed(asked: Message, query: dict[str, object], reply: bytes) -> Message:
    name = number_as_text(query.get("reply_to"))
    topic = asked.response_topic or (replies(name) if is_plain_name(name) else replies())
    return Message(topic, reply, correlation=asked.correlation, acknowledge=asked.acknowledge)
