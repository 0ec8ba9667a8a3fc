"""Removes the reply topics of clients that died without removing their own."""

import asyncio

from aiokafka import TopicPartition

from streamroute.bus import Topic
from streamroute.bus.kafka import SIGN_OF_LIFE_S
from streamroute.errors import BusError
from streamroute_services.kafka.log import Log

_SWEEP_S = 6 * SIGN_OF_LIFE_S


class Sweeper:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._ends: dict[Topic, int] = {}

    async def sweep_forever(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            try:
                await self.sweep()
            except BusError as error:
                self._ends = {}
                self._log.warn(f"reply topics were not swept: {error}")

    async def sweep(self) -> None:
        """A topic that has not grown since the last sweep has no living client."""
        log = self._log
        log.writer.forget_private()
        topics = {TopicPartition(log.topics.spell(topic), 0): topic for topic in await log.topics.private()}
        ends = {topics[each]: end for each, end in (await log.ends(list(topics))).items()}
        await log.topics.delete(topic for topic, end in ends.items() if self._ends.get(topic) == end)
        self._ends = ends
