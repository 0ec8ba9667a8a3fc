"""A router's copy of the world: all of weather, zones, roads and tracks, read from the start."""

import asyncio
from collections import OrderedDict
from typing import Any

from aiokafka import TopicPartition

from streamroute.bus import TRACKS
from streamroute.bus.kafka import FAILURES, cause_of, fetch, new_consumer, started
from streamroute.messages import UpdateResult
from streamroute_services.kafka.applier import Applier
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
        self._applied: Offsets = {}
        self._advanced = asyncio.Event()
        self._oldest_in_hand: Record | None = None
        self._notices: OrderedDict[tuple[TopicPartition, int], list[dict[str, Any]]] = OrderedDict()
        self._notice_count = 0

    @property
    def lag_s(self) -> float:
        return age_s(self._oldest_in_hand) if self._oldest_in_hand else 0.0

    async def follow_forever(self) -> None:
        cluster = self._cluster
        self._applied = await cluster.persist(lambda: cluster.beginnings(self.partitions))
        async with started(cluster.settings, new_consumer(cluster.settings)) as consumer:
            consumer.assign(self.partitions)
            while True:
                self._advanced.set()
                try:
                    await self._take(await fetch(consumer, max_records=_BATCH_RECORDS))
                    # Past the last record there may be transaction markers, or a gap left by retention.
                    self._applied = {each: await consumer.position(each) for each in self.partitions}
                except FAILURES as error:
                    cluster.warn(f"a fetch failed: {cause_of(error)}; still trying")
                    await asyncio.sleep(1)

    async def reach(self, ends: Offsets) -> None:
        while any(self._applied.get(partition, 0) < end for partition, end in ends.items()):
            self._advanced.clear()
            await self._advanced.wait()

    async def catch_up(self) -> None:
        await self.reach(await self._cluster.persist(lambda: self._cluster.ends(self.partitions)))

    async def _take(self, records: list[Record]) -> None:
        if not records:
            return
        self._oldest_in_hand = min(records, key=lambda record: record.timestamp)
        for record, result in zip(records, await self._applier.thread.run(self._apply, records), strict=True):
            if self._cluster.topics.read(record.topic) == TRACKS:
                result.rejected.clear()  # the tracker has reported them
            self._applier.counts.add(result)
            if result.rejected:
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
