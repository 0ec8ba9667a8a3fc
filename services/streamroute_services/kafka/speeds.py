"""Keeps the learned speeds on a compacted topic, and makes all routers answer from the same ones.

Every router learns from the tracks, so any can take over. The one that a consumer group gives the topic
writes snapshots, and all of them, that one too, answer from the newest that is complete.
"""

import asyncio
import secrets
import struct
from typing import Any

from streamroute.bus import Topic
from streamroute.bus.kafka import (
    FAILURES,
    RECORD_BYTES,
    TooLarge,
    cause_of,
    fetch,
    new_consumer,
    started,
    within_deadline,
)
from streamroute.engine import ServiceEngine
from streamroute.errors import InputError
from streamroute_services.kafka.cluster import Cluster, Record
from streamroute_services.kafka.group_member import GroupMember

SPEEDS = Topic("speeds")

_VERSION = 1
_HEADER = struct.Struct(">B?8sHH")  # version, side, the snapshot's name, this part, how many parts
_PART_BYTES = RECORD_BYTES - _HEADER.size
_LOOK_S = 0.5
_FIRST_LOOK_BACK = 8


class Parts:
    """Splits snapshots into records, and joins them.

    Snapshots take turns on two sets of keys, so compaction spares the last whole one if a writer dies.
    """

    def __init__(self) -> None:
        self._side = False
        self._open: dict[bytes, dict[int, bytes]] = {}

    def split(self, snapshot: bytes) -> dict[str, bytes]:
        side = not self._side
        name = secrets.token_bytes(8)
        starts = range(0, len(snapshot), _PART_BYTES)
        return {
            f"{side:d}/{part}": _HEADER.pack(_VERSION, side, name, part, len(starts))
            + snapshot[start : start + _PART_BYTES]
            for part, start in enumerate(starts)
        }

    def join(self, records: list[Record]) -> bytes | None:
        """The newest snapshot that these complete. Records of another kind are passed over."""
        snapshot = None
        for record in records:
            if len(record.value or b"") <= _HEADER.size or record.value[0] != _VERSION:
                continue
            _, side, name, part, count = _HEADER.unpack_from(record.value)
            parts = self._open.setdefault(name, {})
            parts[part] = record.value[_HEADER.size :]
            if parts.keys() == set(range(count)):
                snapshot = b"".join(parts[index] for index in range(count))
                self._side = side
                del self._open[name]
            elif len(self._open) > 2:  # two writers overlap while the topic changes hands
                del self._open[next(iter(self._open))]
        return snapshot


class SharedSpeeds:
    def __init__(self, cluster: Cluster, engine: ServiceEngine) -> None:
        self.member = GroupMember(cluster, (SPEEDS,), _pass_over)
        self._cluster = cluster
        self._engine = engine
        self._parts = Parts()
        self._offset = 0
        engine.follow_speed_snapshots()

    async def restore(self) -> None:
        """Before any track is applied."""
        cluster = self._cluster
        self._partition, *_ = await cluster.topics.partitions(SPEEDS)
        if snapshot := await cluster.persist(self._read_newest):
            try:
                await asyncio.to_thread(self._engine.restore_speeds, snapshot)
            except InputError as error:
                raise InputError(
                    f"{cluster.topics.spell(SPEEDS)}: {error}; delete that topic, or leave out --learn-speeds"
                ) from None
            await self._adopt(snapshot)

    async def follow_forever(self) -> None:
        cluster = self._cluster
        async with started(cluster.settings, new_consumer(cluster.settings)) as consumer:
            self._seek(consumer, self._offset)
            while True:
                try:
                    if snapshot := self._parts.join(await fetch(consumer)):
                        await self._adopt(snapshot)
                except FAILURES as error:
                    cluster.warn(f"a fetch failed: {cause_of(error)}; still trying")
                    await asyncio.sleep(1)

    async def write_forever(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_S)
            if self.member.is_settled:
                await self.member.while_ours(self._write())

    async def _write(self) -> None:
        if snapshot := await asyncio.to_thread(self._engine.take_speed_snapshot):
            try:
                for key, record in self._parts.split(snapshot).items():
                    await self._cluster.append(SPEEDS, record, key=key, partition=self._partition.partition)
            except TooLarge as error:
                self._cluster.warn(f"the learned speeds were not shared: {error}")

    async def _adopt(self, snapshot: bytes) -> None:
        try:
            await asyncio.to_thread(self._engine.adopt_speeds, snapshot)
        except InputError as error:
            self._cluster.warn(f"{self._cluster.topics.spell(SPEEDS)}: {error}; the last ones stay in use")

    async def _read_newest(self) -> bytes | None:
        """Hours of snapshots may await compaction, so look back from the end no further than need be."""
        cluster = self._cluster
        first = (await cluster.beginnings([self._partition]))[self._partition]
        start = end = self._offset = (await cluster.ends([self._partition]))[self._partition]
        snapshot = None
        while start > first and not snapshot:
            start = max(first, end - max(_FIRST_LOOK_BACK, 4 * (end - start)))
            self._parts = Parts()
            async with started(cluster.settings, new_consumer(cluster.settings)) as consumer:
                self._seek(consumer, start)
                self._offset = start
                while self._offset < end:
                    async with within_deadline(cluster.settings, "read the learned speeds on"):
                        snapshot = self._parts.join(await fetch(consumer)) or snapshot
                        self._offset = await consumer.position(self._partition)
        return snapshot

    def _seek(self, consumer: Any, offset: int) -> None:
        consumer.assign([self._partition])
        consumer.seek(self._partition, offset)


async def _pass_over(_: list[Record]) -> None:
    """The group serves only to choose the writer."""
