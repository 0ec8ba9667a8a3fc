"""Keeps `zones` and `roads` short. Their producers set no keys, so Kafka cannot compact them.

The router that reports on `roads` writes its digest, with the offsets that it covers, to the compacted
`obstacles`, and then deletes the records that a checkpoint has covered for a day. Any whole checkpoint
will do to start from, and applying a record twice changes nothing, so writers need not agree.
"""

import asyncio
import contextlib
import logging
import time
import zlib
from typing import Any

from aiokafka import TopicPartition

from streamroute.bus import Topic
from streamroute.bus.kafka import TooLarge, Unreadable
from streamroute.errors import BusError, InputError
from streamroute.messages import decode, encode
from streamroute_services.kafka.applier import Applier
from streamroute_services.kafka.cluster import Cluster, Offsets, Record, partition_of
from streamroute_services.kafka.digest import KINDS, messages_of
from streamroute_services.kafka.group_member import GroupMember
from streamroute_services.kafka.snapshots import Snapshots

_VERSION = 1
_LOOK_S = 60.0
_AT_LEAST_EVERY_S = 3600.0
_WORTHWHILE_BYTES = 1_000_000
_GRACE_S = 86_400.0
_GOODBYE_S = 3.0
_SETTLE_S = 0.02
_MARKS = 24  # in one time of grace

_Json = dict[str, Any]
_log = logging.getLogger("streamroute")


class Checkpoints:
    def __init__(self, cluster: Cluster, applier: Applier, reporter: GroupMember) -> None:
        self.partitions = [each for kind in KINDS for each in cluster.partitions[Topic(kind)]]
        self.uncovered_bytes = 0
        """Of the records read since our last checkpoint."""
        self._cluster = cluster
        self._applier = applier
        self._member = reporter
        self._snapshots = Snapshots(cluster, Topic("obstacles"))
        self._written_at = 0.0
        self._size = 0
        self._shapes_written = 0
        self._writing = asyncio.Lock()
        self._applied: Offsets = {}

    async def restore(self) -> Offsets:
        """Put the newest checkpoint in force. Return where to read on."""
        cluster = self._cluster
        head, lines = await self._read_newest()
        covered = self._from_stored(head.get("offsets", []))
        is_same_network = head.get("network") == self._applier.engine.fingerprint
        self._applier.roads.may_be_from_another_map = not is_same_network
        if head:
            cluster.losses.restore(head["unreadable"])
            self._written_at = head["written"]
            await self._applier.thread.run(self._apply, lines, head["now_ms"])
        firsts = await cluster.persist(lambda: cluster.beginnings(self.partitions))
        ends = await cluster.persist(lambda: cluster.ends(self.partitions))
        starts = dict(firsts)
        for each, first in firsts.items():
            offset = covered.get(each, 0)
            if offset < first:
                cause = "it was deleted, and no checkpoint holds it"
                await cluster.readable([Unreadable(each.topic, each.partition, offset, first - 1, cause)])
            # Another map may take what the writer's refused. A shorter topic has been made anew.
            elif offset <= ends[each] and is_same_network:
                starts[each] = offset
        self._applied = starts
        return starts

    def advance(self, applied: Offsets, records: list[Record]) -> None:
        """These are in the digest now."""
        self._applied = applied
        for record in records:
            if partition_of(record) in self.partitions:
                self.uncovered_bytes += 1 if isinstance(record, Unreadable) else len(record.value or b"")

    async def write_forever(self) -> None:
        applier = self._applier
        while True:
            await asyncio.sleep(_LOOK_S)
            await applier.thread.run(applier.forget_ended)
            # So a checkpoint costs no more than the log that it replaces.
            is_worthwhile = self.uncovered_bytes >= max(_WORTHWHILE_BYTES, self._size)
            is_old = self.uncovered_bytes and time.time() - self._written_at >= _AT_LEAST_EVERY_S
            if is_worthwhile or is_old or self._has_new_shapes():
                await self._write_if_ours()

    async def write_new_shapes(self) -> None:
        """Before a stop, since the next router may have another map."""
        if self._has_new_shapes():
            with contextlib.suppress(TimeoutError, BusError, InputError):
                async with asyncio.timeout(_GOODBYE_S):
                    # It may have only just joined, or be about to inherit the topic.
                    while not self._member.is_settled:  # noqa: ASYNC110
                        await asyncio.sleep(_SETTLE_S)
                    await self._write_if_ours()

    def _has_new_shapes(self) -> bool:
        return self._applier.roads.shapes_taken > self._shapes_written

    async def _write_if_ours(self) -> None:
        async with self._writing:
            if self._member.owns(self.partitions[-1]):
                await self._member.while_ours(self._write())

    async def _write(self) -> None:
        cluster = self._cluster
        applier = self._applier
        uncovered = self.uncovered_bytes
        shapes = applier.roads.shapes_taken
        applied = self._applied  # the digest is taken later, so it holds at least this
        lines = await applier.thread.run(applier.digest.lines)
        offsets = [
            [cluster.topics.read(each.topic).name, each.partition, applied[each]] for each in self.partitions
        ]
        now = time.time()
        marks = (await self._read_newest())[0].get("marks", [])
        if not marks or now - marks[-1][0] >= _GRACE_S / _MARKS:
            marks.append([now, offsets])
        ripe = [mark for mark in marks if now - mark[0] >= _GRACE_S]
        head = {
            "version": _VERSION,
            "network": applier.engine.fingerprint,
            "written": now,
            "now_ms": applier.engine.now_ms(),
            "offsets": offsets,
            "marks": marks[len(ripe) :],
            "unreadable": cluster.losses.stored(KINDS),
        }
        content = b"\n".join([encode(head), *lines])
        try:
            await self._snapshots.write(await asyncio.to_thread(zlib.compress, content, 1), self._member)
        except TooLarge as error:
            cluster.warn(f"no checkpoint was written, so zones and roads keep growing: {error}")
            return
        self._written_at = now
        self._shapes_written = shapes
        self._size = len(content)
        if ripe:
            before = self._from_stored(ripe[-1][1])
            try:
                await cluster.topics.trim({each: min(before[each], applied[each]) for each in before})
            except BusError as error:
                cluster.warn(f"{error}; zones and roads keep growing unless you give them a retention")
        self.uncovered_bytes -= uncovered

    async def _read_newest(self) -> tuple[_Json, list[bytes]]:
        if not (snapshot := await self._snapshots.read_newest()):
            return {}, []
        name = self._cluster.topics.spell(self._snapshots.topic)
        try:
            first, *lines = (await asyncio.to_thread(zlib.decompress, snapshot)).split(b"\n")
            head = decode(first)
        except (zlib.error, InputError) as error:
            raise InputError(f"{name}: the newest checkpoint is damaged: {error}") from None
        if head["version"] != _VERSION:
            raise InputError(f"{name}: checkpoints of version {head['version']} need a newer streamroute")
        return head, lines

    def _apply(self, lines: list[bytes], written_ms: int) -> None:
        applier = self._applier
        for kind, items in messages_of(lines):
            result = applier.restore(kind, items, max(written_ms, applier.engine.now_ms()))
            for notice in result.rejected:
                _log.error("%s: %r does not fit here: %s", kind, notice["id"], notice["error"]["message"])
            applier.counts.add(result)
        self._size = sum(map(len, lines))

    def _from_stored(self, offsets: list[list[Any]]) -> Offsets:
        spell = self._cluster.topics.spell
        return {TopicPartition(spell(Topic(kind)), number): offset for kind, number, offset in offsets}
