"""Makes a query wait for the updates that were published before it, since topics share no order."""

import asyncio

from streamroute.bus import Topic
from streamroute.errors import BusError
from streamroute_services.kafka.log import FIXES, POSITIONS, Log, Offsets
from streamroute_services.kafka.replica import Replica

CATCH_UP_S = 2.0
_POLL_S = 0.005


class Freshness:
    def __init__(self, log: Log, replica: Replica) -> None:
        self._log = log
        self._replica = replica
        self._awaited_positions: Offsets = {}

    async def wait(self) -> bool:
        """False if the updates were not all applied within `CATCH_UP_S`."""
        try:
            async with asyncio.timeout(CATCH_UP_S):
                await self._wait()
        except (TimeoutError, BusError):
            return False
        return True

    async def _wait(self) -> None:
        log = self._log
        followed = self._replica.partitions
        awaited = self._awaited_positions  # as of now, so their tracks lie within the ends read next
        ends = await log.ends([*log.partitions[POSITIONS], *followed])
        positions = {each: ends.pop(each) for each in log.partitions[POSITIONS]}
        if positions != awaited:
            # A tracker commits only what it has passed on, so its offsets tell how far it has come.
            await self._until_committed(POSITIONS, positions)
            await self._until_committed(FIXES, await log.ends(log.partitions[FIXES]))
            self._awaited_positions = positions
            ends = await log.ends(followed)
        await self._replica.reach(ends)

    async def _until_committed(self, topic: Topic, ends: Offsets) -> None:
        log = self._log
        pause_s = _POLL_S
        firsts = await log.beginnings(list(ends))
        while ends := {each: end for each, end in ends.items() if end > firsts[each]}:
            committed = await log.topics.committed(log.group(topic), list(ends))
            if ends := {each: end for each, end in ends.items() if end > committed.get(each, 0)}:
                await asyncio.sleep(pause_s)
                pause_s *= 1.3
