"""Finds the end of what the broker queued while the service was away, and keeps the queries met on the way.

A marker is sent through the service's own session, so it comes out behind everything that was queued.
Queries before it cannot stay unacknowledged, or enough of them would stop the broker from sending more.
"""

import asyncio
import functools
import secrets
from collections.abc import Callable
from dataclasses import replace

from streamroute.bus import STATUS, Bus, Message, Topic
from streamroute_services.mqtt.state import Store

_MARK_AGAIN_S = 1.0  # a full queue drops the marker too


def marker_topic(session: str) -> Topic:
    return Topic(STATUS.name, session)


class SessionRecovery:
    def __init__(self, bus: Bus, store: Store, session: str, accept_query: Callable[[Message], None]) -> None:
        self._bus = bus
        self._store = store
        self._accept_query = accept_query
        self._marker = Message(marker_topic(session), secrets.token_hex(8).encode())
        self._has_returned = asyncio.Event()
        self._unstored: list[Message] = []
        self._answered: list[int] = []
        self._has_work = asyncio.Event()
        self._release(store.waiting_queries())

    def accept_marker(self, message: Message) -> None:
        if message.payload == self._marker.payload:
            self._has_returned.set()
        message.settle()

    def accept_query(self, message: Message) -> None:
        if self._has_returned.is_set() or message.retained:
            self._accept_query(message)
        else:
            self._unstored.append(message)
            self._has_work.set()

    async def until_queue_is_read(self) -> None:
        while not self._has_returned.is_set():
            await self._bus.publish(self._marker)
            try:
                await asyncio.wait_for(self._has_returned.wait(), _MARK_AGAIN_S)
            except TimeoutError:
                continue

    async def store_forever(self) -> None:
        while True:
            await self._has_work.wait()
            self._has_work.clear()
            queries = self._unstored
            self._unstored = []
            answered = self._answered
            self._answered = []
            stored = await asyncio.to_thread(self._store.exchange_queries, queries, answered)
            for query in queries:
                query.settle()
            self._release(stored)

    def _release(self, stored: dict[int, Message]) -> None:
        for number, query in stored.items():
            self._accept_query(replace(query, acknowledge=functools.partial(self._note_answered, number)))

    def _note_answered(self, number: int) -> None:
        self._answered.append(number)
        self._has_work.set()
