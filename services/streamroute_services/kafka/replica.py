"""A router's copy of the world: all of weather and tracks, and zones and roads from their checkpoint on."""

import asyncio
from collections import OrderedDict
from typing import Any

from aiokafka import TopicPartition

from streamroute.bus import TRACKS
from streamroute.bus.kafka import Unreadable, within_deadline
from streamroute.errors import BusError
from streamroute.messages import UpdateResult
from streamroute_services.kafka.applier import Applier
from streamroute_services.kafka.checkpoints import Checkpoints
from streamroute_services.kafka.cluster import OBSTACLES, Cluster, Offsets, Record, age_s, partition_of
from streamroute_services.kafka.group_member import GroupMember

_BATCH_RECORDS = 500
_HELD_NOTICES = 100_000


class Replica:
    """Every replica finds the same faults. The one that a consumer group gives the topic reports them."""

    def __init__(self, cluster: Cluster, applier: Applier) -> None:
        self.partitions = [each for topic in (*OBSTACLES, TRACKS) for each in cluster.partitions[topic]]
        self.reporter = GroupMember(cluster, OBSTACLES, self._report)
        self._cluster = cluster
        self._applier = applier
        self.checkpoints = Checkpoints(cluster, applier, self.reporter)
        self.applied: Offsets = {}
        self._advanced = asyncio.Event()
        self._oldest_in_hand: Record | None = None
        self._notices: OrderedDict[tuple[TopicPartition, int], list[dict[str, Any]]] = OrderedDict()
        self._notice_count = 0

    @property
    def lag_s(self) -> float:
        return age_s(self._oldest_in_hand) if self._oldest_in_hand else 0.0

    async def follow_forever(self) -> None:
        cluster = self._cluster
        starts = await self.checkpoints.restore()
        self.applied = await cluster.persist(lambda: cluster.beginnings(self.partitions)) | starts
        async with cluster.reading(self.applied) as consumer:
            while True:
                self._advanced.set()
                records = await cluster.fetch(consumer, max_records=_BATCH_RECORDS)
                # Past the last record there may be transaction markers, or a gap left by retention.
                positions = await cluster.persist(lambda: self._positions(consumer))
                await self._check_for_gaps(records, positions)
                await self._take(await self._readable(records))
                self.applied = positions
                self.checkpoints.advance(positions, records)

    async def reach(self, ends: Offsets) -> None:
        while any(self.applied.get(partition, 0) < end for partition, end in ends.items()):
            self._advanced.clear()
            await self._advanced.wait()

    async def catch_up(self) -> None:
        await self.reach(await self._cluster.persist(lambda: self._cluster.ends(self.partitions)))

    async def _positions(self, consumer: Any) -> Offsets:
        async with within_deadline(self._cluster.settings, "read offsets on"):
            return {each: await consumer.position(each) for each in self.partitions}

    async def _check_for_gaps(self, records: list[Record], positions: Offsets) -> None:
        cluster = self._cluster
        resumed = positions | {partition_of(record): record.offset for record in reversed(records)}
        if jumped := [each for each in self.checkpoints.partitions if resumed[each] > self.applied[each]]:
            for each, first in (await cluster.persist(lambda: cluster.beginnings(jumped))).items():
                if first > self.applied[each]:
                    raise BusError(
                        f"records of {each.topic} were deleted before this router had read them; "
                        "start it again, and it goes on from the checkpoint"
                    )

    async def _readable(self, records: list[Record]) -> list[Record]:
        cluster = self._cluster
        for record in records:
            if isinstance(record, Unreadable) and cluster.topics.read(record.topic) != TRACKS:
                cluster.note_loss(record)  # so it is no news, and only the reporter reports it
        return await cluster.readable(records)

    async def _take(self, records: list[Record]) -> None:
        if not records:
            return
        self._oldest_in_hand = min(records, key=lambda record: record.timestamp)
        for record, result in zip(records, await self._applier.thread.run(self._apply, records), strict=True):
            if self._cluster.topics.read(record.topic) == TRACKS:
                result.rejected.clear()  # the tracker has reported them
            self._applier.counts.add(result)
            if result.rejected:
                if (error := result.rejected[0]["error"])["code"] == "bad_json":
                    place = record.topic, record.partition, record.offset, record.offset
                    self._cluster.note_loss(Unreadable(*place, error["message"], record.timestamp))
                self._notices[partition_of(record), record.offset] = result.rejected
                self._notice_count += len(result.rejected)
        while self._notice_count > _HELD_NOTICES:
            self._notice_count -= len(self._notices.popitem(last=False)[1])
        self._oldest_in_hand = None

    def _apply(self, records: list[Record]) -> list[UpdateResult]:
        return [
            self._applier.apply(self._cluster.topics.read(record.topic).name, record) for record in records
        ]

    async def _report(self, records: list[Record]) -> None:
        await self.reach({partition_of(record): record.offset + 1 for record in records})
        held = (self._notices.get((partition_of(record), record.offset), []) for record in records)
        await self._cluster.reject([notice for notices in held for notice in notices])
