"""What every role needs of the Kafka cluster: its topics, their ends, and writes that ride out an outage."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar

from aiokafka import TopicPartition

from streamroute.bus import REJECTED, TRACKS, BusSettings, FailureLog, Topic
from streamroute.bus.kafka import (
    FAILURES,
    LAYOUTS,
    TooLarge,
    TopicLayout,
    Topics,
    Unreadable,
    Writer,
    cause_of,
    fetch,
    new_consumer,
    open_topics,
    open_writer,
    started,
    within_deadline,
)
from streamroute.errors import BusError
from streamroute.messages import encode, rejection
from streamroute_services.kafka.losses import Losses

Record = Any
Offsets = dict[TopicPartition, int]
_Result = TypeVar("_Result")

POSITIONS = Topic("positions")
FIXES = Topic("fixes")
OBSTACLES = Topic("weather"), Topic("zones"), Topic("roads")
WATCH_REQUESTS = Topic("watch-requests")
WATCHES = Topic("watches")

_RETRY_S = 1
_TRACKS_MARGIN_S = 600
_NOTICES_AT_ONCE = 256


def partition_of(record: Record) -> TopicPartition:
    return TopicPartition(record.topic, record.partition)


def age_s(record: Record) -> float:
    return max(0.0, time.time() - record.timestamp / 1000) if record.timestamp > 0 else 0.0


@contextlib.asynccontextmanager
async def open_cluster(settings: BusSettings, vehicle_ttl_s: float) -> AsyncIterator["Cluster"]:
    # A vehicle whose last track is older than this has expired, so a new replica misses nothing.
    tracks = TopicLayout(LAYOUTS["tracks"].partitions, vehicle_ttl_s + _TRACKS_MARGIN_S)
    async with (
        open_topics(settings, LAYOUTS | {"tracks": tracks}) as topics,
        open_writer(settings, topics) as writer,
        # It fetches nothing, so a question about offsets never waits behind a fetch.
        started(settings, new_consumer(settings)) as asker,
    ):
        cluster = Cluster(settings, topics, writer, asker)
        for name in LAYOUTS.keys() - {"replies", "speeds"}:  # those are made only if they are used
            cluster.partitions[Topic(name)] = await topics.partitions(Topic(name))
        for one, other in (FIXES, TRACKS), (WATCH_REQUESTS, WATCHES):
            if len(cluster.partitions[one]) != len(cluster.partitions[other]):
                raise BusError(f"{topics.spell(one)} and {topics.spell(other)} need as many partitions")
        yield cluster


class Cluster:
    def __init__(self, settings: BusSettings, topics: Topics, writer: Writer, asker: Any) -> None:
        self.settings = settings
        self.topics = topics
        self.writer = writer
        self._asker = asker
        self.partitions: dict[Topic, list[TopicPartition]] = {}
        self.unsent_rejections = 0
        self.losses = Losses()
        self.warn = FailureLog().warn
        self._failing_since: dict[object, float] = {}

    @property
    def failing_s(self) -> float:
        """How long a consumer has been unable to fetch."""
        return time.monotonic() - min(self._failing_since.values()) if self._failing_since else 0.0

    def group(self, topic: Topic) -> str:
        """The consumer group that shares `topic`, which has the topic's name."""
        return self.topics.spell(topic)

    async def ends(self, partitions: list[TopicPartition]) -> Offsets:
        async with within_deadline(self.settings, "read offsets on"):
            return await self._asker.end_offsets(partitions)

    async def beginnings(self, partitions: list[TopicPartition]) -> Offsets:
        async with within_deadline(self.settings, "read offsets on"):
            return await self._asker.beginning_offsets(partitions)

    async def persist(self, attempt: Callable[[], Awaitable[_Result]]) -> _Result:
        """Try until the broker obliges. Meanwhile no offset is committed, so nothing is lost."""
        while True:
            try:
                return await attempt()
            except TooLarge:
                raise
            except BusError as error:
                self.warn(f"{error}; still trying")
                await asyncio.sleep(_RETRY_S)

    @contextlib.asynccontextmanager
    async def reading(self, starts: Offsets) -> AsyncIterator[Any]:
        """A consumer outside any group. One that starts before a partition's first record gets that."""
        async with started(self.settings, new_consumer(self.settings)) as consumer:
            consumer.assign(list(starts))
            for partition, offset in starts.items():
                consumer.seek(partition, offset)
            yield consumer

    async def fetch(self, consumer: Any, **options: Any) -> list[Record]:
        """Tries until it can. They may be none, and must go through `readable`."""
        try:
            while True:
                try:
                    return await fetch(consumer, **options)
                except FAILURES as error:
                    self._failing_since.setdefault(consumer, time.monotonic())
                    self.warn(f"a fetch failed: {cause_of(error)}; still trying")
                    await asyncio.sleep(_RETRY_S)
        finally:
            self._failing_since.pop(consumer, None)

    def note_loss(self, lost: Unreadable) -> bool:
        return self.losses.note(self.topics.read(lost.topic).name, lost, round(1000 * time.time()))

    def notice_of(self, lost: Unreadable) -> dict[str, Any]:
        return rejection(self.topics.read(lost.topic).name, None, None, "invalid", str(lost))

    async def readable(self, records: list[Record], *, must_report: bool = False) -> list[Record]:
        """The others are noted, and reported if they are news."""
        lost = [record for record in records if isinstance(record, Unreadable)]
        await self.reject([self.notice_of(each) for each in lost if self.note_loss(each) or must_report])
        return [record for record in records if not isinstance(record, Unreadable)] if lost else records

    async def append(
        self,
        topic: Topic,
        payload: bytes | None,
        *,
        fence: Callable[[], Awaitable[None]] | None = None,
        **options: Any,
    ) -> None:
        """`fence` is awaited before every attempt."""

        async def attempt() -> None:
            if fence:
                await fence()
            await self.writer.write(topic, payload, **options)

        await self.persist(attempt)

    async def reject(self, notices: list[dict[str, Any]]) -> None:
        async def send(notice: dict[str, Any]) -> None:
            try:
                await self.append(REJECTED, encode(notice))
            except TooLarge:
                self.unsent_rejections += 1

        for first in range(0, len(notices), _NOTICES_AT_ONCE):
            await asyncio.gather(*map(send, notices[first : first + _NOTICES_AT_ONCE]))

    async def replay(
        self, partitions: list[TopicPartition], take: Callable[[list[Record]], Awaitable[None]]
    ) -> None:
        """Hand `take` all that the partitions hold now. After a failure it starts over."""

        async def attempt() -> None:
            firsts = await self.beginnings(partitions)
            ends = await self.ends(partitions)
            if unread := [each for each in partitions if firsts[each] < ends[each]]:
                async with self.reading({each: firsts[each] for each in unread}) as consumer:
                    while unread:
                        async with within_deadline(self.settings, "replay a topic of"):
                            fetched = await fetch(consumer, *unread)
                            unread = [each for each in unread if await consumer.position(each) < ends[each]]
                        await take(await self.readable(fetched))

        if partitions:
            await self.persist(attempt)
