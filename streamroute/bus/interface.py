"""What a service or a client needs from a broker, of whatever kind."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from streamroute.bus.topics import Topic
from streamroute.errors import BusError


class Refused(BusError):
    """The broker will not take this message, so sending it again is of no use."""


class TooLarge(Refused):
    """The message is over our limit or the broker's, so a smaller one may pass."""


class FailureLog:
    """Logs a failure once, however often it is repeated."""

    def __init__(self) -> None:
        self._last = ""

    def warn(self, failure: str) -> None:
        if failure != self._last:
            self._last = failure
            logging.getLogger("streamroute").warning("%s", failure)


async def is_set_within(event: asyncio.Event, seconds: float) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


@dataclass(frozen=True, slots=True)
class Message:
    topic: Topic
    payload: bytes
    retained: bool = False
    """Outgoing: keep it for later subscribers. Incoming: it was kept, so it may be old."""
    correlation: bytes | None = None
    response_topic: Topic | None = None
    """Where the sender wants its reply. Always under `replies`."""
    refused_response_topic: str | None = None
    """Where the sender wanted its reply, if that is anywhere else."""
    received_at: float = field(default_factory=time.monotonic, compare=False)
    acknowledge: Callable[[], None] | None = field(default=None, compare=False)
    """In a session, the broker keeps the message until this is called. A reply carries its query's."""
    overtaken_have_come: asyncio.Event | None = field(default=None, compare=False)
    """On an urgent message that passed others: set once those have been received."""

    def settle(self) -> None:
        if self.acknowledge:
            self.acknowledge()


@dataclass(frozen=True)
class Interests:
    topics: tuple[Topic, ...] = ()
    """Delivered in the broker's order, with their subtopics."""
    urgent: tuple[Topic, ...] = ()
    """Delivered in that order too, unless a backlog of the others holds them up. No subtopics."""
    last_will: Message | None = None
    """What the broker publishes if we vanish."""
    session: str | None = None
    """Under this name the broker keeps our messages, also while we are away, until each is settled."""


class Bus(Protocol):
    """A subscribed connection that mends itself. Delivery is at least once while it is up."""

    @property
    def is_connected(self) -> bool: ...

    async def publish(self, message: Message) -> bool:
        """Wait until the broker has `message`. False means it said that nobody is subscribed."""

    async def receive(self) -> Message:
        """The next message. Call this without pause: the bus sets no bound on what waits for it."""
