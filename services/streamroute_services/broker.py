"""The broker that runs inside the service when it is given none. It has no login, so it stays on loopback."""

import errno
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from streamroute.errors import BusError
from streamroute_services.retained import RetainedWatches

_LOOPBACK = "127.0.0.1"


class _Broker(Broker):  # type: ignore[misc]
    watches: RetainedWatches | None = None

    async def retain_message(
        self, source_session: Any, topic_name: str, data: bytes | None, qos: int | None = None
    ) -> None:
        if self.watches:
            self.watches.keep(topic_name, bytes(data or b""))
        await super().retain_message(source_session, topic_name, data, qos)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        """amqtt would send each new client the retained messages of everyone's subscriptions."""
        subscribers = self.subscriptions.get(subscription[0], ())
        if any(subscriber.client_id == session.client_id for subscriber, _ in subscribers):
            await super()._publish_retained_messages_for_subscription(subscription, session)


def available_port(port: int) -> int:
    """Return `port`, or a free one for 0. Raise `BusError` if it cannot be listened on."""
    try:
        with socket.create_server((_LOOPBACK, port)) as probe:
            return probe.getsockname()[1]
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise BusError(
                f"port {port} is taken; choose another with --port, "
                f"or if a broker is there, use it with --bus mqtt://{_LOOPBACK}:{port}"
            ) from None
        raise BusError(f"cannot start a broker on port {port}: {error.strerror}") from None


@asynccontextmanager
async def embedded_broker(port: int = 0, watches: RetainedWatches | None = None) -> AsyncIterator[str]:
    """Run a broker for the length of the block, which is given its URL."""
    # These log a traceback for each client that leaves abruptly or offers MQTT 5.
    for name in "amqtt", "transitions":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    address = f"{_LOOPBACK}:{available_port(port)}"
    broker = _Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": address}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    try:
        await broker.start()
    except BrokerError as error:
        raise BusError(f"cannot start a broker on {address}: {error.__cause__}") from None
    try:
        for topic, payload in watches.open() if watches else ():
            await broker.retain_message(None, topic, payload, 1)
        broker.watches = watches
        yield f"mqtt://{address}?version=3.1.1"
    finally:
        await broker.shutdown()
        if watches:
            watches.close()
