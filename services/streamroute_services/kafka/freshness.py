"""Tells when all updates published so far are applied. It takes offsets, since topics share no order."""

import asyncio

from streamroute.bus import Topic
from streamroute_services.kafka.cluster import FIXES, POSITIONS, Cluster, Offsets
from streamroute_services.kafka.replica import Replica

_POLL_S = 0.005


class Freshness:
    def __init__(self, cluster: Cluster, replica: Replica) -> None:
        self._cluster = cluster
        self._replica = replica
        self._awaited_positions: Offsets = {}

    async def until_applied(self) -> None:
        cluster = self._cluster
        followed = self._replica.partitions
        awaited = self._awaited_positions  # as of now, so their tracks lie within the ends read next
        ends = await cluster.ends([*cluster.partitions[POSITIONS], *followed])
        positions = {each: ends.pop(each) for each in cluster.partitions[POSITIONS]}
        if positions != awaited:
            # A tracker commits only what it has passed on, so its offsets tell how far it has come.
            await self._until_committed(POSITIONS, positions)
            await self._until_committed(FIXES, await cluster.ends(cluster.partitions[FIXES]))
            self._awaited_positions = positions
            ends = await cluster.ends(followed)
        await self._replica.reach(ends)

    async def _until_committed(self, topic: Topic, ends: Offsets) -> None:
        cluster = self._cluster
        pause_s = _POLL_S
        firsts = await cluster.beginnings(list(ends))
        while ends := {each: end for each, end in ends.items() if end > firsts[each]}:
            committed = await cluster.topics.committed(cluster.group(topic), list(ends))
            if ends := {each: end for each, end in ends.items() if end > committed.get(each, 0)}:
                await asyncio.sleep(pause_s)
                pause_s *= 1.3
