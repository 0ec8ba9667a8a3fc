"""The bus on Kafka. It reads what is published after it opens, and belongs to no consumer group."""

import asyncio
import contextlib
import logging
import secrets
from collections import deque
from collections.abc import AsyncIterator
from typing import Any

from streamroute.bus.interface import Bus, Interests, Message
from streamroute.bus.kafka.batches import Unreadable
from streamroute.bus.kafka.clients import (
    FAILURES,
    ConsumerBroke,
    cause_of,
    fetch,
    new_consumer,
    started,
    within_deadline,
)
from streamroute.bus.kafka.topics import Topics, is_private, open_topics
from streamroute.bus.kafka.writer import RECORD_BYTES, Writer, encode_in_parts, open_writer
from streamroute.bus.settings import BusSettings
from streamroute.bus.topics import UPDATES, Topic
from streamroute.errors import BusError, InputError
from streamroute.messages import decode

SIGN_OF_LIFE_S = 300
"""How often a client writes to its reply topic, so that routers do not take it for abandoned."""

_CORRELATION = "correlation"
_CORRELATION_BYTES = 4096

_log = logging.getLogger("streamroute")


def correlation_headers(correlation: bytes | None) -> list[tuple[str, bytes]]:
    return [] if correlation is None else [(_CORRELATION, correlation)]


def correlation_of(record: Any) -> bytes | None:
    found = dict(record.headers).get(_CORRELATION)
    return found if found is None or len(found) <= _CORRELATION_BYTES else None


@contextlib.asynccontextmanager
async def open_kafka(settings: BusSettings, interests: Interests) -> AsyncIterator[Bus]:
    wanted = (*interests.topics, *interests.urgent)
    private = [topic for topic in wanted if is_private(topic)]
    async with contextlib.AsyncExitStack() as stack:
        topics = await stack.enter_async_context(open_topics(settings))
        stack.push_async_callback(topics.delete, private)
        writer = await stack.enter_async_context(open_writer(settings, topics))
        consumer = await stack.enter_async_context(started(settings, new_consumer(settings)))
        if partitions := {each for topic in wanted for each in await topics.partitions(topic)}:
            consumer.assign(list(partitions))
            async with within_deadline(settings, "subscribe on"):
                for partition, end in (await consumer.end_offsets(list(partitions))).items():
                    consumer.seek(partition, end)
        stack.callback(asyncio.create_task(_show_life_forever(writer, private)).cancel)
        yield _KafkaBus(topics, writer, consumer, wanted)


async def _show_life_forever(writer: Writer, private: list[Topic]) -> None:
    while True:
        await asyncio.sleep(SIGN_OF_LIFE_S)
        for topic in private:
            with contextlib.suppress(BusError):
                await writer.write(topic, b"")


class _KafkaBus:
    is_connected = True  # its clients connect as they need to

    def __init__(self, topics: Topics, writer: Writer, consumer: Any, wanted: tuple[Topic, ...]) -> None:
        self._topics = topics
        self._writer = writer
        self._consumer = consumer
        self._wanted = wanted
        self._inbox: deque[Message] = deque()
        self._lane = secrets.randbits(30)

    async def publish(self, message: Message) -> bool:
        topic = message.topic
        partition = None
        payloads = [message.payload]
        if Topic(topic.name) in UPDATES:
            payloads = _split(message.payload)
            if not topic.subtopic:
                # One partition keeps this sender's updates in order.
                partition = self._lane % len(await self._topics.partitions(topic))
        for payload in payloads:
            self._writer.check_size(payload)
        key = None if topic.name == "replies" else topic.subtopic
        headers = correlation_headers(message.correlation)
        for payload in payloads:
            await self._writer.write(topic, payload, key=key, partition=partition, headers=headers)
        return True

    async def receive(self) -> Message:
        while not self._inbox:
            try:
                fetched = await fetch(self._consumer, timeout_ms=1000)
            except FAILURES as error:
                _log.warning("a fetch failed: %s; still trying", cause_of(error))
                await asyncio.sleep(1)
                continue
            except ConsumerBroke as error:
                _log.error("%s; no more messages will come", error)
                self.is_connected = False
                raise
            for record in fetched:
                if isinstance(record, Unreadable):
                    _log.error("%s", record)
                elif self._is_wanted(message := self._read(record)):
                    self._inbox.append(message)
        return self._inbox.popleft()

    def _read(self, record: Any) -> Message:
        topic = self._topics.read(record.topic)
        if record.key and topic.name != "replies":
            topic = Topic(topic.name, record.key.decode(errors="replace"))
        return Message(topic, record.value or b"", correlation=correlation_of(record))

    def _is_wanted(self, message: Message) -> bool:
        name, subtopic = message.topic
        return name == "replies" or Topic(name) in self._wanted or Topic(name, subtopic) in self._wanted


def _split(payload: bytes) -> list[bytes]:
    if len(payload) > RECORD_BYTES:
        with contextlib.suppress(InputError, TypeError):
            if isinstance(items := decode(payload), list) and items:
                return encode_in_parts(items)
    return [payload]
