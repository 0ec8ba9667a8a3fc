"""Answers this router's share of the queries, and sends those about a watch to its owner."""

import asyncio
import time

from streamroute.bus import QUERIES, Message, Topic, replies
from streamroute.bus.kafka import TooLarge, correlation_headers, correlation_of, is_private
from streamroute.engine import ServiceEngine
from streamroute.errors import BusError, InputError
from streamroute_services.kafka.cluster import WATCH_REQUESTS, Cluster, Record, age_s
from streamroute_services.kafka.freshness import Freshness
from streamroute_services.kafka.group_member import GroupMember
from streamroute_services.runtime import IncomingQuery, Pool, Responder

_BATCHES_AT_ONCE = 16
BATCH_RECORDS = 64
_MAX_REPLY_TOPICS = 1_000
_PRIVATE_REPLY_S = 3


def read_query(record: Record) -> IncomingQuery:
    message = Message(QUERIES, record.value, correlation=correlation_of(record))
    return IncomingQuery(message, time.monotonic() - age_s(record))


class KafkaResponder(Responder):
    max_wait_s = 60

    def __init__(self, engine: ServiceEngine, threads: Pool, cluster: Cluster, freshness: Freshness) -> None:
        super().__init__(engine, threads)
        self.unsent = 0
        self.member = GroupMember(
            cluster, (QUERIES,), self._work, at_once=_BATCHES_AT_ONCE, batch_records=BATCH_RECORDS
        )
        self._cluster = cluster
        self._freshness = freshness
        self._named_topics: set[Topic] = set()

    async def catch_up_with_topics(self, queries: list[IncomingQuery]) -> None:
        await self.catch_up(queries, self._freshness.until_applied())

    async def _work(self, records: list[Record]) -> None:
        batch = [read_query(record) for record in records if record.value]
        forwarded = [query for query in batch if query.watch_id and not self.is_overdue(query)]
        ours = [query for query in batch if query not in forwarded]
        self._in_hand += len(batch)
        try:
            await asyncio.gather(*map(self._forward, forwarded), self._respond_to_all(ours))
        finally:
            self._in_hand -= len(batch)

    async def _respond_to_all(self, queries: list[IncomingQuery]) -> None:
        if queries:
            await self.catch_up_with_topics(queries)
            await asyncio.gather(*map(self.respond, queries))

    async def _forward(self, query: IncomingQuery) -> None:
        headers = correlation_headers(query.message.correlation)
        try:
            await self._cluster.append(
                WATCH_REQUESTS, query.message.payload, key=query.watch_id, headers=headers
            )
        except TooLarge as error:
            await self.send(query, query.refuse("too_large", str(error)))

    async def _deliver(self, query: IncomingQuery, reply: bytes) -> None:
        topic = query.reply_topic
        if not is_private(topic) and topic != replies() and topic not in self._named_topics:
            if len(self._named_topics) >= _MAX_REPLY_TOPICS:
                query.reply_topic = replies()
                cause = f"reply_to: {_MAX_REPLY_TOPICS:,} names are in use, which is the limit"
                raise InputError(cause, "too_large")
            self._named_topics.add(topic)
        cluster = self._cluster
        headers = correlation_headers(query.message.correlation)
        for is_last in False, True:
            try:
                # A client that has left took its topic with it, and the producer would wait for that.
                async with asyncio.timeout(_PRIVATE_REPLY_S if is_private(topic) else None):
                    return await cluster.writer.write(topic, reply, headers=headers)
            except TooLarge as error:
                raise InputError(f"the reply cannot be sent: {error}", "too_large") from None
            except (BusError, TimeoutError) as error:
                if is_last:
                    self.unsent += 1
                    cluster.warn(f"a reply was not sent: {str(error) or 'its client has gone'}")
                else:
                    # Wait out an outage, so that only a topic that takes nothing loses a reply.
                    await cluster.persist(lambda: cluster.ends(cluster.partitions[QUERIES]))
