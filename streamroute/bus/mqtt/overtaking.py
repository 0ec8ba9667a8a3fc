"""Lets urgent messages pass a backlog that is still in the broker.

MQTT keeps order only within a connection, and queues per connection. On one connection a query waits
behind every update; on two it can arrive before the update that was sent just ahead of it. So urgent
topics are read on both. The copy that comes in order is delivered, unless it is late or never comes;
then the express copy is delivered instead.
"""

import asyncio
import hashlib
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace

from streamroute.bus.interface import Message

PATIENCE_S = 1.0
# A twin later than this, or than so many others, is delivered as a duplicate.
_REMEMBER_S = 600
_REMEMBERED = 100_000


@dataclass(eq=False, slots=True)
class _Single:
    """A copy whose twin has not come yet."""

    key: bytes
    received_at: float
    timer: asyncio.TimerHandle | None = None
    """Set while an express copy is held back."""
    twin_has_come: asyncio.Event | None = None
    """Only for an express copy that was delivered."""
    is_settled: bool = False
    acknowledge_twin: Callable[[], None] | None = None

    def settle(self) -> None:
        """The broker must keep the copy in the session until the one that overtook it is dealt with."""
        self.is_settled = True
        if self.acknowledge_twin:
            self.acknowledge_twin()


class _Singles:
    def __init__(self) -> None:
        self._by_key: dict[bytes, list[_Single]] = {}
        self._by_age: OrderedDict[_Single, None] = OrderedDict()

    def add(self, single: _Single) -> None:
        self._by_key.setdefault(single.key, []).append(single)
        self._by_age[single] = None

    def take(self, key: bytes) -> _Single | None:
        """The newest, so that a copy whose twin was lost cannot claim the twin of every repeat."""
        horizon = time.monotonic() - _REMEMBER_S
        while self._by_age:
            oldest = next(iter(self._by_age))
            if oldest.received_at > horizon and len(self._by_age) <= _REMEMBERED:
                break
            self._remove(oldest.key, 0)
        return self._remove(key, -1) if key in self._by_key else None

    def _remove(self, key: bytes, index: int) -> _Single:
        single = self._by_key[key].pop(index)
        if not self._by_key[key]:
            del self._by_key[key]
        del self._by_age[single]
        return single


class Overtaking:
    def __init__(self, deliver: Callable[[Message], None]) -> None:
        self._deliver = deliver
        self._ordered = _Singles()
        self._express = _Singles()

    def came_in_order(self, message: Message) -> None:
        key = _fingerprint(message)
        twin = self._express.take(key)
        if twin is None:
            self._ordered.add(_Single(key, message.received_at))
            self._deliver(message)
        elif twin.timer:
            twin.timer.cancel()
            self._deliver(replace(message, received_at=twin.received_at))
        elif twin.twin_has_come:
            # A turn later, so that the receiver has first taken what came ahead of it.
            asyncio.get_running_loop().call_soon(twin.twin_has_come.set)
            twin.acknowledge_twin = message.acknowledge
            if twin.is_settled:
                message.settle()

    def came_express(self, message: Message) -> None:
        key = _fingerprint(message)
        if self._ordered.take(key) is None:
            single = _Single(key, message.received_at)
            single.timer = asyncio.get_running_loop().call_later(PATIENCE_S, self._overtake, single, message)
            self._express.add(single)

    def _overtake(self, single: _Single, message: Message) -> None:
        single.timer = None
        single.twin_has_come = asyncio.Event()
        self._deliver(replace(message, acknowledge=single.settle, overtaken_have_come=single.twin_has_come))


def _fingerprint(message: Message) -> bytes:
    digest = hashlib.blake2b(message.payload, digest_size=16)
    digest.update(
        repr((message.topic, message.retained, message.response_topic, message.correlation)).encode()
    )
    return digest.digest()
