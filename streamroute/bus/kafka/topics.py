"""How topics are spelt, laid out, created and removed on Kafka."""

import asyncio
import contextlib
import logging
import re
from collections.abc import AsyncIterator, Iterable
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic, RecordsToDelete
from aiokafka.errors import (
    IncompatibleBrokerVersion,
    TopicAlreadyExistsError,
    TopicAuthorizationFailedError,
    for_code,
)

from streamroute.bus.kafka.clients import FAILURES, client_options, started, within_deadline
from streamroute.bus.settings import BusSettings
from streamroute.bus.topics import Topic
from streamroute.errors import BusError

_HOUR_S = 3600
_DAY_S = 86_400
_SHARED = 12
_MAX_REPLICAS = 3
_ADMIN_S = 5
_APPEAR_S = 5
_REACH_S = 30
_PAUSE_S = 0.1
_REMEMBERED = 10_000
_CLIENT_NAME = re.compile(r"client-[0-9a-f]{16}")

_log = logging.getLogger("streamroute")


class TopicLayout(NamedTuple):
    partitions: int
    retention_s: float | None
    """None is for ever."""
    is_compacted: bool = False

    @property
    def configs(self) -> dict[str, str]:
        configs = {
            "cleanup.policy": "compact" if self.is_compacted else "delete",
            "retention.ms": str(-1 if self.retention_s is None else round(self.retention_s * 1000)),
        }
        if self.is_compacted or self.retention_s:
            # Only closed segments are cleaned, and by default one stays open for a week.
            configs["segment.ms"] = str(round(1000 * max(600, (self.retention_s or _DAY_S) / 4)))
        return configs


# Users' topics cannot be compacted: that would refuse records without a key, and lose items of lists.
# Routers trim `zones` and `roads`, as far as a checkpoint on `obstacles` covers them.
LAYOUTS = {
    "weather": TopicLayout(1, 7 * _DAY_S),
    "zones": TopicLayout(1, None),
    "roads": TopicLayout(1, None),
    "obstacles": TopicLayout(1, None, is_compacted=True),
    "positions": TopicLayout(_SHARED, _DAY_S),
    "fixes": TopicLayout(_SHARED, _HOUR_S),
    "tracks": TopicLayout(_SHARED, _HOUR_S),
    "queries": TopicLayout(_SHARED, _HOUR_S),
    "watch-requests": TopicLayout(_SHARED, _HOUR_S),
    "watches": TopicLayout(_SHARED, None, is_compacted=True),
    "speeds": TopicLayout(1, None, is_compacted=True),
    "events": TopicLayout(_SHARED, _DAY_S),
    "replies": TopicLayout(1, _HOUR_S),
    "rejected": TopicLayout(1, 7 * _DAY_S),
    "status": TopicLayout(1, _HOUR_S),
}


def is_private(topic: Topic) -> bool:
    """Whether it is the reply topic of one `Client`, which lives no longer than that client."""
    return topic.name == "replies" and _CLIENT_NAME.fullmatch(topic.subtopic) is not None


@contextlib.asynccontextmanager
async def open_topics(
    settings: BusSettings, layouts: dict[str, TopicLayout] = LAYOUTS
) -> AsyncIterator["Topics"]:
    async with started(settings, AIOKafkaAdminClient(**client_options(settings))) as admin:
        yield Topics(settings, admin, layouts)


