"""What a lasting session needs: markers that show how far it is behind, and a store for waiting queries.

A marker is sent through the service's own session, so it comes out behind what the broker has queued.
Acknowledgements go in order, so a waiting query would stop the broker from sending more. It is stored.
"""

import asyncio
import functools
import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from streamroute.bus import STATUS, Bus, FailureLog, Message, Topic, is_set_within
from streamroute.errors import BusError
from streamroute_services.mqtt.state import Store

_MARK_AGAIN_S = 1.0  # a full queue drops the marker too
_MARKERS_AWAY = 3_600
_STORE_AFTER_S = 0.005  # most queries are answered by then, and cost no write


def marker_topic(session: str) -> Topic:
    return Topic(STATUS.name, session)


class Markers:
    def __init__(self, bus: Bus, session: str) -> None:
        self._bus = bus
        self._topic = marker_topic(session)
        self.probe_session = f"p{session[1:]}"
        self._away: deque[tuple[bytes, float]] = deque(maxlen=_MARKERS_AWAY)
        self._returned = asyncio.Event()
        self._failures = FailureLog()

    @property
    def lag_s(self) -> float:
        """How long the oldest marker has been in the broker, if it is overdue."""
        away_s = time.monotonic() - self._away[0][1] if self._away else 0
        return away_s if away_s > _MARK_AGAIN_S else 0

    def accept(self, message: Message) -> None:
        if any(payload == message.payload for payload, _ in self._away):
            while self._away.popleft()[0] != message.payload:
                pass
            self._returned.set()
        message.settle()

    async def until_queue_is_read(self) -> None:
        self._away.clear()
        self._returned.clear()
        while not self._returned.is_set():
            await self._mark()
            await is_set_within(self._returned, _MARK_AGAIN_S)

    async def mark_forever(self) -> None:
        while True:
            await asyncio.sleep(_MARK_AGAIN_S)
            try:
                await self._mark()
            except BusError as error:
                self._failures.warn(f"a marker was not sent: {error}")

    async def _mark(self) -> None:
        payload = secrets.token_hex(8).encode()
        self._away.append((payload, time.monotonic()))
        await self._bus.publish(Message(self._topic, payload))


@dataclass(eq=False, slots=True)
class _Waiting:
    message: Message
    row: int | None = None
    is_answered: bool = False


class StoredQueries:
    """A query is acknowledged once it is answered or stored, whichever is first."""

    def __init__(self, store: Store, accept: Callable[[Message], None]) -> None:
        self._store = store
        self._accept = accept
        self._unstored: list[_Waiting] = []
        self._answered_rows: list[int] = []
        self._has_work = asyncio.Event()
        self._is_writing = False
        for row, message in store.waiting_queries().items():
            self._pass_on(_Waiting(message, row))

    @property
    def pending(self) -> int:
        return len(self._answered_rows) + self._is_writing

    def accept(self, message: Message) -> None:
        query = _Waiting(message)
        self._unstored.append(query)
        self._has_work.set()
        self._pass_on(query)

    async def store_forever(self) -> None:
        while True:
            await self._has_work.wait()
            await asyncio.sleep(_STORE_AFTER_S)
            self._has_work.clear()
            queries = [query for query in self._unstored if not query.is_answered]
            self._unstored = []
            answered = self._answered_rows
            self._answered_rows = []
            if queries or answered:
                await self._write(queries, answered)

    async def _write(self, queries: list[_Waiting], answered: list[int]) -> None:
        self._is_writing = True
        messages = [query.message for query in queries]
        rows = await asyncio.to_thread(self._store.exchange_queries, messages, answered)
        self._is_writing = False
        for query, row in zip(queries, rows, strict=True):
            query.row = row
            if query.is_answered:
                self._note_answered(query)
            else:
                query.message.settle()

    def _pass_on(self, query: _Waiting) -> None:
        self._accept(replace(query.message, acknowledge=functools.partial(self._note_answered, query)))

    def _note_answered(self, query: _Waiting) -> None:
        query.is_answered = True
        if query.row is None:
            query.message.settle()
        else:
            self._answered_rows.append(query.row)
            self._has_work.set()
