"""Applies updates on a thread of their own, each kind in its order of arrival."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from streamroute.bus import REJECTED, TRACKS, UPDATES, Message, is_set_within
from streamroute.engine import ServiceEngine
from streamroute.messages import encode, rejection
from streamroute_services.mqtt.applying import apply_batch
from streamroute_services.mqtt.backlog import Backlog
from streamroute_services.mqtt.outbox import Outbox
from streamroute_services.mqtt.state import Store
from streamroute_services.runtime import LostHazards, Pool, UpdateCounts

MAX_WAITING = 100_000
_MAX_WAITING_BYTES = 128 * 2**20
_BATCH_MESSAGES = 1_000
_BATCH_BYTES = 2**17
_GATHER_S = 0.02


class Updates:
    def __init__(
        self, engine: ServiceEngine, thread: Pool, store: Store | None, notices: Outbox, tracks: Outbox
    ) -> None:
        self.counts = UpdateCounts()
        self.shed_hazards = LostHazards("a message on {} was dropped in an overload")
        self.on_applied: Callable[[], None] = lambda: None
        self.arrived = 0
        """How many have come so far, which is also the next one's number."""
        self._engine = engine
        self._thread = thread
        self._store = store
        self._notices = notices
        self._tracks = tracks
        # One for each kind, so that a flood of positions can neither displace nor delay a forecast.
        self._backlogs = {
            topic.name: Backlog(max_messages=MAX_WAITING, max_bytes=_MAX_WAITING_BYTES) for topic in UPDATES
        }
        self._first_in_hand: int | None = None
        self._in_hand_since: float | None = None
        self._filled = asyncio.Event()
        self._advanced = asyncio.Event()
        self._awaited = asyncio.Event()

    @property
    def pending(self) -> int:
        return sum(map(len, self._backlogs.values())) + (self._first_in_hand is not None)

    @property
    def lag_s(self) -> float:
        """How long the oldest update that is not yet applied has been here."""
        now = time.monotonic()
        waiting = (backlog.first.received_at for backlog in self._backlogs.values() if backlog)
        return now - min([self._in_hand_since or now, *waiting])

    def accept(self, message: Message) -> None:
        backlog = self._backlogs[message.topic.name]
        dropped = []
        if not self._store:
            dropped = backlog.push(self.arrived, message)
        # The broker sends only so many that are unacknowledged, but nothing holds back those at QoS 0.
        elif message.acknowledge or not backlog.is_full:
            backlog.append(self.arrived, message)
        else:
            dropped = [message]
        for shed in dropped:
            self.counts["shed"] += 1
            self.shed_hazards.note(shed.topic.name, round(1000 * time.time()))
            cause = "updates came faster than they could be applied, so this message was dropped"
            self._notify(rejection(shed.topic.name, None, None, "overloaded", cause))
        self.arrived += 1
        self._filled.set()

    async def until_applied(self, count: int) -> None:
        """Wait for the first `count` updates."""
        while self._first_unapplied() < count:
            self._advanced.clear()
            self._awaited.set()
            await self._advanced.wait()

    async def apply_forever(self) -> None:
        while True:
            await self._filled.wait()
            self._filled.clear()
            while self.pending:
                for backlog in filter(None, self._backlogs.values()):
                    await self._apply_batch(backlog)
                await self._gather()

    async def _gather(self) -> None:
        """A batch costs a write to the disk and a list of tracks, so in a stream let the next one grow."""
        is_worth_it = 0 < self.pending < _BATCH_MESSAGES // 10 and not any(
            backlog.bytes >= _BATCH_BYTES for backlog in self._backlogs.values()
        )
        if is_worth_it:
            await is_set_within(self._awaited, _GATHER_S)
        self._awaited.clear()

    async def _apply_batch(self, backlog: Backlog) -> None:
        self._first_in_hand = backlog.first_number
        self._in_hand_since = backlog.first.received_at
        batch: list[Message] = []
        size = 0
        while backlog and len(batch) < _BATCH_MESSAGES and size < _BATCH_BYTES:
            batch.append(backlog.pop()[1])
            size += len(batch[-1].payload)
        payloads = [message.payload for message in batch]
        outcome = await self._thread.run(
            apply_batch, self._engine, batch[0].topic.name, payloads, self._store
        )
        for message in batch:
            message.settle()
        for tracks in outcome.tracks:
            self._tracks.post(Message(TRACKS, tracks))
        for result in outcome.results:
            self.counts.add(result)
            for notice in result.rejected:
                self._notify(notice)
        self._first_in_hand = self._in_hand_since = None
        self.on_applied()
        self._advanced.set()

    def _first_unapplied(self) -> int:
        in_hand = self.arrived if self._first_in_hand is None else self._first_in_hand
        return min([in_hand, *(backlog.first_number for backlog in self._backlogs.values() if backlog)])

    def _notify(self, notice: dict[str, Any]) -> None:
        self._notices.post(Message(REJECTED, encode(notice)))
