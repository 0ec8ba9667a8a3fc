"""The watches that this router owns: those whose ids fall in its partitions of `watch-requests`.

Each is stored in the same partition of the compacted `watches`. It is stored with its new events before
they are published, so a next owner repeats those very events and never gives their numbers to others.
"""

import asyncio
import logging
from collections import defaultdict
from concurrent.futures import Executor
from typing import Any

from streamroute.bus import EVENTS
from streamroute.bus.kafka import RECORD_BYTES, TooLarge
from streamroute.engine import Engine, encoded_events
from streamroute.errors import InputError
from streamroute.messages import decode, encode, is_plain_name, number_as_text
from streamroute_services.kafka.freshness import Freshness
from streamroute_services.kafka.log import WATCH_REQUESTS, WATCHES, Log, Record
from streamroute_services.kafka.replies import Asked, Replies
from streamroute_services.kafka.share import Share

_ROUND_S = 0.1
_BATCH_RECORDS = 64
_AT_ONCE = 256
_EVENT_FRAME = "id", "watch", "sequence", "at", "cause", "event"

_Json = dict[str, Any]
_log = logging.getLogger("streamroute")


def watch_named_by(query: _Json) -> str | None:
    """The watch that `query` starts or ends, if it names one properly."""
    if query.get("type") not in ("watch", "unwatch"):
        return None
    name = number_as_text(query.get("id" if query["type"] == "watch" else "watch"))
    return name if is_plain_name(name) else None


class Watches:
    def __init__(
        self, log: Log, engine: Engine, freshness: Freshness, replies: Replies, thread: Executor
    ) -> None:
        self.counts = dict.fromkeys(("published", "too_large", "unsaved"), 0)
        self.share = Share(
            log, (WATCH_REQUESTS,), self._work, on_change=self._take_over, batch_records=_BATCH_RECORDS
        )
        self._log = log
        self._engine = engine
        self._thread = thread
        self._freshness = freshness
        self._replies = replies
        self._partition_of: dict[str, int] = {}
        self._turn = asyncio.Lock()

    def __len__(self) -> int:
        return len(self._partition_of)

    async def look_forever(self) -> None:
        while True:
            await asyncio.sleep(_ROUND_S)
            if self._partition_of and self.share.is_settled:
                await self.share.while_ours(self._look_in_turn())

    async def _look_in_turn(self) -> None:
        async with self._turn:
            await self._publish_changes()

    async def _run(self, function: Any, *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    async def _work(self, records: list[Record]) -> None:
        batch = [Asked(record) for record in records if record.value]
        await self._freshness.wait()
        answers = []
        async with self._turn:
            for asked in batch:
                answers.append(await self._run(self._answer, asked))
                if asked.query.get("type") == "unwatch":
                    # Its last event must be out before the id can start again.
                    await self._publish_changes()
            await self._publish_changes()
        await asyncio.gather(*map(self._replies.send, batch, answers))

    def _answer(self, asked: Asked) -> bytes:
        reply = asked.answer(self._engine)
        if (name := watch_named_by(asked.query)) and decode(reply)["status"] != "error":
            self._partition_of[name] = asked.record.partition
        return reply

    async def _publish_changes(self) -> None:
        events, records = await self._run(self._look)
        names = [name for name in records.keys() | events.keys() if name in self._partition_of]
        for first in range(0, len(names), _AT_ONCE):
            some = names[first : first + _AT_ONCE]
            await asyncio.gather(*(self._publish(name, records.get(name), events[name]) for name in some))

    def _look(self) -> tuple[dict[str, list[_Json]], dict[str, _Json | None]]:
        events = defaultdict[str, list[_Json]](list)
        for name, event in encoded_events(self._engine):
            events[name].append(decode(event) if len(event) <= RECORD_BYTES else self._cut(decode(event)))
        return events, self._engine._watches.take_records()

    def _cut(self, event: _Json) -> _Json:
        self.counts["too_large"] += 1
        error = {
            "code": "too_large",
            "message": "the event is too large for the broker; ask the query itself",
        }
        return {field: event[field] for field in _EVENT_FRAME} | {"error": error}

    async def _publish(self, name: str, record: _Json | None, events: list[_Json]) -> None:
        if events:
            await self._store(name, encode({"watch": record, "events": events}))
        for event in events:
            try:
                await self._log.append(EVENTS, encode(event), key=name)
            except TooLarge:
                await self._log.append(EVENTS, encode(self._cut(event)), key=name)
            self.counts["published"] += 1
        await self._store(name, encode({"watch": record, "events": []}) if record else None)
        if not record:
            del self._partition_of[name]

    async def _store(self, name: str, state: bytes | None) -> None:
        try:
            await self._log.append(WATCHES, state, key=name, partition=self._partition_of[name])
        except TooLarge as error:
            self.counts["unsaved"] += 1
            self._log.warn(f"the watch {name} was not stored: {error}")

    async def _take_over(self, numbers: list[int]) -> None:
        latest: dict[bytes, Record] = {}

        async def take(records: list[Record]) -> None:
            for record in records:
                latest[record.key] = record
                if not (record.key and record.value):
                    del latest[record.key]

        async with self._turn:
            await self._log.replay([self._log.partitions[WATCHES][number] for number in numbers], take)
            if latest:
                await self._freshness.wait()
            for name, state in await self._run(self._restore, list(latest.values())):
                await self._publish(name, state["watch"], state["events"])

    def _restore(self, records: list[Record]) -> list[tuple[str, _Json]]:
        """Replace our watches. Return those whose last owner may not have published all their events."""
        watches = self._engine._watches
        unfinished = []
        for name in self._partition_of:
            watches.release(name)
        self._partition_of = {}
        # A farewell left by an unfinished `unwatch` would come again when that is redone.
        encoded_events(self._engine)
        for record in records:
            try:
                name = record.key.decode()
                state = decode(record.value)
                if state["watch"]:
                    watches.restore(state["watch"])
                if state["events"]:
                    unfinished.append((name, state))
            except (InputError, LookupError, TypeError, ValueError) as error:
                _log.warning("a stored watch at offset %d was not taken up: %r", record.offset, error)
            else:
                self._partition_of[name] = record.partition
        return unfinished
