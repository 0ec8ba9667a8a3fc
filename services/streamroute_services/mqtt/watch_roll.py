"""With no state, the broker retains each watch's id and last number, so that the next start can end it.

A number is retained before its event goes out, so no later event can be taken for one that was seen.
"""

import asyncio
import contextlib
import hashlib
import logging
import secrets
from typing import Any

from streamroute.bus import Bus, BusSettings, FailureLog, Interests, Message, Topic, events, open_bus
from streamroute.engine import ServiceEngine
from streamroute.errors import BusError, InputError
from streamroute.messages import decode, encode, is_plain_name, limits
from streamroute_services.runtime import Pool

_ROLL = Topic("watches")
_VERSION = 1
_SILENCE_S = 3
_GOODBYE_S = 1
_AT_ONCE = 64
_REPEATS_AFTER_S = 2, 8, 30  # subscribers may be starting or reconnecting too

_log = logging.getLogger("streamroute")


class WatchRoll:
    def __init__(self, engine: ServiceEngine, thread: Pool, bus: Bus, settings: BusSettings) -> None:
        self._engine = engine
        self._thread = thread
        self._bus = bus
        self._settings = settings
        self._turn = asyncio.Lock()
        self._own: dict[str, dict[str, Any]] = {}
        self._farewells: dict[str, bytes] = {}
        self._failures = FailureLog()

    async def end_lost_watches(self) -> None:
        """Before the first query is answered."""
        await self._end(await self._read())
        if self._farewells:
            _log.warning("%d watches were lost in a restart; --state would keep them", len(self._farewells))

    async def end_own_watches(self) -> None:
        """After the last look. What is not done in time is left to the next start."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._end(list(self._own.values())), _GOODBYE_S)

    async def repeat_forever(self) -> None:
        for pause_s in _REPEATS_AFTER_S:
            await asyncio.sleep(pause_s)
            await self._announce()
        self._farewells.clear()
        await asyncio.Event().wait()

    async def write(self) -> None:
        """Retain each watch that has begun, spoken or ended since the last call."""
        async with self._turn:
            changed: dict[str, dict[str, Any] | None] = {}
            for name, record in (await self._thread.run(self._engine.take_watch_records)).items():
                self._farewells.pop(name, None)
                self._own.pop(name, None)
                if record:
                    entry = {"version": _VERSION, "watch": name, "is_lost": False}
                    self._own[name] = entry | {field: record[field] for field in ("sequence", "ends_ms")}
                changed[name] = self._own.get(name)
            await self._retain(changed)

    async def _end(self, entries: list[dict[str, Any]]) -> None:
        """A lost watch's number is kept for as long as the watch would have lasted."""
        now_ms = self._engine.now_ms()
        changed: dict[str, dict[str, Any] | None] = {}
        for entry in entries:
            name = entry["watch"]
            if entry["is_lost"] and entry["ends_ms"] < now_ms:
                changed[name] = None
                continue
            sequence = entry["sequence"] + (not entry["is_lost"])
            self._farewells[name] = self._engine.end_lost_watch(name, sequence)
            changed[name] = entry | {"sequence": sequence, "is_lost": True}
        await self._retain(changed)
        await self._announce()

    async def _announce(self) -> None:
        await self._send([Message(events(name), event) for name, event in self._farewells.items()])

    async def _retain(self, entries: dict[str, dict[str, Any] | None]) -> None:
        messages = []
        for name, entry in entries.items():
            # Some brokers give a meaning to characters that an id may have.
            topic = Topic(_ROLL.name, hashlib.blake2b(name.encode(), digest_size=12).hexdigest())
            messages.append(Message(topic, encode(entry) if entry else b"", retained=True))
        await self._send(messages)

    async def _send(self, messages: list[Message]) -> None:
        for first in range(0, len(messages), _AT_ONCE):
            await asyncio.gather(*map(self._send_one, messages[first : first + _AT_ONCE]))

    async def _send_one(self, message: Message) -> None:
        try:
            await self._bus.publish(message)
        except BusError as error:
            self._failures.warn(f"a restart may lose watches with no `ended`: {error}")

    async def _read(self) -> list[dict[str, Any]]:
        """A marker comes out behind all that is retained."""
        marker = secrets.token_hex(8).encode()
        entries: list[dict[str, Any]] = []
        try:
            async with open_bus(self._settings, Interests(topics=(_ROLL,))) as bus:
                await asyncio.wait_for(bus.publish(Message(_ROLL, marker)), _SILENCE_S)
                while (message := await asyncio.wait_for(bus.receive(), _SILENCE_S)).payload != marker:
                    if len(entries) < 2 * limits.WATCHES and (entry := _entry(message.payload)):
                        entries.append(entry)
        except (BusError, TimeoutError) as error:
            cause = str(error) or "the broker passed nothing on"
            _log.warning("the topic `watches` cannot be read, so lost watches get no `ended`: %s", cause)
        return entries


def _entry(payload: bytes) -> dict[str, Any] | None:
    try:
        entry = decode(payload)
        numbers = entry["sequence"], entry["ends_ms"]
        is_sound = all(type(number) is int and 0 <= number < 2**53 for number in numbers)
        is_sound = is_sound and is_plain_name(entry["watch"]) and type(entry["is_lost"]) is bool
        return entry if is_sound and entry["version"] == _VERSION else None
    except (InputError, LookupError, TypeError):
        return None
