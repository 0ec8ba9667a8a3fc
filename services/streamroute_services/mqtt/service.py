"""Starts and stops the parts of the service on MQTT, and hands them their messages."""

import asyncio
import contextlib
import functools
import hashlib
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

from streamroute.bus import (
    QUERIES,
    STATUS,
    UPDATES,
    BusSettings,
    FailureLog,
    Interests,
    Message,
    TooLarge,
)
from streamroute.bus.mqtt import MqttBus, open_mqtt, wait_for_redelivery
from streamroute.engine import ServiceEngine
from streamroute.errors import BusError
from streamroute.messages import encode
from streamroute_services.mqtt.outbox import Outbox, error_for_reply, halves_of_list
from streamroute_services.mqtt.presence import Presence, open_presence
from streamroute_services.mqtt.queries import MqttResponder
from streamroute_services.mqtt.session import Markers, StoredQueries, marker_topic
from streamroute_services.mqtt.state import StateInUse, Store
from streamroute_services.mqtt.updates import Updates
from streamroute_services.mqtt.watch_roll import WatchRoll
from streamroute_services.mqtt.watches import MqttWatchLoop
from streamroute_services.runtime import Service, Threads, cancel_all, open_threads

_REPLIES_IN_FLIGHT = 12
_NOTICES_IN_FLIGHT = 4
_FINISH_S = 5
_GOODBYE_S = 1
_STATE_AGAIN_S = 0.1
_CATCHING_UP_STATUS_S = 2
_CORRECT_AGAIN_S = 0.1
_QUIET_S = 0.2
_FEW_UPDATES = 10
_LONGEST_DRAIN_S = 60
_OFFLINE = Message(STATUS, encode({"state": "offline"}), retained=True)

_log = logging.getLogger("streamroute")


@contextlib.asynccontextmanager
async def running_router(
    engine: ServiceEngine,
    settings: BusSettings,
    *,
    workers: int = 4,
    state: Path | None = None,
    on_phase: Callable[[str], None] = lambda phase: None,
) -> AsyncIterator[Service]:
    """Stands by while another service has the state or the prefix."""
    standing_by = functools.partial(on_phase, "standing_by")
    async with contextlib.AsyncExitStack() as stack:
        store = None
        session = None
        topics = UPDATES
        if state is not None:
            store = stack.enter_context(contextlib.closing(await _free_store(state, engine, standing_by)))
            on_phase("catching_up")
            await asyncio.to_thread(store.restore)
            # A session keeps its subscriptions, so each prefix needs its own. 23 characters suit any broker.
            session = "sr" + hashlib.sha256(f"{store.identity}/{settings.prefix}".encode()).hexdigest()[:21]
            topics = (*UPDATES, marker_topic(session))
        presence = await stack.enter_async_context(open_presence(settings))
        await presence.take_over(standing_by)
        on_phase("catching_up")
        threads = stack.enter_context(open_threads(workers))
        interests = Interests(topics=topics, urgent=(QUERIES,), last_will=_OFFLINE, session=session)
        bus = await stack.enter_async_context(open_mqtt(settings, interests))
        service = MqttService(engine, bus, threads, workers, store, session, settings, presence)
        yield await stack.enter_async_context(service.running())


async def _free_store(folder: Path, engine: ServiceEngine, on_standing_by: Callable[[], None]) -> Store:
    failures = FailureLog()
    while True:
        try:
            return Store(folder, engine)
        except StateInUse as error:
            failures.warn(f"standing by: {error}")
            on_standing_by()
        await asyncio.sleep(_STATE_AGAIN_S)


