"""How long updates have been waiting in the broker, whether or not a consumer has fetched them."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from aiokafka import TopicPartition

from streamroute.errors import BusError
from streamroute_services.kafka.cluster import Cluster, Offsets

_PROBE_S = 0.5
_PROBES_KEPT = 1_000


class Lag:
    """Notes where the topics end, over and over. An end that the next probe finds unreached is lag."""

    def __init__(self, cluster: Cluster, unreached: Callable[[Offsets], Awaitable[Offsets]]) -> None:
        self._cluster = cluster
        self._unreached = unreached
        self._probes: list[tuple[float, Offsets]] = []
        self._behind_since: float | None = None
        self._asking_since: float | None = None
        self._current_at = 0.0

    @property
    def seconds(self) -> float:
        """While the broker does not answer, nothing says that we are up to date."""
        now = time.monotonic()
        since = self._behind_since
        if since is not None and since > self._current_at:
            return now - since
        if self._asking_since is not None and now - max(self._asking_since, self._current_at) > 2 * _PROBE_S:
            return now - max(self._asking_since, self._current_at)
        return 0.0

    def note_current(self, moment: float) -> None:
        """All that was published before `moment` is applied."""
        self._current_at = max(self._current_at, moment)

    async def probe_forever(self, partitions: list[TopicPartition]) -> None:
        while True:
            self._asking_since = self._asking_since or time.monotonic()
            try:
                await self._probe(partitions)
                self._asking_since = None
            except BusError as error:
                self._cluster.warn(f"{error}; still trying")
            await asyncio.sleep(_PROBE_S)

    async def _probe(self, partitions: list[TopicPartition]) -> None:
        probes = self._probes
        while probes and not await self._unreached(probes[0][1]):
            del probes[0]
        self._behind_since = probes[0][0] if probes else None
        ends = await self._cluster.ends(partitions)
        if len(probes) >= _PROBES_KEPT:
            del probes[1::2]
        if not probes or ends != probes[-1][1]:
            probes.append((time.monotonic(), ends))
