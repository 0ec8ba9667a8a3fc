"""Starts and stops the parts of the service on MQTT, and hands them their messages."""

import asyncio
import contextlib
import hashlib
import logging
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from streamroute.bus import QUERIES, STATUS, UPDATES, Bus, BusSettings, Interests, Message, open_bus
from streamroute.engine import ServiceEngine
from streamroute.errors import BusError
from streamroute.messages import encode
from streamroute_services.mqtt.outbox import Outbox
from streamroute_services.mqtt.queries import MqttResponder
from streamroute_services.mqtt.session import SessionRecovery, marker_topic
from streamroute_services.mqtt.state import Store
from streamroute_services.mqtt.updates import Updates
from streamroute_services.mqtt.watches import MqttWatchLoop
from streamroute_services.runtime import Service, Threads, cancel_all, open_threads

_REPLIES_IN_FLIGHT = 12
_NOTICES_IN_FLIGHT = 4
_FINISH_S = 5
_GOODBYE_S = 1
_OFFLINE = Message(STATUS, encode({"state": "offline"}), retained=True)

_log = logging.getLogger("streamroute")


@contextlib.asynccontextmanager
async def running_router(
    engine: ServiceEngine, settings: BusSettings, *, workers: int = 4, state: Path | None = None
) -> AsyncIterator[Service]:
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
        threads = stack.enter_context(open_threads(workers))
        interests = Interests(topics=topics, urgent=(QUERIES,), last_will=_OFFLINE, session=session)
        bus = await stack.enter_async_context(open_bus(settings, interests))
        service = MqttService(engine, bus, threads, workers, store, session)
        yield await stack.enter_async_context(service.running())


class MqttService(Service):
    queries: MqttResponder

    def __init__(
        self,
        engine: ServiceEngine,
        bus: Bus,
        threads: Threads,
        workers: int,
        store: Store | None,
        session: str | None,
    ) -> None:
        super().__init__(engine)
        self._bus = bus
        self._workers = workers
        self._shed_reported = 0
        self._was_overloaded = False
        # Apart, so that neither a list of bad updates nor the tracks can hold up a reply.
        self._replies = Outbox(bus)
        self._notices = Outbox(bus)
        self._tracks = Outbox(bus)
        self._watches = MqttWatchLoop(engine, threads.watches, bus, store)
        self._updates = Updates(engine, threads.updates, store, self._notices, self._tracks)
        self._updates.on_applied = self._watches.wake
        self.queries = MqttResponder(engine, threads.queries, self._updates, self._watches, self._replies)
        self._recovery = (
            SessionRecovery(bus, store, session, self.queries.accept) if store and session else None
        )

    async def _start(self) -> None:
        [self._intake] = self._spawn(self._receive_forever())
        self._spawn(self._updates.apply_forever(), self._tracks.send_forever())
        self._spawn(*(self._replies.send_forever() for _ in range(_REPLIES_IN_FLIGHT)))
        self._spawn(*(self._notices.send_forever() for _ in range(_NOTICES_IN_FLIGHT)))
        if self._recovery:
            self._spawn(self._recovery.store_forever())
            await self._unless_failed(self._catch_up(self._recovery))
        self._spawn(self._watches.look_forever(), self._watches.send_forever())
        self._spawn(*(self.queries.answer_forever() for _ in range(self._workers)))

    async def _stop(self) -> None:
        """Take no more messages, and give those in hand a few seconds to be answered."""
        is_sound = self._phase == "online" and not self._has_ended()
        self._intake.cancel()
        try:
            if is_sound:
                outgoing = self._replies, self._notices, self._tracks, self._watches
                await _until_idle(_FINISH_S, self.queries, *outgoing)
            # In a session they stay with the broker or in the state, and are answered after the restart.
            if not self._recovery:
                self.queries.refuse_waiting()
            await _until_idle(_GOODBYE_S, self._replies)
        finally:
            await cancel_all(self._tasks)
        with contextlib.suppress(BusError, TimeoutError):
            await asyncio.wait_for(self._bus.publish(_OFFLINE), _GOODBYE_S)

    async def _catch_up(self, recovery: SessionRecovery) -> None:
        await recovery.until_queue_is_read()
        await self._updates.until_applied(self._updates.arrived)
        # A `watch` that comes again renews its watch, which must first have told what it missed.
        await self._watches.look()

    async def _receive_forever(self) -> None:
        while True:
            message = await self._bus.receive()
            if not message.payload:  # which is how a retained message is cleared
                message.settle()
            elif message.topic == QUERIES:
                (self._recovery.accept_query if self._recovery else self.queries.accept)(message)
            elif self._recovery and message.topic.name == STATUS.name:
                self._recovery.accept_marker(message)
            else:
                self._updates.accept(message)

    def _shed(self) -> int:
        return self._updates.counts["shed"] + self.queries.counts["shed"]

    def _state(self) -> str:
        if not self._bus.is_connected:
            return "disconnected"
        return "overloaded" if self._was_overloaded or self._shed() > self._shed_reported else self._phase

    def _figures(self) -> dict[str, Any]:
        return {
            "lag_s": round(self._updates.lag_s, 3),
            "updates": self._updates.counts | {"pending": self._updates.pending},
            "events": self._watches.counts | {"pending": self._watches.pending},
            "unsent": {
                "replies": self._replies.dropped,
                "rejections": self._notices.dropped,
                "tracks": self._tracks.dropped,
            },
        }

    async def _report(self) -> bool:
        newly_shed = self._shed() - self._shed_reported
        self._shed_reported += newly_shed
        self._was_overloaded = newly_shed > 0
        if newly_shed:
            _log.warning("overloaded: shed %d messages", newly_shed)
        if not self.health()["ready"]:
            return False
        try:
            await self._bus.publish(Message(STATUS, encode(await self._status()), retained=True))
        except BusError as error:
            _log.warning("the status was not sent: %s", error)
        return True


async def _until_idle(timeout_s: float, *parts: MqttResponder | Outbox | MqttWatchLoop) -> None:
    deadline = time.monotonic() + timeout_s
    while any(part.pending for part in parts) and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
