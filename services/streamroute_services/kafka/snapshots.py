"""Snapshots on a compacted topic, each in as many records as it needs."""

import secrets
import struct
from collections.abc import AsyncGenerator

from streamroute.bus import Topic
from streamroute.bus.kafka import RECORD_BYTES, fetch, within_deadline
from streamroute_services.kafka.cluster import Cluster, Record
from streamroute_services.kafka.group_member import GroupMember

_VERSION = 1
_HEADER = struct.Struct(">B?8sHH")  # version, side, the snapshot's name, this part, how many parts
_PART_BYTES = RECORD_BYTES - _HEADER.size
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


class Snapshots:
    """`read_newest` comes first: it tells which keys the next snapshot may take."""

    def __init__(self, cluster: Cluster, topic: Topic) -> None:
        self.topic = topic
        self._cluster = cluster
        self._parts = Parts()
        self._offset = 0

    async def read_newest(self) -> bytes | None:
        self._partition, *_ = await self._cluster.persist(lambda: self._cluster.topics.partitions(self.topic))
        return await self._cluster.persist(self._read_newest)

    async def follow(self) -> AsyncGenerator[bytes, None]:
        cluster = self._cluster
        async with cluster.reading({self._partition: self._offset}) as consumer:
            while True:
                if snapshot := self._parts.join(await cluster.readable(await cluster.fetch(consumer))):
                    yield snapshot

    async def write(self, snapshot: bytes, member: GroupMember) -> None:
        for key, record in self._parts.split(snapshot).items():
            await self._cluster.append(
                self.topic, record, fence=member.confirm, key=key, partition=self._partition.partition
            )

    async def _read_newest(self) -> bytes | None:
        """Hours of snapshots may await compaction, so look back from the end no further than need be."""
        cluster = self._cluster
        first = (await cluster.beginnings([self._partition]))[self._partition]
        start = end = self._offset = (await cluster.ends([self._partition]))[self._partition]
        snapshot = None
        while start > first and not snapshot:
            start = max(first, end - max(_FIRST_LOOK_BACK, 4 * (end - start)))
            self._parts = Parts()
            async with cluster.reading({self._partition: start}) as consumer:
                self._offset = start
                while self._offset < end:
                    async with within_deadline(cluster.settings, f"read {self._partition.topic} on"):
                        fetched = await fetch(consumer)
                        self._offset = await consumer.position(self._partition)
                    snapshot = self._parts.join(await cluster.readable(fetched)) or snapshot
        return snapshot
