"""Looks at the watches on a thread of their own, and publishes their events in order."""

import asyncio
import contextlib
import itertools
import logging
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Executor

from streamroute.bus import Bus, Message, Refused
from streamroute.bus import events as events_topic
from streamroute.engine import Engine, encoded_events
from streamroute.errors import BusError
from streamroute_services.mqtt.state import Event, Store

_IDLE_S = 0.25
_LEAST_REST_S = 0.02
_RETRY_S = 1.0
_IN_FLIGHT = 64
# Past these no watch is looked at. Its next look tells what has changed meanwhile, so nothing is lost.
_MAX_WAITING = 20_000
_MAX_WAITING_BYTES = 128 * 2**20

_log = logging.getLogger("streamroute")


class Events:
    def __init__(self, engine: Engine, bus: Bus, thread: Executor, store: Store | None) -> None:
        self.counts = dict.fromkeys(("published", "refused"), 0)
        self.pending = self._pending_bytes = 0
        self._engine = engine
        self._bus = bus
        self._thread = thread
        self._store = store
        self._queue: deque[Event] = deque()
        self._holds: Counter[str] = Counter()
        self._held: dict[str, list[Event]] = {}
        self._numbers = itertools.count()
        self._stirred = asyncio.Event()
        self._filled = asyncio.Event()
        self._turn = asyncio.Lock()
        self._last_failure = ""
        self._enqueue(store.unsent_events() if store else [])

    def stir(self) -> None:
        """An update has been applied."""
        self._stirred.set()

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

    async def store_watches(self) -> None:
        if self._store:
            await asyncio.get_running_loop().run_in_executor(self._thread, self._record, [])

    async def end_watch(self, answer: Callable[[], Message]) -> Message:
        """`answer` runs just before a look, so that a watch's end is stored together with its last event."""
        async with self._turn:
            reply, events = await asyncio.get_running_loop().run_in_executor(
                self._thread, lambda: (answer(), self._look())
            )
            self._enqueue(events)
        return reply

    async def look(self) -> None:
        async with self._turn:
            self._enqueue(await asyncio.get_running_loop().run_in_executor(self._thread, self._look))

    async def look_forever(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_S):
                    await self._stirred.wait()
            self._stirred.clear()
            began = time.monotonic()
            if self.pending < _MAX_WAITING and self._pending_bytes < _MAX_WAITING_BYTES:
                await self.look()
            # Resting as long as it worked leaves at least half of the time to updates and queries.
            await asyncio.sleep(max(_LEAST_REST_S, time.monotonic() - began))

    async def send_forever(self) -> None:
        while True:
            while not self._queue:
                self._filled.clear()
                await self._filled.wait()
            wave = [self._queue.popleft() for _ in range(min(len(self._queue), _IN_FLIGHT))]
            by_watch: dict[str, list[Event]] = {}
            for event in wave:
                by_watch.setdefault(event.watch, []).append(event)
            await asyncio.gather(*map(self._send_in_order, by_watch.values()))
            if self._store:
                await asyncio.to_thread(self._store.forget_events, wave)
            self.pending -= len(wave)
            self._pending_bytes -= sum(len(event.payload) for event in wave)

    async def _send_in_order(self, events: list[Event]) -> None:
        for event in events:
            while not await self._is_done_with(event):  # noqa: ASYNC110
                await asyncio.sleep(_RETRY_S)

    async def _is_done_with(self, event: Event) -> bool:
        try:
            await self._bus.publish(Message(events_topic(event.watch), event.payload))
        except BusError as error:
            if str(error) != self._last_failure:
                self._last_failure = str(error)
                _log.warning("an event was not sent: %s", error)
            self.counts["refused"] += isinstance(error, Refused)
            return isinstance(error, Refused)
        self.counts["published"] += 1
        return True

    def _enqueue(self, events: list[Event]) -> None:
        for event in events:
            self.pending += 1
            self._pending_bytes += len(event.payload)
            if event.watch in self._holds:
                self._held.setdefault(event.watch, []).append(event)
            else:
                self._queue.append(event)
                self._filled.set()

    def _look(self) -> list[Event]:
        return self._record(encoded_events(self._engine))

    def _record(self, events: list[tuple[str, bytes]]) -> list[Event]:
        if self._store:
            return self._store.add_events(events, self._engine._watches.take_records())
        return [Event(next(self._numbers), *event) for event in events]
