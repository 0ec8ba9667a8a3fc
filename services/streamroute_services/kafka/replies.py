"""Works out a query's reply and sends it. Whatever a query says, its reply goes under `replies`."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import Any

from streamroute.bus import QUERIES, Topic, replies
from streamroute.bus.kafka import TooLarge, correlation_headers, correlation_of, is_private
from streamroute.engine import Engine, answer
from streamroute.errors import BusError, InputError
from streamroute.messages import decode, encode, error_reply, is_plain_name, number_as_text
from streamroute_services.kafka.log import Log, Record, age_s

_MAX_WAIT_S = 60
_MAX_REPLY_TOPICS = 1_000
_PRIVATE_REPLY_S = 3


class Asked:
    def __init__(self, record: Record) -> None:
        self.record = record
        self.read_at = time.monotonic()
        self.query: dict[str, Any] = {}
        """Empty if the record is no JSON object; the engine says what is wrong with it."""
        with contextlib.suppress(InputError):
            if isinstance(query := decode(record.value), dict):
                self.query = query

    @property
    def reply_topic(self) -> Topic:
        name = number_as_text(self.query.get("reply_to"))
        return replies(name) if is_plain_name(name) else replies()

    @property
    def is_expired(self) -> bool:
        return age_s(self.record) > _MAX_WAIT_S

    def answer(self, engine: Engine) -> bytes:
        if self.is_expired:
            return self.refusal("overloaded", f"the query waited {_MAX_WAIT_S} s for its turn; ask again")
        return answer(engine, self.query or self.record.value)

    def refusal(self, code: str, cause: str) -> bytes:
        return encode(error_reply(self.query, code, cause))


class Replies:
    def __init__(self, log: Log, on_sent: Callable[[str, str, float], None]) -> None:
        self.counts = dict.fromkeys(("answered", "shed", "ahead_of_updates"), 0)
        self.unsent = 0
        self._log = log
        self._on_sent = on_sent
        self._named: set[Topic] = set()

    async def send(self, asked: Asked, reply: bytes) -> None:
        topic = asked.reply_topic
        if not is_private(topic) and topic not in self._named:
            if len(self._named) < _MAX_REPLY_TOPICS:
                self._named.add(topic)
            else:
                cause = f"reply_to: {_MAX_REPLY_TOPICS:,} names are in use, which is the limit"
                topic = replies()
                reply = asked.refusal("too_large", cause)
        try:
            await self._write(topic, asked, reply)
        except TooLarge as error:
            reply = asked.refusal("too_large", f"the reply cannot be sent: {error}")
            await self._write(topic, asked, reply)
        outcome = decode(reply)
        kind = asked.query.get("type")
        self.counts["shed" if outcome.get("error", {}).get("code") == "overloaded" else "answered"] += 1
        self._on_sent(
            kind if isinstance(kind, str) else "", outcome["status"], time.monotonic() - asked.read_at
        )

    async def _write(self, topic: Topic, asked: Asked, reply: bytes) -> None:
        log = self._log
        headers = correlation_headers(correlation_of(asked.record))
        for is_last in False, True:
            try:
                # A client that has left took its topic with it, and the producer would wait for that.
                async with asyncio.timeout(_PRIVATE_REPLY_S if is_private(topic) else None):
                    return await log.writer.write(topic, reply, headers=headers)
            except TooLarge:
                raise
            except (BusError, TimeoutError) as error:
                if is_last:
                    self.unsent += 1
                    log.warn(f"a reply was not sent: {str(error) or 'its client has gone'}")
                else:
                    # Wait out an outage, so that only a topic that takes nothing loses a reply.
                    await log.persist(lambda: log.ends(log.partitions[QUERIES]))
