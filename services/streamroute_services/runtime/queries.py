"""A query's way from the bus to its reply. Whatever a query says, its reply goes under `replies`."""

import asyncio
import contextlib
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from streamroute.bus import Message, Topic, replies
from streamroute.engine import TYPES, ServiceEngine
from streamroute.errors import BusError, InputError
from streamroute.messages import brief, decode, encode, error_reply, is_plain_name, number_as_text
from streamroute_services.runtime.lag import TOLERATED_S, with_warnings
from streamroute_services.runtime.threads import Pool

CATCH_UP_S = 2.0
# A reply starts with its id and, but for rare ones, its status; a large one need not be decoded.
_STATUS = re.compile(rb'\{"id":(?:null|"(?:[^"\\]|\\.)*"),"status":"(\w+)"')


class IncomingQuery:
    def __init__(self, message: Message, waiting_since: float) -> None:
        self.message = message
        self.waiting_since = waiting_since
        """On the monotonic clock."""
        self.fields: dict[str, Any] = {}
        """Empty if the payload is no JSON object; the engine says what is wrong with it."""
        with contextlib.suppress(InputError):
            if isinstance(decoded := decode(message.payload), dict):
                self.fields = decoded
        kind = self.fields.get("type")
        self.type = kind if isinstance(kind, str) and kind in TYPES else "unknown"
        name = number_as_text(self.fields.get("reply_to"))
        self.reply_topic = message.response_topic or (replies(name) if is_plain_name(name) else replies())
        self.is_shed = False
        self.lag_s = 0.0
        """How far behind the service was when its turn came, if that calls for a warning."""

    @property
    def watch_id(self) -> str | None:
        """The watch that it starts or ends, if it names one properly."""
        if self.type not in ("watch", "unwatch"):
            return None
        name = number_as_text(self.fields.get("id" if self.type == "watch" else "watch"))
        return name if is_plain_name(name) else None

    def refuse(self, code: str, cause: str) -> bytes:
        return encode(error_reply(self.fields, code, cause))

    def shed(self, code: str, cause: str) -> bytes:
        """Refuse it for no fault of its own."""
        self.is_shed = True
        return self.refuse(code, f"{cause}; ask again")


class Responder(ABC):
    """A bus takes each query through `catch_up` and then `respond`."""

    max_wait_s: int

    def __init__(self, engine: ServiceEngine, threads: Pool) -> None:
        self.on_query: Callable[[str, str, float], None] = lambda kind, status, seconds: None
        """Is told each query's type, its reply's status, and the seconds since it arrived."""
        self.lag_s: Callable[[], float] = lambda: 0.0
        self.warnings: Callable[[], list[str]] = list
        self.instance: str | None = None
        """Names this process if its watches end with it, so that a client can tell that they have."""
        self.inboxes: dict[Topic, Callable[[bytes], None]] = {}
        """Of clients in this process. Their queries still take the broker, to stay behind earlier updates."""
        self.counts = dict.fromkeys(("answered", "shed", "ahead_of_updates"), 0)
        self._engine = engine
        self._threads = threads
        self._in_hand = 0

    @property
    def pending(self) -> int:
        return self._in_hand

    def is_overdue(self, query: IncomingQuery) -> bool:
        return time.monotonic() - query.waiting_since > self.max_wait_s

    async def catch_up(self, queries: Sequence[IncomingQuery], earlier_updates: Awaitable[None]) -> None:
        """Queries wait for the updates published before them, but not beyond `CATCH_UP_S`."""
        waited_s = time.monotonic() - queries[0].message.received_at if queries else 0
        try:
            async with asyncio.timeout(CATCH_UP_S - waited_s):
                await earlier_updates
        except (TimeoutError, BusError):
            self.counts["ahead_of_updates"] += len(queries)
            # What it waited for in vain was there before it, whatever the bus knows of that.
            lag_s = max(self.lag_s(), waited_s, CATCH_UP_S)
        else:
            if (lag_s := self.lag_s()) <= TOLERATED_S:
                return
        for query in queries:
            query.lag_s = lag_s

    async def respond(self, query: IncomingQuery) -> None:
        await self.send(query, await self._threads.run(self.answer, query))

    def answer(self, query: IncomingQuery) -> bytes:
        if self.is_overdue(query):
            return query.shed("overloaded", f"the query waited {self.max_wait_s} s for its turn")
        if (topic := query.message.refused_response_topic) is not None:
            return query.refuse("invalid", f"the response topic {brief(topic)} is not a name under replies/")
        reply = self._engine.answer(query.fields or query.message.payload)
        if self.instance and query.type in ("watch", "status"):
            reply = reply[:-1] + b',"instance":%s}' % encode(self.instance)
        return with_warnings(reply, self.warnings(), query.lag_s)

    async def send(self, query: IncomingQuery, reply: bytes) -> None:
        try:
            await self._deliver(query, reply)
        except InputError as error:
            reply = query.refuse(error.code, str(error))
            await self._deliver(query, reply)
        self._count(query, reply)

    @abstractmethod
    async def _deliver(self, query: IncomingQuery, reply: bytes) -> None:
        """Raise `InputError` to have that error sent in place of the reply."""

    def _count(self, query: IncomingQuery, reply: bytes) -> None:
        self.counts["shed" if query.is_shed else "answered"] += 1
        found = _STATUS.match(reply)
        status = found[1].decode() if found else decode(reply)["status"]
        self.on_query(query.type, status, time.monotonic() - query.message.received_at)