class Topics:
    def __init__(self, settings: BusSettings, admin: Any, layouts: dict[str, TopicLayout]) -> None:
        self._settings = settings
        self._admin = admin
        self._layouts = layouts
        self._root = settings.prefix.replace("/", ".") + "."
        self._counts: dict[str, int] = {}
        self._creating = asyncio.Lock()
        self._has_warned = False

    def spell(self, topic: Topic) -> str:
        """Only replies have a topic for each subtopic. Elsewhere the subtopic is the record's key."""
        if topic.name == "replies":
            return f"{self._root}replies.{topic.subtopic.replace('/', '.')}"
        return self._root + topic.name

    def read(self, spelt: str) -> Topic:
        name, _, subtopic = spelt.removeprefix(self._root).partition(".")
        return Topic(name, subtopic)

    async def partitions(self, topic: Topic) -> list[TopicPartition]:
        """Create the topic if need be. Where that is refused, it must exist or be made by the broker."""
        name = self.spell(topic)
        if name not in self._counts:
            async with (
                within_deadline(self._settings, f"reach the topic {name} on", _REACH_S),
                self._creating,
            ):
                if len(self._counts) >= _REMEMBERED:
                    self._counts.clear()
                while name not in self._counts:
                    try:
                        refusal = await self._create(name, self._layouts[topic.name])
                        self._counts[name] = await self._count_partitions(name, refusal)
                    except FAILURES:
                        # An outage is no refusal: the broker would make the topic with the wrong settings.
                        await asyncio.sleep(_PAUSE_S)
        return [TopicPartition(name, number) for number in range(self._counts[name])]

    async def private(self) -> list[Topic]:
        async with within_deadline(self._settings, "list the topics of"):
            names = await self._admin.list_topics()
        return [
            topic for name in names if name.startswith(self._root) and is_private(topic := self.read(name))
        ]

    async def delete(self, topics: Iterable[Topic]) -> None:
        """A refusal is no error: retention empties what cannot be removed."""
        if names := [self.spell(topic) for topic in topics]:
            with contextlib.suppress(*FAILURES):
                async with asyncio.timeout(_ADMIN_S):
                    if await self._managed_brokers():
                        await self._admin.delete_topics(names)

    async def trim(self, firsts: dict[TopicPartition, int]) -> None:
        """Delete the records before these offsets."""
        if cuts := {each: RecordsToDelete(first) for each, first in firsts.items() if first}:
            async with within_deadline(self._settings, "delete old records on"):
                await self._admin.delete_records(cuts)

    async def committed(self, group: str, partitions: list[TopicPartition]) -> dict[TopicPartition, int]:
        async with within_deadline(self._settings, f"read the offsets of {group} on"):
            found = await self._admin.list_consumer_group_offsets(group, partitions=partitions)
        return {partition: max(0, entry.offset) for partition, entry in found.items()}

    async def _managed_brokers(self) -> int:
        """How many brokers there are, or 0 if none of them creates and deletes topics."""
        cluster = await self._admin.describe_cluster()
        brokers = [broker["node_id"] for broker in cluster["brokers"]]
        return len(brokers) if cluster["controller_id"] in brokers else 0

    async def _create(self, name: str, layout: TopicLayout) -> str | None:
        """Return why not, if the topic was not created and may not exist."""
        if not (brokers := await self._managed_brokers()):
            return "the cluster has no controller"
        new = NewTopic(name, layout.partitions, min(_MAX_REPLICAS, brokers), topic_configs=layout.configs)
        try:
            code = (await self._admin.create_topics([new])).topic_errors[0][1]
        except IncompatibleBrokerVersion:
            return "the broker does not support it"
        if for_code(code).retriable:
            raise for_code(code)
        return None if code in (0, TopicAlreadyExistsError.errno) else for_code(code).__name__

    async def _count_partitions(self, name: str, refusal: str | None) -> int:
        if refusal and not self._has_warned:
            self._has_warned = True
            _log.info("cannot create topics (%s), so the broker's own settings for them apply", refusal)
        for _ in range(round(_APPEAR_S / _PAUSE_S)):
            (found,) = await self._admin.describe_topics([name])
            if found["error_code"] == TopicAuthorizationFailedError.errno:
                raise BusError(f"the broker at {self._settings.address} refused access to {name}")
            if found["partitions"]:
                return len(found["partitions"])
            await asyncio.sleep(_PAUSE_S)
        cause = f"; creating it was refused ({refusal})" if refusal else ""
        raise BusError(f"the broker at {self._settings.address} has no topic {name}{cause}")
