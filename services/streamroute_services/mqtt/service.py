"""Starts and stops the router's parts, hands them their messages, and reports their health."""

import asyncio
import contextlib
import hashlib
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from streamroute.bus import QUERIES, STATUS, UPDATES, Bus, BusSettings, Interests, Message, open_bus
from streamroute.engine import Engine
from streamroute.errors import BusError
from streamroute.messages import encode
from streamroute_services.mqtt.events import Events
from streamroute_services.mqtt.outbox import Outbox
from streamroute_services.mqtt.queries import Queries
from streamroute_services.mqtt.resuming import Resuming, marker_topic
from streamroute_services.mqtt.state import Store
from streamroute_services.mqtt.updates import Updates

STATUS_EVERY_S = 5.0
_STATUS_AGAIN_S = 0.5
_REPLIES_IN_FLIGHT = 12
_NOTICES_IN_FLIGHT = 4
_FINISH_S = 5
_GOODBYE_S = 1
_OFFLINE = Message(STATUS, encode({"state": "offline"}), retained=True)

_log = logging.getLogger("streamroute")


class _Threads(NamedTuple):
    updates: Executor
    watches: Executor
    queries: Executor


@contextlib.asynccontextmanager
async def running_router(
    engine: Engine, settings: BusSettings, *, workers: int = 4, state: Path | None = None
) -> AsyncIterator["Router"]:
    """Serve `engine` for the length of the block, which starts once the router has caught up and answers."""
    async with contextlib.AsyncExitStack() as stack:
        store = None
        session = None
        topics = UPDATES
        if state is not None:
            store = stack.enter_context(contextlib.closing(Store(state, engine)))
            await asyncio.to_thread(store.restore)
            # A session keeps its subscriptions, so each prefix needs its own. 23 characters suit any broker.
            session = "sr" + hashlib.sha256(f"{store.identity}/{settings.prefix}".encode()).hexdigest()[:21]
            topics = (*UPDATES, marker_topic(session))
        threads = _Threads(
            stack.enter_context(ThreadPoolExecutor(1, "updates")),
            stack.enter_context(ThreadPoolExecutor(1, "watches")),
            stack.enter_context(ThreadPoolExecutor(workers, "queries")),
        )
        interests = Interests(topics=topics, urgent=(QUERIES,), last_will=_OFFLINE, session=session)
        bus = await stack.enter_async_context(open_bus(settings, interests))
        router = Router(engine, bus, threads, store, session)
        stack.push_async_callback(router.stop)
        await router.start(workers)
        yield router


