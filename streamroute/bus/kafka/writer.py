"""Writes records to Kafka, and says plainly when one was not taken."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import MessageSizeTooLargeError, RecordListTooLargeError

from streamroute.bus.interface import TooLarge
from streamroute.bus.kafka.clients import FAILURES, REQUEST_S, cause_of, client_options, started
from streamroute.bus.kafka.topics import Topics, is_private
from streamroute.bus.settings import BusSettings
from streamroute.bus.topics import Topic
from streamroute.errors import BusError
from streamroute.messages import encode

RECORD_BYTES = 1_000_000
"""With its key and headers, a record of this size fits a broker's default limit of 1 MiB."""

Headers = Sequence[tuple[str, bytes]]

_BATCH_BYTES = 2**17


def encode_in_parts(items: list[Any]) -> list[bytes]:
    """JSON lists of the items in order, each fitting a record unless it holds a single item."""
    payload = encode(items)
    if len(payload) <= RECORD_BYTES or len(items) == 1:
        return [payload]
    middle = len(items) // 2
    return encode_in_parts(items[:middle]) + encode_in_parts(items[middle:])


@contextlib.asynccontextmanager
async def open_writer(settings: BusSettings, topics: Topics) -> AsyncIterator["Writer"]:
    # Not idempotent: that kind retries for ever, so one deleted reply topic could stall it.
    producer = AIOKafkaProducer(**client_options(settings), acks="all", max_batch_size=_BATCH_BYTES)
    async with started(settings, producer):
        yield Writer(settings, topics, producer)


class Writer:
    def __init__(self, settings: BusSettings, topics: Topics, producer: Any) -> None:
        self._address = settings.address
        self._topics = topics
        self._producer = producer
        self._turns: dict[tuple[Topic, int | None], asyncio.Lock] = {}

    def check_size(self, payload: bytes) -> None:
        if len(payload) > RECORD_BYTES:
            raise TooLarge(
                f"the message has {len(payload):,} bytes; "
                f"the broker at {self._address} takes records of {RECORD_BYTES:,}"
            )

    async def write(
        self,
        topic: Topic,
        payload: bytes | None,
        *,
        key: str | None = None,
        partition: int | None = None,
        headers: Headers = (),
    ) -> None:
        """Wait until every replica in sync has it. A payload of None removes `key` at compaction."""
        self.check_size(payload or b"")
        name = self._topics.spell(topic)
        if not is_private(topic):
            await self._topics.partitions(topic)
        record = payload, key.encode() if key else None, partition
        try:
            async with asyncio.timeout(2 * REQUEST_S):
                # Senders that wait for room in a batch would otherwise wake in any order.
                turn = asyncio.Lock() if topic.name == "replies" else self._turn(topic, partition)
                async with turn:
                    receipt = await self._producer.send(name, *record, headers=list(headers))
                await receipt
        except (MessageSizeTooLargeError, RecordListTooLargeError):
            raise TooLarge(
                f"the broker at {self._address} refused {len(payload or b''):,} bytes as too large for {name}"
            ) from None
        except FAILURES as error:
            raise BusError(
                f"the broker at {self._address} did not take a message to {name}: {cause_of(error)}"
            ) from None

    def forget_private(self) -> None:
        """Stop asking after clients' topics, which makes some brokers create deleted ones anew."""
        names = self._producer.client._topics  # noqa: SLF001
        names -= {name for name in names if is_private(self._topics.read(name))}

    def _turn(self, topic: Topic, partition: int | None) -> asyncio.Lock:
        return self._turns.setdefault((Topic(topic.name), partition), asyncio.Lock())
