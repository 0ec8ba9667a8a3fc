"""Tells when all updates published so far are applied. It takes offsets, since topics share no order."""

import asyncio
import time

from streamroute.bus import Topic
from streamroute_services.kafka.cluster import FIXES, POSITIONS, Cluster, Offsets
from streamroute_services.kafka.lag import Lag
from streamroute_services.kafka.replica import Replica

_POLL_S = 0.005


class Freshness:
    def __init__(self, cluster: Cluster, replica: Replica) -> None:
        self.lag = Lag(cluster, self._unreached)
        self._cluster = cluster
        self._replica = replica
        self._awaited_positions: Offsets = {}
        self._committed: Offsets = {}

    async def measure_forever(self, *, is_router: bool) -> None:
        partitions = self._cluster.partitions
        followed = self._replica.partitions if is_router else []
        await self.lag.probe_forever([*partitions[POSITIONS], *partitions[FIXES], *followed])

    async def until_applied(self) -> None:
        began = time.monotonic()
        cluster = self._cluster
        followed = self._replica.partitions
        awaited = self._awaited_positions  # as of now, so their tracks lie within the ends read next
        ends = await cluster.ends([*cluster.partitions[POSITIONS], *followed])
        positions = {each: ends.pop(each) for each in cluster.partitions[POSITIONS]}
        if positions != awaited:
            await self._until_committed(POSITIONS, positions)
            await self._until_committed(FIXES, await cluster.ends(cluster.partitions[FIXES]))
            self._awaited_positions = positions
            ends = await cluster.ends(followed)
        await self._replica.reach(ends)
        self.lag.note_current(began)

    async def _until_committed(self, topic: Topic, ends: Offsets) -> None:
        pause_s = _POLL_S
        while ends := await self._uncommitted(topic, ends):
            await asyncio.sleep(pause_s)
            pause_s *= 1.3

    async def _uncommitted(self, topic: Topic, ends: Offsets) -> Offsets:
        """A tracker commits only what it has passed on, so its offsets tell how far it has come."""
        cluster = self._cluster
        if ends := _beyond(ends, self._committed):
            self._committed |= await cluster.topics.committed(cluster.group(topic), list(ends))
        if ends := _beyond(ends, self._committed):
            ends = _beyond(ends, await cluster.beginnings(list(ends)))
        return ends

    async def _unreached(self, ends: Offsets) -> Offsets:
        ends = dict(ends)
        waiting: Offsets = {}
        for topic in POSITIONS, FIXES:
            of_topic = {each: ends.pop(each) for each in self._cluster.partitions[topic]}
            waiting |= await self._uncommitted(topic, of_topic)
        return waiting | _beyond(ends, self._replica.applied)


def _beyond(ends: Offsets, reached: Offsets) -> Offsets:
    return {each: end for each, end in ends.items() if end > reached.get(each, 0)}
