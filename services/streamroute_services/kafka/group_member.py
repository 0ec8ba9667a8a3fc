"""One process's share of some topics, as a member of a consumer group. Offsets follow the work."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from aiokafka import ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import RebalanceInProgressError
from aiokafka.protocol.group import HeartbeatRequest

from streamroute.bus import Topic
from streamroute.bus.kafka import FAILURES, REQUEST_S, ConsumerBroke, new_consumer, started, within_deadline
from streamroute_services.kafka.cluster import Cluster, Offsets, Record, age_s, partition_of

_SESSION_MS = 6_000
_HEARTBEAT_MS = 1_000
_LEASE_S = 1  # far less than the session, so the group cannot have dropped us meanwhile
_JOIN_S = 120
_FINISH_S = 3
_LAST_COMMIT_S = 2
_REJOIN_S = 0.5
_LONGEST_REBALANCE_S = 40  # the broker waits 30 s for a member that is slow to join again

_log = logging.getLogger("streamroute")


class GroupMember(ConsumerRebalanceListener):  # type: ignore[misc]
    """`work` gets batches of records, `at_once` at a time; while that many are in hand, none is fetched.

    `on_change` gets the numbers of the partitions that are now ours, before any of their records.
    """

    def __init__(
        self,
        cluster: Cluster,
        topics: tuple[Topic, ...],
        work: Callable[[list[Record]], Coroutine[Any, Any, None]],
        *,
        on_change: Callable[[list[int]], Coroutine[Any, Any, None]] | None = None,
        at_once: int = 1,
        batch_records: int = 2_000,
    ) -> None:
        self._joined = asyncio.Event()
        self._cluster = cluster
        self._topics = topics
        self._group = cluster.group(topics[0])
        self._work = work
        self._on_change = on_change
        self._batch_records = batch_records
        self._at_once = at_once
        self._in_hand: deque[tuple[asyncio.Task[None], Offsets, Record]] = deque()
        self._done: Offsets = {}
        self._progressed = asyncio.Event()
        self._committing = asyncio.Lock()
        self._assigned: list[int] = []
        self._generation = 0
        self._settled_generation = -1
        self._chores: set[asyncio.Task[object]] = set()
        self._owned: set[TopicPartition] = set()
        self._confirming = asyncio.Lock()
        self._confirmed_until = 0.0
        self._member_id = ""
        self._out_since: float | None = None
        self.group_generation = -1
        """The broker's number for the assignment that gave us our partitions."""

    @property
    def is_settled(self) -> bool:
        """Whether our partitions are known, and `on_change` has prepared for them."""
        return self._settled_generation == self._generation and bool(self._assigned)

    @property
    def is_shut_out(self) -> bool:
        """Whether it has been out of its group for longer than a rebalance takes."""
        return self._out_since is not None and time.monotonic() - self._out_since > _LONGEST_REBALANCE_S

    @property
    def lag_s(self) -> float:
        return age_s(self._in_hand[0][2]) if self._in_hand else 0.0

    def owns(self, partition: TopicPartition) -> bool:
        return self.is_settled and partition in self._owned

    async def confirm(self) -> None:
        """Return once the broker says that our generation still stands.

        If it does not, this never returns: joining again cancels the work of the old generation.
        """
        async with self._confirming:
            while (asked_at := time.monotonic()) >= self._confirmed_until:
                code = await self._heartbeat()
                if code == 0:
                    self._confirmed_until = asked_at + _LEASE_S
                elif code == RebalanceInProgressError.errno and time.monotonic() < asked_at + _LEASE_S:
                    return  # the group is waiting for us to finish
                else:
                    await asyncio.sleep(0.1)

    async def _heartbeat(self) -> int | None:
        coordinator = self._consumer._coordinator  # noqa: SLF001
        request = HeartbeatRequest(coordinator.group_id, self.group_generation, self._member_id)
        with contextlib.suppress(*FAILURES):
            return (await coordinator._send_req(request)).error_code  # noqa: SLF001
        return None

    async def while_ours(self, chore: Coroutine[Any, Any, object]) -> None:
        """Run `chore` like a batch: it ends, or is cancelled, before our partitions go to another."""
        task = asyncio.create_task(chore)
        self._chores.add(task)
        task.add_done_callback(self._chores.discard)
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    async def until_joined(self) -> None:
        task = f"join the consumer group {self._group} on"
        async with within_deadline(self._cluster.settings, task, _JOIN_S):
            await self._joined.wait()

    async def run(self) -> None:
        while True:
            async with contextlib.AsyncExitStack() as stack:
                await self._cluster.persist(lambda: self._subscribe(stack))
                try:
                    await self._take_part()
                except ConsumerBroke as error:
                    _log.warning("%s; joining %s again", error, self._group)
            await asyncio.sleep(_REJOIN_S)

    async def _subscribe(self, stack: contextlib.AsyncExitStack) -> None:
        cluster = self._cluster
        self._consumer = new_consumer(
            cluster.settings,
            group_id=self._group,
            session_timeout_ms=_SESSION_MS,
            heartbeat_interval_ms=_HEARTBEAT_MS,
        )
        await stack.enter_async_context(started(cluster.settings, self._consumer))
        # Once started, a failure to join comes up in a fetch, and is tried again.
        self._consumer.subscribe([cluster.topics.spell(topic) for topic in self._topics], listener=self)

    async def _take_part(self) -> None:
        loops = [asyncio.create_task(self._fetch_forever()), asyncio.create_task(self._commit_forever())]
        try:
            ended, _ = await asyncio.wait(loops, return_when=asyncio.FIRST_COMPLETED)
            ended.pop().result()
        finally:
            for loop in loops:
                loop.cancel()
            await self._finish()

    async def on_partitions_revoked(self, revoked: set[TopicPartition]) -> None:
        self._generation += 1
        await self._finish()

    async def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self._generation += 1
        coordinator = self._consumer._coordinator  # noqa: SLF001
        self.group_generation = coordinator.generation
        self._member_id = coordinator.member_id
        self._confirmed_until = 0
        self._owned = set(assigned)
        self._assigned = sorted({each.partition for each in assigned})
        self._out_since = None
        self._joined.set()

    async def _fetch_forever(self) -> None:
        slots = asyncio.Semaphore(self._at_once)

        def on_done(_: asyncio.Task[None]) -> None:
            slots.release()
            self._progressed.set()

        while True:
            await slots.acquire()
            records = await self._fetch()
            task = asyncio.create_task(self._work_on(records))
            offsets = {partition_of(record): record.offset + 1 for record in records}
            self._in_hand.append((task, offsets, records[0]))
            task.add_done_callback(on_done)

    async def _work_on(self, records: list[Record]) -> None:
        if readable := await self._cluster.readable(records, must_report=True):
            await self._work(readable)

    async def _fetch(self) -> list[Record]:
        records: list[Record] = []
        while not records:
            fetched = await self._cluster.fetch(self._consumer, max_records=self._batch_records)
            # During a rebalance these go to their next owner, from the last commit.
            records = fetched if self._assigned else []
            if self._settled_generation != (generation := self._generation):
                if self._on_change:
                    await self.while_ours(self._on_change(self._assigned))
                self._settled_generation = generation
                if generation != self._generation:
                    records = []
        return records

    async def _commit_forever(self) -> None:
        while True:
            await self._progressed.wait()
            self._progressed.clear()
            await self._commit()

    async def _commit(self) -> None:
        """Up to the first batch that is unfinished. A batch that failed raises here, uncommitted."""
        async with self._committing:
            while self._in_hand and self._in_hand[0][0].done():
                self._in_hand[0][0].result()
                self._done |= self._in_hand.popleft()[1]
            if self._done:
                try:
                    async with asyncio.timeout(REQUEST_S):
                        await self._consumer.commit(dict(self._done))
                    self._done.clear()
                except FAILURES:
                    # A rebalance or an outage. At worst the work is done twice.
                    asyncio.get_running_loop().call_later(0.5, self._progressed.set)

    async def _finish(self) -> None:
        """Give the work in hand a few seconds, and leave the rest to the next owner."""
        self._assigned = []
        self._out_since = self._out_since or time.monotonic()
        tasks = [*self._chores, *(task for task, _, _ in self._in_hand)]
        try:
            if tasks:
                await asyncio.wait(tasks, timeout=_FINISH_S)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._commit(), _LAST_COMMIT_S)
        finally:
            for task in tasks:
                task.cancel()
            self._in_hand.clear()
            self._done.clear()
