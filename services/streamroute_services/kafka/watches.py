"""The watches that this router owns: those whose ids fall in its partitions of `watch-requests`.

Each is stored in the same partition of the compacted `watches`. It is stored with its new events before
they are published, so a next owner repeats those very events and never gives their numbers to others.

Every write waits for the broker to confirm our generation. One that was already on its way when we stalled
is an event that the next owner repeats, or a record that it passes over for its lower epoch.
"""

import asyncio
import logging
import math
from collections import defaultdict
from functools import partial
from typing import Any

from streamroute.bus import EVENTS
from streamroute.bus.kafka import RECORD_BYTES, TooLarge
from streamroute.engine import ServiceEngine, WatchRecord
from streamroute.errors import InputError
from streamroute.messages import decode, encode
from streamroute_services.kafka.cluster import WATCH_REQUESTS, WATCHES, Cluster, Record
from streamroute_services.kafka.group_member import GroupMember
from streamroute_services.kafka.queries import BATCH_RECORDS, KafkaResponder, read_query
from streamroute_services.runtime import IncomingQuery, Pool, WatchLoop

_AT_ONCE = 256
_EPOCH = "epoch"

_Json = dict[str, Any]
_Changes = tuple[dict[str, list[_Json]], dict[str, WatchRecord | None]]
_log = logging.getLogger("streamroute")


class KafkaWatchLoop(WatchLoop[_Changes]):
    idle_s = 0  # nothing wakes it
    least_rest_s = 0.1

    def __init__(
        self, engine: ServiceEngine, thread: Pool, cluster: Cluster, queries: KafkaResponder
    ) -> None:
        super().__init__(engine, thread)
        self.counts = dict.fromkeys(("published", "too_large", "unsaved"), 0)
        self.member = GroupMember(
            cluster, (WATCH_REQUESTS,), self._work, on_change=self._take_over, batch_records=BATCH_RECORDS
        )
        self._cluster = cluster
        self._append = partial(cluster.append, fence=self.member.confirm)
        self._queries = queries
        self._partition_of: dict[str, int] = {}
        self._epoch = 0

    def __len__(self) -> int:
        return len(self._partition_of)

    async def _look_if_able(self) -> None:
        if self._partition_of and self.member.is_settled:
            await self.member.while_ours(self.look())

    async def _work(self, records: list[Record]) -> None:
        partitions = {read_query(record): record.partition for record in records if record.value}
        await self._queries.catch_up_with_topics(list(partitions))
        replies = []
        answers = []
        for query, partition in partitions.items():
            answers.append(partial(self._answer, query, partition))
            if query.type == "unwatch":
                # Its last event must be out before the id can start again.
                replies += await self.look(*answers)
                answers = []
        replies += await self.look(*answers)
        await asyncio.gather(*map(self._queries.send, partitions, replies))

    def _answer(self, query: IncomingQuery, partition: int) -> bytes:
        reply = self._queries.answer(query)
        if query.watch_id and decode(reply)["status"] != "error":
            self._partition_of[query.watch_id] = partition
        return reply

    def _record(self, events: list[tuple[str, bytes]]) -> _Changes:
        by_watch = defaultdict[str, list[_Json]](list)
        for name, event in events:
            by_watch[name].append(decode(event) if len(event) <= RECORD_BYTES else self._cut(decode(event)))
        return by_watch, self._engine.take_watch_records()

    async def _publish(self, changes: _Changes) -> None:
        events, records = changes
        names = [name for name in records.keys() | events.keys() if name in self._partition_of]
        for first in range(0, len(names), _AT_ONCE):
            some = names[first : first + _AT_ONCE]
            await asyncio.gather(*(self._publish_one(name, records.get(name), events[name]) for name in some))

    async def _publish_one(self, name: str, record: WatchRecord | None, events: list[_Json]) -> None:
        if events:
            await self._store(name, encode({"watch": record, "events": events}))
        for event in events:
            try:
                await self._append(EVENTS, encode(event), key=name)
            except TooLarge:
                await self._append(EVENTS, encode(self._cut(event)), key=name)
            self.counts["published"] += 1
        await self._store(name, encode({"watch": record, "events": []}) if record else None)
        if not record:
            del self._partition_of[name]

    async def _store(self, name: str, state: bytes | None) -> None:
        headers = [(_EPOCH, b"%d" % self._epoch)]
        try:
            await self._append(WATCHES, state, key=name, partition=self._partition_of[name], headers=headers)
        except TooLarge as error:
            self.counts["unsaved"] += 1
            self._cluster.warn(f"the watch {name} was not stored: {error}")

    async def _take_over(self, numbers: list[int]) -> None:
        latest: dict[bytes, Record] = {}
        overtaken: set[bytes] = set()

        async def take(records: list[Record]) -> None:
            for record in records:
                if record.key in latest and _epoch_of(record) < _epoch_of(latest[record.key]) < math.inf:
                    overtaken.add(record.key)
                elif record.key:
                    latest[record.key] = record
                    overtaken.discard(record.key)

        async with self._turn:
            await self._cluster.replay(
                [self._cluster.partitions[WATCHES][number] for number in numbers], take
            )
            # A group that was empty for long counts its generations from 1 again.
            epochs = (int(epoch) + 1 for epoch in map(_epoch_of, latest.values()) if epoch < math.inf)
            self._epoch = max([self.member.group_generation, *epochs])
            for record in map(latest.__getitem__, overtaken):
                # Compaction would keep the stale one, since it is the last.
                key = record.key.decode(errors="replace")
                await self._append(
                    WATCHES, record.value, key=key, partition=record.partition, headers=record.headers
                )
            if stored := [record for record in latest.values() if record.value]:
                await self._queries.catch_up_with_topics([])
            for name, state in await self._thread.run(self._restore, stored):
                await self._publish_one(name, state["watch"], state["events"])

    def _restore(self, records: list[Record]) -> list[tuple[str, _Json]]:
        """Replace our watches. Return those whose last owner may not have published all their events."""
        unfinished = []
        for name in self._partition_of:
            self._engine.release_watch(name)
        self._partition_of = {}
        # A farewell left by an unfinished `unwatch` would come again when that is redone.
        self._engine.encoded_events()
        for record in records:
            try:
                name = record.key.decode()
                state = decode(record.value)
                if state["watch"]:
                    self._engine.restore_watch(state["watch"])
                if state["events"]:
                    unfinished.append((name, state))
            except (InputError, LookupError, TypeError, ValueError) as error:
                _log.warning("a stored watch at offset %d was not taken up: %r", record.offset, error)
            else:
                self._partition_of[name] = record.partition
        return unfinished


def _epoch_of(record: Record) -> float:
    """A record with none, as version 0.1 wrote them, counts by its place in the log alone."""
    epoch = dict(record.headers).get(_EPOCH) or b""
    return int(epoch) if epoch.isdigit() and len(epoch) < 19 else math.inf
