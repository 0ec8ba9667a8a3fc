"""Starts and stops aiokafka's clients, with a deadline on each step that can hang."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.errors import KafkaError
from aiokafka.protocol.fetch import FetchRequest

from streamroute.bus.kafka.batches import FetchedBatches
from streamroute.bus.settings import BusSettings
from streamroute.errors import BusError

REQUEST_S = 15
FAILURES = (KafkaError, OSError)
"""What a call to the broker can raise. `TimeoutError` is among them."""

_STOP_S = 3
_FETCH_BYTES = 4 * 2**20
# Some brokers sit out the whole wait even when a record arrives, so this bounds the latency.
_FETCH_WAIT_MS = 25

# The library logs each retry as an error, and at debug level whole requests, passwords included.
logging.getLogger("aiokafka").setLevel(logging.CRITICAL)


def client_options(settings: BusSettings) -> dict[str, Any]:
    transport = "SSL" if settings.tls else "PLAINTEXT"
    return {
        "bootstrap_servers": settings.servers,
        "client_id": "streamroute",
        "request_timeout_ms": REQUEST_S * 1000,
        "security_protocol": f"SASL_{transport}" if settings.username else transport,
        "ssl_context": settings.tls,
        "sasl_mechanism": settings.sasl_mechanism,
        "sasl_plain_username": settings.username,
        "sasl_plain_password": settings.password,
    }


class ConsumerBroke(BusError):
    """It will never fetch again, though a new one may."""


class _Consumer(AIOKafkaConsumer):  # type: ignore[misc]
    async def start(self) -> None:
        await super().start()
        self._fetcher._records = FetchedBatches(self)  # noqa: SLF001

    async def stop(self) -> None:
        try:
            await super().stop()
        finally:
            await self._client.close()  # a task that has failed cuts `stop` short

    def check_tasks(self) -> None:
        """A reply that makes no sense ends one of aiokafka's tasks, and nothing starts it again."""
        coordination = getattr(self._coordinator, "_coordination_task", None)
        for task in coordination, self._fetcher._fetch_task, self._client._sync_task:  # noqa: SLF001
            if task and task.done() and not task.cancelled() and (error := task.exception()):
                raise ConsumerBroke(f"a consumer broke on a reply from Kafka: {error.__cause__ or error!r}")


def new_consumer(settings: BusSettings, **options: Any) -> Any:
    """It fetches no more until what it holds has been taken, so a backlog stays in the broker."""
    consumer = _Consumer(
        **client_options(settings),
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        fetch_max_wait_ms=_FETCH_WAIT_MS,
        fetch_max_bytes=_FETCH_BYTES,
        **options,
    )
    _pace_empty_fetches(consumer._client)  # noqa: SLF001
    return consumer


def _pace_empty_fetches(client: Any) -> None:
    """Some brokers answer an empty fetch at once, and aiokafka would then spin on a whole core."""
    send = client.send
    last_record_at = time.monotonic()

    async def paced(node: int, request: Any, **options: Any) -> Any:
        nonlocal last_record_at
        sent_at = time.monotonic()
        response = await send(node, request, **options)
        if isinstance(request, FetchRequest):
            if any(partition[-1] for _, partitions in response.topics for partition in partitions):
                last_record_at = time.monotonic()
            else:
                # A topic that has just spoken is likely to speak again soon.
                pause_s = min(_FETCH_WAIT_MS / 1000, max(0, sent_at - last_record_at))
                await asyncio.sleep(sent_at + pause_s - time.monotonic())
        return response

    client.send = paced


def cause_of(error: Exception) -> str:
    return "no answer in time" if isinstance(error, TimeoutError) else str(error)


@contextlib.asynccontextmanager
async def within_deadline(
    settings: BusSettings, task: str, seconds: float = REQUEST_S
) -> AsyncIterator[None]:
    """Turn a hang or a broker's error into a `BusError` that says "cannot `task`"."""
    try:
        async with asyncio.timeout(seconds):
            yield
    except FAILURES as error:
        raise BusError(f"cannot {task} {settings.address}: {cause_of(error)}") from None


@contextlib.asynccontextmanager
async def started(settings: BusSettings, client: Any) -> AsyncIterator[Any]:
    try:
        try:
            async with within_deadline(settings, "connect to"):
                await client.start()
        except BusError as error:
            # aiokafka reports a refused certificate or login as it does a missing broker.
            raise BusError(f"{error}; check the address, TLS and the login") from None
        yield client
    finally:
        stopping = asyncio.ensure_future(client.stop() if hasattr(client, "stop") else client.close())
        stopping.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
        try:
            await asyncio.wait([stopping], timeout=_STOP_S)
        finally:
            stopping.cancel()


async def fetch(consumer: Any, *partitions: Any, timeout_ms: int = 200, **options: Any) -> list[Any]:
    """An `Unreadable` stands for the records that cannot be read."""
    consumer.check_tasks()
    fetched = await consumer.getmany(*partitions, timeout_ms=timeout_ms, **options)
    return [record for records in fetched.values() for record in records]
