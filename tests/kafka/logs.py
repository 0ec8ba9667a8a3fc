"""Reads and writes topics past the service."""

import asyncio
import struct

from aiokafka import AIOKafkaProducer
from aiokafka.record.util import calc_crc32c

from streamroute.bus import Topic
from streamroute.bus.kafka.clients import client_options, started


async def until(holds):
    async with asyncio.timeout(50):
        while not holds():  # noqa: ASYNC110
            await asyncio.sleep(0.05)


async def records_of(log, name):
    records = []

    async def take(some):
        records.extend(some)

    await log.replay(log.partitions[Topic(name)], take)
    return records


async def send(log, name, *payloads, codec=None, is_damaged=False):
    """As one batch. A damaged one has a true checksum, but does not unpack."""
    async with started(
        log.settings, AIOKafkaProducer(**client_options(log.settings), compression_type=codec)
    ) as producer:
        batch = producer.create_batch()
        for payload in payloads:
            batch.append(key=None, value=payload, timestamp=None)
        if is_damaged:
            whole = bytearray(batch._builder.build())
            whole[22] |= 2  # it claims to be snappy
            whole[61:65] = b"\xff" * 4
            struct.pack_into(">I", whole, 17, calc_crc32c(bytes(whole[21:])))
            batch._build = lambda: bytes(whole)
        await (await producer.send_batch(batch, log.topics.spell(Topic(name)), partition=0))