class Router:
    def __init__(
        self, engine: Engine, bus: Bus, threads: _Threads, store: Store | None, session: str | None
    ) -> None:
        self.on_query: Callable[[str, str, float], None] = lambda kind, status, seconds: None
        """Is told each query's type, its reply's status, and the seconds since it arrived."""
        self._engine = engine
        self._bus = bus
        self._started = time.monotonic()
        self._state = "catching_up"
        self._shed_reported = 0
        self._was_overloaded = False
        # Apart, so that neither a list of bad updates nor the tracks can hold up a reply.
        self._replies = Outbox(bus)
        self._notices = Outbox(bus)
        self._tracks = Outbox(bus)
        self._events = Events(engine, bus, threads.watches, store)
        self._updates = Updates(engine, self._notices, threads.updates, self._tracks, store)
        self._updates.on_applied = self._events.stir
        self._queries = Queries(engine, self._updates, self._replies, threads.queries, self._events)
        self._queries.on_query = lambda kind, status, seconds: self.on_query(kind, status, seconds)
        self._resuming = Resuming(bus, store, session, self._queries.accept) if store and session else None
        self._intake = asyncio.create_task(self._receive_forever())
        loops = [
            self._updates.apply_forever(),
            self._tracks.send_forever(),
            *([self._resuming.store_forever()] if self._resuming else []),
            *(self._replies.send_forever() for _ in range(_REPLIES_IN_FLIGHT)),
            *(self._notices.send_forever() for _ in range(_NOTICES_IN_FLIGHT)),
        ]
        self._tasks = [self._intake, *map(asyncio.create_task, loops)]

    async def start(self, workers: int) -> None:
        if self._resuming:
            catching_up = asyncio.create_task(self._catch_up(self._resuming))
            self._tasks.append(catching_up)
            await self.serve_forever()
            self._tasks.remove(catching_up)
        self._state = "online"
        self._queries.open()
        loops = [self._report_forever(), self._events.look_forever(), self._events.send_forever()]
        loops += [self._queries.answer_forever() for _ in range(workers)]
        self._tasks += map(asyncio.create_task, loops)

    async def serve_forever(self) -> None:
        """Raise if any part fails, so that a broken service does not pass for a live one."""
        ended, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        ended.pop().result()

    def health(self) -> dict[str, Any]:
        state = self._state
        if any(task.done() for task in self._tasks):
            state = "offline"
        elif not getattr(self._bus, "is_connected", True):
            state = "disconnected"
        elif self._was_overloaded or self._shed() > self._shed_reported:
            state = "overloaded"
        return {
            "state": state,
            "ready": state in ("online", "overloaded"),
            "uptime_s": round(time.monotonic() - self._started),
            "lag_s": round(self._updates.lag_s, 3),
            "updates": self._updates.counts | {"pending": self._updates.pending},
            "queries": self._queries.counts | {"pending": self._queries.pending},
            "events": self._events.counts | {"pending": self._events.pending},
            "unsent": {
                "replies": self._replies.dropped,
                "rejections": self._notices.dropped,
                "tracks": self._tracks.dropped,
            },
        }

    async def stop(self) -> None:
        """Take no more messages, and give those in hand a few seconds to be answered."""
        is_sound = self._state == "online" and not any(task.done() for task in self._tasks)
        self._intake.cancel()
        try:
            if is_sound:
                outgoing = self._replies, self._notices, self._tracks, self._events
                await _until_idle(_FINISH_S, self._queries, *outgoing)
            # In a session they stay with the broker or in the state, and are answered after the restart.
            if not self._resuming:
                self._queries.refuse_waiting()
            await _until_idle(_GOODBYE_S, self._replies)
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
        with contextlib.suppress(BusError, TimeoutError):
            await asyncio.wait_for(self._bus.publish(_OFFLINE), _GOODBYE_S)

    async def _catch_up(self, resuming: Resuming) -> None:
        await resuming.until_queue_is_read()
        await self._updates.catch_up(self._updates.arrived, math.inf)
        # A `watch` that comes again renews its watch, which must first have told what it missed.
        await self._events.look()

    async def _receive_forever(self) -> None:
        while True:
            message = await self._bus.receive()
            if not message.payload:  # which is how a retained message is cleared
                message.settle()
            elif message.topic == QUERIES:
                (self._resuming.accept_query if self._resuming else self._queries.accept)(message)
            elif self._resuming and message.topic.name == STATUS.name:
                self._resuming.accept_marker(message)
            else:
                self._updates.accept(message)

    def _shed(self) -> int:
        return self._updates.counts["shed"] + self._queries.counts["shed"]

    async def _report_forever(self) -> None:
        while True:
            newly_shed = self._shed() - self._shed_reported
            self._shed_reported += newly_shed
            self._was_overloaded = newly_shed > 0
            if newly_shed:
                _log.warning("overloaded: shed %d messages", newly_shed)
            status = self.health()
            if status["ready"]:
                status |= await asyncio.to_thread(self._engine.status)
                try:
                    await self._bus.publish(Message(STATUS, encode(status), retained=True))
                except BusError as error:
                    _log.warning("the status was not sent: %s", error)
            await asyncio.sleep(STATUS_EVERY_S if status["ready"] else _STATUS_AGAIN_S)


async def _until_idle(timeout_s: float, *parts: Queries | Outbox | Events) -> None:
    deadline = time.monotonic() + timeout_s
    while any(part.pending for part in parts) and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
