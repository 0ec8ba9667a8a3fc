"""Queues queries, sheds the oldest when too many wait, and takes each in turn to its reply."""

import time
from dataclasses import replace

from streamroute.bus import Message
from streamroute.engine import ServiceEngine
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.mqtt.backlog import Backlog
from streamroute_services.mqtt.outbox import Outbox
from streamroute_services.mqtt.updates import Updates
from streamroute_services.mqtt.watches import MqttWatchLoop
from streamroute_services.runtime import IncomingQuery, Pool, Responder

MAX_WAITING = 10_000
_MAX_WAITING_BYTES = 64 * 2**20
_DECODED_ON_THE_LOOP_BYTES = 2**16


class MqttResponder(Responder):
    max_wait_s = 20

    def __init__(
        self, engine: ServiceEngine, threads: Pool, updates: Updates, watches: MqttWatchLoop, outbox: Outbox
    ) -> None:
        super().__init__(engine, threads)
        self.counts["retained"] = 0
        self._updates = updates
        self._watches = watches
        self._outbox = outbox
        self._backlog = Backlog(max_messages=MAX_WAITING, max_bytes=_MAX_WAITING_BYTES)

    @property
    def pending(self) -> int:
        return len(self._backlog) + self._in_hand

    def accept(self, message: Message) -> None:
        if message.retained:
            # Whoever asked is long gone, and it would be answered again at every reconnection.
            self.counts["retained"] += 1
            message.settle()
            return
        for oldest in self._backlog.push(self._updates.arrived, message):
            self._shed(oldest, "overloaded", "too many queries are waiting")

    def refuse_waiting(self) -> None:
        while self._backlog:
            self._shed(self._backlog.pop()[1], "unavailable", "the service is stopping")

    async def answer_forever(self) -> None:
        """Run one of these for each thread."""
        opened_at = time.monotonic()  # the time that the service took to start counts against no query
        while True:
            earlier_updates, message = await self._backlog.take()
            self._in_hand += 1
            try:
                await self._work(message, max(message.received_at, opened_at), earlier_updates)
            finally:
                self._in_hand -= 1

    async def _work(self, message: Message, waiting_since: float, earlier_updates: int) -> None:
        if len(message.payload) <= _DECODED_ON_THE_LOOP_BYTES:
            query = IncomingQuery(message, waiting_since)
        else:
            query = await self._threads.run(IncomingQuery, message, waiting_since)
        if self.is_overdue(query):
            await self.send(query, self.answer(query))
            return
        await self.catch_up([query], self._until_applied(message, earlier_updates))
        if query.type == "watch":
            await self._start_watch(query)
        elif query.type == "unwatch":
            [reply] = await self._watches.look(lambda: self.answer(query))
            await self.send(query, reply)
        else:
            await self.respond(query)

    async def _until_applied(self, query: Message, earlier_updates: int) -> None:
        if query.overtaken_have_come:
            await query.overtaken_have_come.wait()
            earlier_updates = self._updates.arrived
        await self._updates.until_applied(earlier_updates)

    async def _start_watch(self, query: IncomingQuery) -> None:
        """The watch is stored before its reply, and its events wait until the broker has that."""
        message = query.message
        release = self._watches.hold(query.watch_id or "")

        def acknowledge() -> None:
            release()
            message.settle()

        query.message = replace(message, acknowledge=acknowledge)
        reply = await self._threads.run(self.answer, query)
        await self._watches.store()
        await self.send(query, reply)

    async def _deliver(self, query: IncomingQuery, reply: bytes) -> None:
        if len(reply) > limits.MESSAGE_BYTES:
            cause = f"the reply has {len(reply):,} bytes; the limit is {limits.MESSAGE_BYTES:,}"
            raise InputError(cause, "too_large")
        self._post(query, reply)

    def _shed(self, message: Message, code: str, cause: str) -> None:
        query = IncomingQuery(message, message.received_at)
        reply = query.shed(code, cause)
        self._post(query, reply)
        self._count(query, reply)

    def _post(self, query: IncomingQuery, reply: bytes) -> None:
        asked = query.message
        if hand_over := self.inboxes.get(query.reply_topic):
            hand_over(reply)
            asked.settle()
            return
        self._outbox.post(
            Message(query.reply_topic, reply, correlation=asked.correlation, acknowledge=asked.acknowledge)
        )
