"""Keeps the learned speeds on a compacted topic, and makes all routers answer from the same ones.

Every router learns from the tracks, so any can take over. The one that a consumer group gives the topic
writes snapshots, and all of them, that one too, answer from the newest that is complete.
"""

import asyncio
import contextlib

from streamroute.bus import Topic
from streamroute.bus.kafka import TooLarge
from streamroute.engine import ServiceEngine
from streamroute.errors import InputError
from streamroute_services.kafka.cluster import Cluster, Record
from streamroute_services.kafka.group_member import GroupMember
from streamroute_services.kafka.snapshots import Snapshots

SPEEDS = Topic("speeds")

_LOOK_S = 0.5


class SharedSpeeds:
    def __init__(self, cluster: Cluster, engine: ServiceEngine) -> None:
        self.member = GroupMember(cluster, (SPEEDS,), _pass_over)
        self._cluster = cluster
        self._engine = engine
        self._snapshots = Snapshots(cluster, SPEEDS)
        engine.follow_speed_snapshots()

    async def restore(self) -> None:
        """Before any track is applied."""
        cluster = self._cluster
        if snapshot := await self._snapshots.read_newest():
            try:
                await asyncio.to_thread(self._engine.restore_speeds, snapshot)
            except InputError as error:
                raise InputError(
                    f"{cluster.topics.spell(SPEEDS)}: {error}; delete that topic, or leave out --learn-speeds"
                ) from None
            await self._adopt(snapshot)

    async def follow_forever(self) -> None:
        async with contextlib.aclosing(self._snapshots.follow()) as snapshots:
            async for snapshot in snapshots:
                await self._adopt(snapshot)

    async def write_forever(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_S)
            if self.member.is_settled:
                await self.member.while_ours(self._write())

    async def _write(self) -> None:
        if snapshot := await asyncio.to_thread(self._engine.take_speed_snapshot):
            try:
                await self._snapshots.write(snapshot, self.member)
            except TooLarge as error:
                self._cluster.warn(f"the learned speeds were not shared: {error}")

    async def _adopt(self, snapshot: bytes) -> None:
        try:
            await asyncio.to_thread(self._engine.adopt_speeds, snapshot)
        except InputError as error:
            self._cluster.warn(f"{self._cluster.topics.spell(SPEEDS)}: {error}; the last ones stay in use")


async def _pass_over(_: list[Record]) -> None:
    """The group serves only to choose the writer."""
