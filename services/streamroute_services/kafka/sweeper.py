"""Removes the reply topics of clients that died without removing their own."""

import asyncio

from aiokafka import TopicPartition

from streamroute.bus import Topic
from streamroute.bus.kafka import SIGN_OF_LIFE_S
from streamroute.errors import BusError
from streamroute_services.kafka.cluster import Cluster

_SWEEP_S = 6 * SIGN_OF_LIFE_S


class Sweeper:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._ends: dict[Topic, int] = {}

    async def sweep_forever(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            try:
                await self.sweep()
            except BusError as error:
                self._ends = {}
                self._cluster.warn(f"reply topics were not swept: {error}")

    async def sweep(self) -> None:
        """A topic that has not grown since the last sweep has no living client."""
        cluster = self._cluster
        cluster.writer.forget_private()
        topics = {
            TopicPartition(cluster.topics.spell(topic), 0): topic for topic in await cluster.topics.private()
        }
        ends = {topics[each]: end for each, end in (await cluster.ends(list(topics))).items()}
        await cluster.topics.delete(topic for topic, end in ends.items() if self._ends.get(topic) == end)
        self._ends = ends
