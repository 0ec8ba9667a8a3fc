"""Stores the watches' events, and publishes those of each watch in order."""

import asyncio
import itertools
import json
from collections import Counter, deque
from collections.abc import Callable

from streamroute.bus import REJECTED, Bus, FailureLog, Message, Refused, TooLarge
from streamroute.bus import events as events_topic
from streamroute.engine import ServiceEngine
from streamroute.errors import BusError
from streamroute.messages import encode, rejection
from streamroute_services.mqtt.outbox import Outbox
from streamroute_services.mqtt.state import Store, StoredEvent
from streamroute_services.mqtt.watch_roll import WatchRoll
from streamroute_services.runtime import Pool, WatchLoop

_RETRY_S = 1.0
_IN_FLIGHT = 64
_MAX_WAITING = 20_000
_MAX_WAITING_BYTES = 128 * 2**20


class MqttWatchLoop(WatchLoop[list[StoredEvent]]):
    idle_s = 0.25
    least_rest_s = 0.02
    roll: WatchRoll | None = None
    """Stands in for the store, if there is none."""

    def __init__(
        self, engine: ServiceEngine, thread: Pool, bus: Bus, store: Store | None, notices: Outbox
    ) -> None:
        super().__init__(engine, thread)
        self.counts = dict.fromkeys(("published", "refused", "too_large"), 0)
        self.pending = self._pending_bytes = 0
        self._bus = bus
        self._store = store
        self._notices = notices
        self._queue: deque[StoredEvent] = deque()
        self._holds: Counter[str] = Counter()
        self._held: dict[str, list[StoredEvent]] = {}
        self._numbers = itertools.count()
        self._filled = asyncio.Event()
        self._failures = FailureLog()
        self._enqueue(store.unsent_events() if store else [])

    def hold(self, watch_id: str) -> Callable[[], None]:
        """Keep back the watch's new events until the returned function is called."""
        self._holds[watch_id] += 1

        def release() -> None:
            self._holds[watch_id] -= 1
            if not self._holds[watch_id]:
                del self._holds[watch_id]
                self._queue += self._held.pop(watch_id, ())
                self._filled.set()

        return release

    async def store(self) -> None:
        if self._store:
            await self._thread.run(self._record, [])
        elif self.roll:
            await self.roll.write()

    async def send_forever(self) -> None:
        while True:
            while not self._queue:
                self._filled.clear()
                await self._filled.wait()
            wave = [self._queue.popleft() for _ in range(min(len(self._queue), _IN_FLIGHT))]
            by_watch: dict[str, list[StoredEvent]] = {}
            for event in wave:
                by_watch.setdefault(event.watch, []).append(event)
            await asyncio.gather(*map(self._send_in_order, by_watch.values()))
            if self._store:
                await asyncio.to_thread(self._store.forget_events, wave)
            self.pending -= len(wave)
            self._pending_bytes -= sum(len(event.payload) for event in wave)

    async def _send_in_order(self, events: list[StoredEvent]) -> None:
        for event in events:
            while not await self._is_done_with(event):  # noqa: ASYNC110
                await asyncio.sleep(_RETRY_S)

    async def _is_done_with(self, event: StoredEvent) -> bool:
        topic = events_topic(event.watch)
        try:
            try:
                await self._bus.publish(Message(topic, event.payload))
            except TooLarge:
                await self._bus.publish(Message(topic, encode(self._cut(json.loads(event.payload)))))
        except Refused as error:
            cause = f"an event was not sent: {error}"
            self._failures.warn(cause)
            self.counts["refused"] += 1
            notice = rejection(topic.name, None, {"id": event.watch}, "unavailable", cause)
            self._notices.post(Message(REJECTED, encode(notice)))
            return True
        except BusError as error:
            self._failures.warn(f"an event was not sent: {error}")
            return False
        self.counts["published"] += 1
        return True

    def _enqueue(self, events: list[StoredEvent]) -> None:
        for event in events:
            self.pending += 1
            self._pending_bytes += len(event.payload)
            if event.watch in self._holds:
                self._held.setdefault(event.watch, []).append(event)
            else:
                self._queue.append(event)
                self._filled.set()

    async def _look_if_able(self) -> None:
        if self.pending < _MAX_WAITING and self._pending_bytes < _MAX_WAITING_BYTES:
            await self.look()

    async def _publish(self, changes: list[StoredEvent]) -> None:
        if self.roll:
            await self.roll.write()
        self._enqueue(changes)

    def _record(self, events: list[tuple[str, bytes]]) -> list[StoredEvent]:
        if self._store:
            return self._store.add_events(events, self._engine.take_watch_records())
        return [StoredEvent(next(self._numbers), *event) for event in events]