class MqttService(Service):
    queries: MqttResponder
    _watches: MqttWatchLoop

    def __init__(
        self,
        engine: ServiceEngine,
        bus: MqttBus,
        threads: Threads,
        workers: int,
        store: Store | None,
        session: str | None,
        settings: BusSettings,
        presence: Presence,
    ) -> None:
        super().__init__(engine)
        self._bus = bus
        self._workers = workers
        self._settings = settings
        self._presence = presence
        self._shed_reported = 0
        self._was_overloaded = False
        # Apart, so that neither a list of bad updates nor the tracks can hold up a reply.
        self._replies = Outbox(bus, error_for_reply)
        self._notices = Outbox(bus)
        self._tracks = Outbox(bus, halves_of_list)
        self._watches = MqttWatchLoop(engine, threads.watches, bus, store, self._notices)
        self._updates = Updates(engine, threads.updates, store, self._notices, self._tracks)
        self._updates.on_applied = self._watches.wake
        self.queries = MqttResponder(engine, threads.queries, self._updates, self._watches, self._replies)
        self._stored = StoredQueries(store, self.queries.accept) if store else None
        self._markers = Markers(bus, session) if session else None
        if not store:  # its watches end with it
            self._watches.roll = WatchRoll(engine, threads.watches, bus, settings)
            self.queries.instance = secrets.token_hex(8)

    async def _start(self) -> None:
        [self._intake] = self._spawn(self._receive_forever())
        self._spawn(self._updates.apply_forever(), self._tracks.send_forever())
        self._spawn(*(self._replies.send_forever() for _ in range(_REPLIES_IN_FLIGHT)))
        self._spawn(*(self._notices.send_forever() for _ in range(_NOTICES_IN_FLIGHT)))
        self._spawn(self._correct_status_forever(), self._hold_prefix_forever())
        if self._stored and self._markers:
            self._spawn(self._stored.store_forever())
            await self._unless_failed(self._catch_up(self._markers))
            self._spawn(self._markers.mark_forever())
        if roll := self._watches.roll:
            await self._unless_failed(roll.end_lost_watches())
            self._spawn(roll.repeat_forever())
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
            if not self._stored:
                self.queries.refuse_waiting()
            await _until_idle(_GOODBYE_S, self._replies, self._stored)
        finally:
            await cancel_all(self._tasks)
        if not self._presence.is_displaced:
            if is_sound and self._watches.roll:
                await self._watches.roll.end_own_watches()
            with contextlib.suppress(BusError, TimeoutError):
                await asyncio.wait_for(self._bus.publish(_OFFLINE), _GOODBYE_S)

    async def _catch_up(self, markers: Markers) -> None:
        was_late = self._bus.has_resumed and await wait_for_redelivery(self._settings, markers.probe_session)
        await markers.until_queue_is_read()
        if was_late:
            await self._until_quiet()
        await self._updates.until_applied(self._updates.arrived)
        # A `watch` that comes again renews its watch, which must first have told what it missed.
        await self._watches.look()

    async def _until_quiet(self) -> None:
        """A broker that repeats late, as NATS does, also lets a marker pass the queues of other topics."""
        deadline = time.monotonic() + _LONGEST_DRAIN_S
        while time.monotonic() < deadline:
            arrived = self._updates.arrived
            await self._updates.until_applied(arrived)
            await asyncio.sleep(_QUIET_S)
            if self._updates.arrived - arrived < _FEW_UPDATES:
                return
        _log.warning("updates still come fast, so some from before the start may be missing yet")

    async def _correct_status_forever(self) -> None:
        """Our own last will, or another's, must not stand while we serve."""
        while True:
            await self._presence.until_contradicted()
            while not await self._send_status():  # noqa: ASYNC110
                await asyncio.sleep(_CORRECT_AGAIN_S)
            await asyncio.sleep(_CORRECT_AGAIN_S)

    async def _hold_prefix_forever(self) -> None:
        """The regular reports start only once it has caught up."""
        while True:
            await asyncio.sleep(_CATCHING_UP_STATUS_S)
            if self._phase == "catching_up":
                await self._send_status()

    async def _receive_forever(self) -> None:
        while True:
            message = await self._bus.receive()
            if not message.payload:  # which is how a retained message is cleared
                message.settle()
            elif message.topic == QUERIES:
                (self._stored or self.queries).accept(message)
            elif self._markers and message.topic.name == STATUS.name:
                self._markers.accept(message)
            else:
                self._updates.accept(message)

    def _warnings(self) -> list[str]:
        return self._updates.shed_hazards.warnings(round(1000 * time.time()))

    def _shed(self) -> int:
        return self._updates.counts["shed"] + self.queries.counts["shed"]

    def _state(self) -> str:
        if not self._bus.is_connected:
            return "disconnected"
        return "overloaded" if self._was_overloaded or self._shed() > self._shed_reported else self._phase

    def _lag_s(self) -> float:
        return max(self._updates.lag_s, self._markers.lag_s if self._markers else 0)

    def _figures(self) -> dict[str, Any]:
        return {
            "serving_since": self._presence.serving_since,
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
        return await self._send_status()

    async def _send_status(self) -> bool:
        status = await self._status()
        if status["state"] in ("disconnected", "offline"):
            return False
        try:
            try:
                await self._bus.publish(Message(STATUS, encode(status), retained=True))
            except TooLarge:
                await self._bus.publish(Message(STATUS, encode(self.health()), retained=True))
        except BusError as error:
            _log.warning("the status was not sent: %s", error)
        return True


async def _until_idle(
    timeout_s: float, *parts: MqttResponder | Outbox | MqttWatchLoop | StoredQueries | None
) -> None:
    deadline = time.monotonic() + timeout_s
    while any(part and part.pending for part in parts) and time.monotonic() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
