"""Answers this router's share of the queries, and sends those about a watch to its owner."""

import asyncio
from concurrent.futures import Executor

from streamroute.bus import QUERIES
from streamroute.bus.kafka import TooLarge, correlation_headers, correlation_of
from streamroute.engine import Engine
from streamroute_services.kafka.freshness import Freshness
from streamroute_services.kafka.log import WATCH_REQUESTS, Log, Record
from streamroute_services.kafka.replies import Asked, Replies
from streamroute_services.kafka.share import Share
from streamroute_services.kafka.watches import watch_named_by

_BATCHES_AT_ONCE = 16
_BATCH_RECORDS = 64


class Queries:
    def __init__(
        self, log: Log, engine: Engine, freshness: Freshness, replies: Replies, threads: Executor
    ) -> None:
        self.pending = 0
        self.share = Share(
            log, (QUERIES,), self._work, at_once=_BATCHES_AT_ONCE, batch_records=_BATCH_RECORDS
        )
        self._log = log
        self._engine = engine
        self._threads = threads
        self._freshness = freshness
        self._replies = replies

    async def _work(self, records: list[Record]) -> None:
        batch = [Asked(record) for record in records if record.value]
        self.pending += len(batch)
        try:
            names = [None if asked.is_expired else watch_named_by(asked.query) for asked in batch]
            await asyncio.gather(
                *(self._forward(asked, name) for asked, name in zip(batch, names, strict=True) if name),
                self._answer_all([asked for asked, name in zip(batch, names, strict=True) if not name]),
            )
        finally:
            self.pending -= len(batch)

    async def _forward(self, asked: Asked, watch_id: str) -> None:
        headers = correlation_headers(correlation_of(asked.record))
        try:
            await self._log.append(WATCH_REQUESTS, asked.record.value, key=watch_id, headers=headers)
        except TooLarge as error:
            await self._replies.send(asked, asked.refusal("too_large", str(error)))

    async def _answer_all(self, batch: list[Asked]) -> None:
        if batch and not await self._freshness.wait():
            self._replies.counts["ahead_of_updates"] += len(batch)
        await asyncio.gather(*map(self._answer, batch))

    async def _answer(self, asked: Asked) -> None:
        reply = await asyncio.get_running_loop().run_in_executor(self._threads, asked.answer, self._engine)
        await self._replies.send(asked, reply)
